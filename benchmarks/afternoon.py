"""What compiles in an afternoon's work: `python -m benchmarks.afternoon FILE`, with the ministry's case file.

The commands run in order, from an empty cache, and the fits with `--no-full`.
Each new entry of the cache is one compilation.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMANDS = (
    "fit FILE --region Tokyo --wave 7",
    "fit FILE --region Osaka --wave 5",
    "fit FILE --region Osaka --wave 5 --prior reporting=Beta(3,9) --seed 1",
    "fit FILE --region Tokyo --from 2021-12-20 --to 2022-06-20",
    "fit FILE --region Tokyo --wave 7 --delay 7,3",
    "fit FILE --region Tokyo --wave 7 --delay 6,3",
    "fit FILE --region Tokyo --wave 7 --drift",
    "simulate network",
    "simulate network --set r0=3",
    "optimize lockdown --set weeks=26",
    "optimize lockdown --set weeks=27",
)
#: Smaller entries are JAX's single operations, which take milliseconds.
_PROGRAM_BYTES = 20_000


def main(file: str) -> None:
    """Print a row for each command: the programs that it compiled, and its seconds."""
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as cache:
        known = 0
        for command in COMMANDS:
            words = [file if word == "FILE" else word for word in command.split()]
            words += ["--no-full"] * (words[0] == "fit")
            began, environment = time.perf_counter(), inherited | {"EPIGRAD_CACHE": cache}
            subprocess.run([sys.executable, "-m", "epigrad", *words], env=environment, capture_output=True, check=True)
            seconds = time.perf_counter() - began
            count = sum(entry.stat().st_size > _PROGRAM_BYTES for entry in Path(cache).glob("compiled/*-cache"))
            print(f"| `{command}` | {count - known} | {seconds:.0f} |", flush=True)
            known = count


if __name__ == "__main__":
    main(sys.argv[1])
