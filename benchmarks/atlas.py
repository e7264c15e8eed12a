"""The atlas against an earlier release: `python -m benchmarks.atlas FILE [--release COMMIT] [--every N]`.

FILE is the ministry's case file. Both sides run `calibration/japan-atlas.toml` as a whole command, on every Nth region.
Each first runs one small prefecture uncounted, so that compiling does not weigh more than in the whole atlas.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import epigrad as eg

ROOT = Path(__file__).parents[1]
_FIRST = "Toyama"


def run_atlas(source: Path, file: Path, regions: list[str], folder: Path) -> tuple[float, pd.DataFrame]:
    """The seconds that the epigrad in `source` takes, and its table of jobs."""
    text = (ROOT / "calibration" / "japan-atlas.toml").read_text()
    if source != ROOT / "src":
        # To an earlier release the key is unknown, or its default.
        text = text.replace("full = false", "")
    study = folder / f"{len(regions)}.toml"
    study.write_text(text.replace('"mhlw"', repr(str(file))).replace('"all"', repr(regions)))
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(source), "EPIGRAD_CACHE": str(folder / "cache")}
    began = time.perf_counter()
    command = [sys.executable, "-m", "epigrad", "run", str(study), "--out", str(study.with_suffix(""))]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    # Status 3 says that some fit did not converge, which the table of jobs shows.
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stderr[-3000:])
    return time.perf_counter() - began, pd.read_csv(study.with_suffix("") / "jobs.csv")


def main(file: str, release: str = "bc48bc6", every: int = 4) -> float:
    """Print each side's seconds and how its jobs ended, and return the ratio."""
    regions, seconds = list(eg.data.read_regions(file))[1::every], {}
    with tempfile.TemporaryDirectory() as temporary:
        command = ["git", "archive", release, "src", "data"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", temporary], input=archive, check=True)
        for name, source in (("today", ROOT / "src"), (release, Path(temporary, "src"))):
            (folder := Path(temporary, name)).mkdir()
            run_atlas(source, Path(file).resolve(), [_FIRST], folder)
            seconds[name], jobs = run_atlas(source, Path(file).resolve(), regions, folder)
            print(f"{name}: {seconds[name]:.0f} s", pd.crosstab(jobs["variant"], jobs["status"]), sep="\n", flush=True)
    ratio = seconds[release] / seconds["today"]
    print(f"On {', '.join(regions)}, today's is {ratio:.2f} times as fast.")
    return ratio


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--release", default="bc48bc6")
    parser.add_argument("--every", type=int, default=4)
    main(**vars(parser.parse_args()))
