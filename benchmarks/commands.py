"""Repeated whole commands, in units of `python -c "import jax, numpyro"`: `python -m benchmarks.commands [REPEATS]`.

Each command runs once uncounted, which fills the caches. Then they take turns, and each is divided by the mean of the
two runs of the unit around its round.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

REPEATS = 3
UNIT = ["-c", "import jax, numpyro"]
CASES = [str(Path(__file__).parents[1] / "data" / "demo_simulated_wave.csv"), "--population", "10000000", "--no-full"]
#: Each command, and the most units that it should take.
COMMANDS = {
    "simulate": (["simulate", "network"], 2),
    "fit": (["fit", *CASES], 3),
    "optimize lockdown": (["optimize", "lockdown"], 3),
    "fit of a user's model": (["fit", *CASES, "--model", "own.py:SEIRS", "--prior", "beta=LogNormal(-0.7, 0.5)"], 4),
}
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


def timed(arguments: list[str], folder: str) -> np.ndarray:
    """The wall and the processor seconds of one Python process."""
    # Installed libraries have their bytecode. Without it the unit would be several times as long.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}

    def clocks() -> np.ndarray:
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([time.perf_counter(), used.ru_utime + used.ru_stime])

    began = clocks()
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr.decode()[-3000:])
    return clocks() - began


def main(repeats: int = REPEATS) -> pd.DataFrame:
    """Print each command's median seconds, and its units of wall time and of processor time with their ranges."""
    commands = {name: ["-m", "epigrad", *arguments] for name, (arguments, _) in COMMANDS.items()}
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "own.py").write_text(OWN)
        for arguments in (UNIT, *commands.values()):
            timed(arguments, folder)
        units = [timed(UNIT, folder)]
        for _ in range(repeats):
            seconds = {name: timed(arguments, folder) for name, arguments in commands.items()}
            units.append(timed(UNIT, folder))
            unit = np.mean(units[-2:], axis=0)
            rows += [(name, COMMANDS[name][1], each[0], unit[0], *(each / unit)) for name, each in seconds.items()]
    found = pd.DataFrame(rows, columns=["command", "target", "seconds", "unit", "wall", "processor"])
    spread = ["median", "min", "max"]
    table = found.groupby(["command", "target"], sort=False).agg(
        {"seconds": "median", "unit": "median", "wall": spread, "processor": spread}
    )
    print(table.round(2).to_string())
    return table


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
