"""Building and running the programs in `stan/` with the CmdStan that the variable CMDSTAN names."""

import hashlib
import json
import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import platformdirs

CHAINS, AT_ONCE, DRAWS = 4, 2, 1000
SOURCES = Path(__file__).with_name("stan")
BUILT = platformdirs.user_cache_path("epigrad-benchmarks")
_OPTIONS = ("STAN_CPP_OPTIMS=true", "STAN_NO_RANGE_CHECKS=true")
#: The main program as CmdStan ships it. One left by a tuned build is optimised again in each link, for over a minute.
_PLAIN_MAIN = "CMDSTAN_MAIN_O=src/cmdstan/main.o"


@dataclass(frozen=True)
class Form:
    """One way to run a program. `solver` names the file that gives the infections, and `o1` is stanc's --O1."""

    solver: str = "by_hand"
    o1: bool = True
    #: The programs are whitened, so the unit metric is the dense one of the mode, and leaves only a step size to learn.
    metric: str = "unit_e"
    warmup: int = 100

    def __str__(self) -> str:
        return f"CmdStan {self.solver}{' --O1' * self.o1} {self.metric}"


def home() -> Path:
    """CmdStan's folder."""
    folder = Path(os.environ.get("CMDSTAN", ""))
    if not (folder / "make" / "program").is_file():
        raise SystemExit("Set CMDSTAN to the folder of CmdStan. See docs/performance.md.")
    return folder.resolve()


def run(*command: object, **options: Any) -> str:
    """What a command prints. Raises with its last words if it fails."""
    done = subprocess.run(list(map(str, command)), check=False, capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-1500:]}\n{done.stderr[-3000:]}")
    return done.stdout


def build(name: str, form: Form, cache: Path = BUILT, tuned: bool = True) -> Path:
    """The executable of `name`.stan, compiled unless `cache` holds one of the same text and options.

    One that is not `tuned` is built with the environment's flags as they come, which takes less time.
    """
    text = _with_includes(SOURCES / f"{name}.stan", form.solver)
    options = (*_OPTIONS, f"STANCFLAGS={'--O1' * form.o1}", *(_tuning() if tuned else [_PLAIN_MAIN]))
    key = hashlib.sha256(repr((text, options, home(), (home() / "makefile").read_text())).encode()).hexdigest()
    program = cache / key[:16] / name
    if not program.exists():
        program.parent.mkdir(parents=True, exist_ok=True)
        program.with_suffix(".stan").write_text(text)
        run("make", *options, program, cwd=home())
    return program


def _tuning() -> list[str]:
    # CmdStan skips STAN_CPP_OPTIMS for a compiler whose name it does not know, such as conda's. And conda's flags end
    # in -O2, which overrides CmdStan's -O3.
    is_gcc = "Free Software Foundation" in run(*os.environ.get("CXX", "c++").split(), "--version")
    return ["CXXFLAGS_PROGRAM=-O3", *["CXX_TYPE=gcc"] * is_gcc]


def _with_includes(source: Path, solver: str) -> str:
    lines = source.read_text().splitlines(keepends=True)
    for k, line in enumerate(lines):
        if line.lstrip().startswith("#include"):
            lines[k] = (SOURCES / line.split('"')[1].replace("infections", solver)).read_text()
    return "".join(lines)


def log_density(program: Path, data: dict[str, Any], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log density, up to a constant, and its gradient at each row of `points`."""
    with tempfile.TemporaryDirectory() as folder:
        given, at, out = (Path(folder) / name for name in ("data.json", "points.json", "out.csv"))
        given.write_text(json.dumps(data))
        at.write_text(json.dumps({"params_r": points.tolist()}))
        output = ("output", f"file={out}", "sig_figs=15")
        run(program, "log_prob", f"unconstrained_params={at}", "data", f"file={given}", *output)
        table = pd.read_csv(out, comment="#").to_numpy()
    return table[:, 0], table[:, 1:]


def sample(program: Path, form: Form, data: dict[str, Any], seed: int) -> tuple[np.ndarray, float]:
    """The whitened draws by chain, and the wall seconds of the chains' processes. Reading their files is free."""
    method = ("sample", f"num_warmup={form.warmup}", f"num_samples={DRAWS}", "algorithm=hmc", f"metric={form.metric}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data.json").write_text(json.dumps(data))
        for k, start in enumerate(np.random.default_rng(seed).normal(size=(CHAINS, data["N"]))):
            (folder / f"{k}.json").write_text(json.dumps({"whitened": start.tolist()}))

        def chain(k: int) -> None:
            files = ("data", "file=data.json", f"init={k}.json", "output", f"file={k}.csv", "refresh=0", "sig_figs=6")
            run(program, f"id={k + 1}", "random", f"seed={seed + 1}", *method, *files, cwd=folder)

        began = time.perf_counter()
        with ThreadPoolExecutor(AT_ONCE) as pool:
            list(pool.map(chain, range(CHAINS)))
        seconds = time.perf_counter() - began
        tables = [pd.read_csv(folder / f"{k}.csv", comment="#").filter(like="whitened") for k in range(CHAINS)]
    return np.array(tables), seconds
