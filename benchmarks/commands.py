"""Whole commands, in units of `python -c "import jax, numpyro"`: `python -m benchmarks.commands FILE [REPEATS]`.

FILE is the ministry's case file, with its deaths beside it. Each round begins with an empty cache and runs the commands
in order. Each is divided by the mean of the runs of the unit just before and after it.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

REPEATS = 3
UNIT = ["-c", "import jax, numpyro"]
FIT = "fit FILE --region Tokyo --wave 5"
PLAN = "optimize lockdown --posterior tokyo --set weeks=16"
OWN_FIT = f"{FIT} --model own.py:SEIRS --prior beta=LogNormal(-0.7,0.5) --no-full"
#: Each command with its name. Those with none only prepare the next.
COMMANDS = (
    ("the default fit, first on a machine", FIT),
    ("the default fit, repeated", FIT),
    ("", "optimize lockdown --set weeks=30"),
    ("optimize lockdown for 31 weeks, after 30", "optimize lockdown --set weeks=31"),
    ("", "simulate network"),
    ("simulate, repeated", "simulate network"),
    ("", OWN_FIT),
    ("a fit of a user's model, repeated", OWN_FIT),
    ("", "fit FILE --region Tokyo --wave 7 --to 2022-07-24 --deaths DEATHS --out tokyo"),
    ("a plan on a saved fit, first", PLAN),
    ("a plan on a saved fit, repeated", PLAN),
)
OWN = """
import epigrad as eg

class SEIRS(eg.Model):
    beta: float
    sigma: float = 1 / 3
    gamma: float = 1 / 3
    omega: float = 0.003
    i0: float = 1e-6

    def start(self):
        return dict(S=1 - self.i0, E=0.0, I=self.i0, R=0.0)

    def flows(self, t, y, u):
        return [eg.infection("S", "E", self.beta * (1 - u.x) ** 2 * y.S * y.I), eg.flow("E", "I", self.sigma * y.E),
                eg.flow("I", "R", self.gamma * y.I), eg.flow("R", "S", self.omega * y.R)]
"""


def timed(arguments: list[str], folder: str) -> float:
    """The wall seconds of one Python process, whose cache is in the folder."""
    # Installed libraries have their bytecode. Without it the unit would be several times as long.
    unwanted = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unwanted}
    began, environment["EPIGRAD_CACHE"] = time.perf_counter(), str(Path(folder, "cache"))
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr.decode()[-3000:])
    return time.perf_counter() - began


def main(file: str, repeats: int = REPEATS) -> pd.DataFrame:
    """Print each command's median seconds, and its units with their range."""
    cases = Path(file).resolve()
    files, rows = {"FILE": str(cases), "DEATHS": str(cases.with_name("deaths_cumulative_daily.csv"))}, []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "own.py").write_text(OWN)
            timed(["-m", "epigrad", "--help"], folder)
            for name, command in COMMANDS:
                before = timed(UNIT, folder) if name else None
                seconds = timed(["-m", "epigrad", *(files.get(word, word) for word in command.split())], folder)
                if before:
                    unit = (before + timed(UNIT, folder)) / 2
                    rows.append((name, seconds, unit, seconds / unit))
                    print(*rows[-1], sep=" | ", file=sys.stderr)
    found = pd.DataFrame(rows, columns=["command", "seconds", "unit", "units"]).groupby("command", sort=False)
    table = found.agg({"seconds": "median", "unit": "median", "units": ["median", "min", "max"]})
    print(table.round(2).to_string())
    return table


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
