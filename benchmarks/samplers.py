"""The default sampler against NUTS, on real waves: `python -m benchmarks.samplers FILE OUT.jsonl [WAVES]`.

FILE is the ministry's case file. Each wave of a fixed random sample is fitted both ways, and every fourth with drift. A
gap is the difference between their 5%, 50% or 95% quantiles of a parameter, over the width of NUTS's 90% interval. NUTS
with a second seed shows how large a gap chance alone makes.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import epigrad as eg
from benchmarks.saved_rows import Row, markdown, saved_rows

WATCHED = ("r0", "cv2", "reporting", "dispersion")


def compared(counts: eg.Counts, drift: bool) -> Row:
    fits = {
        name: eg.fit(eg.models.Network, counts, drift=drift, method=method, seed=seed, full=False).summary
        for name, method, seed in (("default", "auto", 0), ("nuts", "nuts", 0), ("again", "nuts", 1))
    }
    ends = {
        name: np.log([[fit["parameters"][each][q] for q in ("q05", "q50", "q95")] for each in WATCHED])
        for name, fit in fits.items()
    }
    width = ends["nuts"][:, 2:] - ends["nuts"][:, :1]
    row: Row = {"drift": drift, "method": fits["default"]["method"], "modes": fits["default"]["checks"]["modes"]}
    for name, fit in fits.items():
        row[f"{name}_gap"] = np.abs((ends[name] - ends["nuts"]) / width).max()
        row[f"{name}_converged"] = all(entry["code"] != "not_converged" for entry in fit["warnings"])
    return row


def main(file: str, out: str, count: str = "48") -> None:
    regions, rng = eg.data.read_regions(file), np.random.default_rng(0)
    waves = [(name, wave) for name in regions for wave in range(2, 9) if regions[name].wave(wave).series.sum() > 100]
    chosen = [waves[number] for number in rng.permutation(len(waves))[: int(count)]]
    jobs = {
        f"{name} {wave}": partial(compared, regions[name].wave(wave), number % 4 == 3)
        for number, (name, wave) in enumerate(chosen)
    }
    rows = saved_rows(Path(out), jobs)
    print(rows.groupby(["drift", "method"])[["default_converged", "nuts_converged"]].agg(["size", "sum"]), end="\n\n")
    gaps = rows.loc[(rows["method"] == "hmc") & rows["nuts_converged"], ["default_gap", "again_gap"]]
    print(markdown(pd.DataFrame(gaps.agg(["count", "median", "max"])).round(3)))


if __name__ == "__main__":
    main(*sys.argv[1:])
