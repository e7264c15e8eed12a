"""One season of Germany's influenza, by 16 states and 3 ages.

python benchmarks/germany.py ../shared/data/germany/IfSG_Influenzafaelle.tsv OUT
"""

import resource
import sys
import time
from typing import Any

import numpy as np
import pandas as pd

import epigrad as eg

AGES, SEASON = ["00-14", "15-59", "60+"], ("2024-11-04", "2025-04-27")
#: Illustrative contacts of one person, and the share of contacts that are made in another state.
CONTACTS, TRAVEL = [[7, 5, 0.8], [1.3, 9, 1.5], [0.4, 2.8, 2.5]], 0.02


class Influenza(eg.models.SIR):
    tested: float = eg.parameter(0.01, "share of infections that are confirmed", above=0, below=1)

    def flows(self, t: Any, y: Any, u: Any) -> list[Any]:
        new, removal = super().flows(t, y, u)
        confirmed = self.tested * removal.rate
        return [new, eg.flow("I", "R", confirmed, name="confirmed"), eg.flow("I", "R", removal.rate - confirmed)]


def keywords(file: str) -> dict[str, Any]:
    table = pd.read_csv(file, sep="\t").query("Region != 'Deutschland' and Altersgruppe in @AGES")
    sums = table[table["Meldewoche"].str.startswith("2025")].groupby(["Region", "Altersgruppe"]).sum(numeric_only=True)
    people = (1e5 * sums["Fallzahl"] / sums["Inzidenz"]).unstack()
    states = people.sum(axis=1) / people.sum(axis=None)
    by_age = {
        "tested": "LogNormal(log(0.01), 1)",
        "susceptibility": {"00-14": "LogNormal(0, 0.3)", "15-59": 1, "60+": "LogNormal(0, 0.3)"},
    }
    aged = eg.stratify(Influenza(gamma=1 / 3), "age", shares=people.sum(), contacts=CONTACTS, by=by_age)
    by_state = {
        "r0": eg.Hierarchical("HalfNormal(0.1)"),
        "tested": eg.Hierarchical("HalfNormal(1)"),
        "i0": eg.Hierarchical("HalfNormal(1)"),
    }
    travel = (1 - TRAVEL) * np.eye(len(states)) + TRAVEL * states.to_numpy()
    counts = {
        f"{age}/{state}": each.between(*SEASON)
        for state in states.index
        for age, each in eg.data.read_classes(file, "Altersgruppe", state, "Fallzahl").items()
    }
    return {
        "model": eg.stratify(aged, "state", shares=states, contacts=travel, by=by_state),
        "streams": {"confirmed": eg.Stream(counts, "confirmed")},
        "population": people.sum(axis=None).round(),
    }


if __name__ == "__main__":
    given, began, stages = keywords(sys.argv[1]), time.perf_counter(), [""]

    def progress(stage: str, *_: int) -> None:
        if stage != stages[-1]:
            print(f"{time.perf_counter() - began:.0f} s: {stage}", flush=True)
        stages.append(stage)

    fit = eg.fit(**given, progress=progress)
    memory, wall = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, time.perf_counter() - began
    print(f"{wall:.0f} s, {time.process_time():.0f} processor s, {memory:.1f} GB, converged: {fit.converged}")
    print(fit.summary["checks"], *(each["message"] for each in fit.warnings), sep="\n")
    eg.save(fit, sys.argv[2], force=True)
