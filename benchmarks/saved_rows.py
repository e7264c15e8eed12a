"""The rows of a long study, each saved as it is finished, so that a second run goes on where the first stopped."""

import json
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from epigrad.results import to_json

Row = dict[str, Any]


def saved_rows(file: Path, jobs: Mapping[str, Callable[[], Row]]) -> pd.DataFrame:
    """The row of each job by its name, with the CPU seconds that it took."""
    lines = file.read_text().splitlines(keepends=True) if file.exists() else []
    rows = {row["name"]: row for row in (json.loads(line) for line in lines if line.endswith("}\n"))}
    for name, job in jobs.items():
        if name not in rows:
            began = time.process_time()
            rows[name] = to_json({"name": name, **job(), "seconds": time.process_time() - began})
            with file.open("a") as saved:
                saved.write(json.dumps(rows[name]) + "\n")
            print(rows[name], flush=True)
    return pd.DataFrame([rows[name] for name in jobs]).set_index("name")


def markdown(table: pd.DataFrame) -> str:
    """A table with its index, as the manual writes one."""
    cells = table.reset_index()
    rows = [list(cells.columns), ["---"] * cells.shape[1], *cells.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
