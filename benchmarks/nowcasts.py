"""Nowcasts of Germany's COVID-19 hospitalisations, beside the chain ladder's.

python -m benchmarks.nowcasts TRIANGLE.csv.gz ROWS.jsonl [tuning]
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import chain_ladder
from benchmarks.saved_rows import Row, markdown, saved_rows
from epigrad.data.vintages import Vintages, read_vintages
from epigrad.infer.settings import Sampling
from epigrad.predict.arrival import complete
from epigrad.progress import quiet

#: The dates of the nowcasts, and the delay at which a count is final. The model was chosen on the first part alone.
#: The file ends on 2022-08-08, so the later part can be scored only on a shorter delay.
PARTS = {
    "tuning": (pd.date_range("2021-08-04", "2022-06-29", freq="3D"), 40),
    "testing": (pd.date_range("2022-06-30", "2022-07-25"), 14),
}
LEVELS = np.concatenate([[0.01, 0.025], np.arange(1, 20) / 20, [0.975, 0.99]])
HORIZONS = 29
TARGETS = {"day": 1, "7-day sum": 7}
METHODS = ("epigrad", "chain ladder", "chain ladder by weekday")


def scores(quantiles: np.ndarray, final: np.ndarray) -> Row:
    """By horizon: the WIS, which is twice the mean quantile score, and whether each interval held the final count."""
    errors = final[:, None] - quantiles
    at = {level: quantiles[:, np.isclose(LEVELS, level).argmax()] for level in (0.05, 0.25, 0.75, 0.95)}
    return {
        "wis": 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(axis=1),
        "cover_50": (at[0.25] <= final) & (final <= at[0.75]),
        "cover_90": (at[0.05] <= final) & (final <= at[0.95]),
    }


def one_date(vintages: Vintages, increments: pd.DataFrame, day: pd.Timestamp) -> Row:
    """Every method's scores, from what was known on a day."""
    began = time.process_time()
    ours = complete(vintages.until(day), Sampling(), quiet)
    row: Row = {"converged": ours.converged, "nowcast_seconds": time.process_time() - began}
    horizons = min(HORIZONS, increments.columns[-1])
    complete_days = ours.so_far.drop(ours.draws.columns).to_numpy()
    paths = np.hstack([np.tile(complete_days, (len(ours.draws), 1)), ours.draws])
    today, triangle = increments.index.get_loc(day), increments.to_numpy(float)
    for target, days in TARGETS.items():
        final = increments.sum(axis=1, skipna=False).rolling(days).sum()[:day].to_numpy()[::-1][:horizons]
        sums = np.lib.stride_tricks.sliding_window_view(paths, days, axis=1).sum(axis=2)[:, ::-1][:, :horizons]
        ladders = [chain_ladder.nowcast(triangle, today, horizons, days, LEVELS, weekday) for weekday in (False, True)]
        found = [np.quantile(sums, LEVELS, axis=0).T, *ladders]
        row[target] = {method: scores(each, final) for method, each in zip(METHODS, found, strict=True)}
    return row


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """The mean scores, for the last week and for all the days that were nowcast."""
    found = []
    for target in TARGETS:
        for back in (7, len(rows[target].iloc[0]["epigrad"]["wis"])):
            for method in METHODS:
                by_date = pd.DataFrame([each[method] for each in rows[target]])
                means = {name: np.array(by_date[name].tolist())[:, :back].mean() for name in by_date}
                found.append({"target": target, "days back": f"0–{back - 1}", "method": method, **means})
    return pd.DataFrame(found).set_index("target").round({"wis": 1, "cover_50": 2, "cover_90": 2})


def main(file: str, saved: str, part: str = "testing") -> None:
    days, longest = PARTS[part]
    cells = pd.read_csv(file, parse_dates=["reference_date"])
    cells = cells[cells["delay"] <= longest]
    vintages = read_vintages(cells)
    increments = cells.pivot(index="reference_date", columns="delay", values="count")
    rows = saved_rows(Path(saved), {str(day.date()): partial(one_date, vintages, increments, day) for day in days})
    print(markdown(table(rows)))
    seconds = rows["nowcast_seconds"]
    print(
        f"{rows['converged'].sum()} of {len(rows)} converged, in {seconds.median():.1f} s, at most {seconds.max():.1f}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
