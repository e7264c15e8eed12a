"""Does the fit of 47 prefectures recover the protection curve of simulated Japans?

    python -m benchmarks.together_recovery FILE [--japans 24]

Each Japan takes a few minutes of one core, and is added to FILE as it ends. It needs the ministry's national curve.
"""

import argparse
from dataclasses import replace
from functools import partial
from itertools import count, islice
from pathlib import Path

import numpy as np
import pandas as pd

import epigrad as eg
from benchmarks import simulated_japan
from benchmarks.saved_rows import Row, markdown, saved_rows
from benchmarks.simulated_japan import POPULATIONS, WORLDS
from benchmarks.together import PROTECTIONS, quick_fit, row_of

#: The days for which people recall reports, by repeat. The fit's prior for them runs from 5 to 17.
MEMORIES = (7.0, 14.0, 10.0)


def recovered(name: str, repeat: int, national: pd.Series, priors: dict | None = None, **changes: float) -> Row:
    """The fit of one simulated Japan, with its truth."""
    seed = 10_000 * (1 + list(WORLDS).index(name)) + repeat
    world = replace(WORLDS[name], memory=MEMORIES[repeat % len(MEMORIES)], **changes)
    japan = simulated_japan.simulate(world, seed, national)
    regions = [
        replace(
            eg.read_counts(counts.rename("cases"), population=POPULATIONS[region], simulated=True),
            region=region,
            in_japan=True,
        )
        for region, counts in japan.counts.items()
    ]
    deaths = {region: {"deaths": own.rename("new_deaths")} for region, own in japan.deaths.items()}
    surveys = [
        eg.data.Survey(None, *(pd.Timestamp(row[end]).date() for end in ("first", "last")), row.share, row.sample_size)
        for _, row in simulated_japan.surveys(japan, seed).iterrows()
    ]
    return {"world": name, "truth": [japan.protection_30, japan.protection_180]} | row_of(
        quick_fit(regions, priors, surveys=surveys, regional=deaths)
    )


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """By world: the truth, the mean of each end of the interval, and how often the interval covers."""
    found = {}
    for world, group in [*rows.groupby("world", sort=False), ("all", rows)]:
        line = {}
        for place, name in enumerate(PROTECTIONS):
            ends, truth = np.stack(group[name]), np.stack(group["truth"])[:, place]
            covered = ((ends[:, 0] <= truth) & (truth <= ends[:, 2])).sum()
            low, median, high = ends.mean(axis=0)
            line[f"true {name}"] = "" if world == "all" else f"{truth[0]:.2f}"
            line[f"fitted {name}"] = "" if world == "all" else f"{median:.2f} ({low:.2f}–{high:.2f})"
            line[f"covered {name}"] = f"{covered} of {len(group)}"
        found[world] = line
    return pd.DataFrame(found).T.rename_axis("simulated world")


def told_apart(rows: pd.DataFrame) -> pd.DataFrame:
    """For each true kind of world, how many fits rule out each kind: an interval misses one of that kind's truths."""
    kinds = rows["world"].str.partition("-")[0]
    truths = {kind: group.iloc[0] for kind, group in rows["truth"].groupby(kinds, sort=False) if kind != "cautious"}
    ends = np.stack([np.stack(rows[name]) for name in PROTECTIONS], axis=1)
    misses = {kind: ((truth < ends[..., 0]) | (truth > ends[..., 2])).any(axis=1) for kind, truth in truths.items()}
    return pd.DataFrame(misses, rows.index).groupby(kinds.rename("true world"), sort=False).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--japans", type=int, default=24, help="how many, taken from the eight worlds in turn")
    given, national = parser.parse_args(), eg.read_counts("mhlw", region="Japan").series
    chosen = islice(((name, repeat) for repeat in count() for name in WORLDS), given.japans)
    jobs = {f"{name} {repeat}": partial(recovered, name, repeat, national) for name, repeat in chosen}
    rows = saved_rows(given.file, jobs)
    print(markdown(summary(rows)), "", markdown(told_apart(rows)), sep="\n")


if __name__ == "__main__":
    main()
