"""Policy design against IPOPT: `python -m benchmarks.policy [NAME]...`.

Both contestants get the same starting policies, take turns, and are timed after compilation. epigrad's time is that of
its default solve, with the choice of grid, the polish and the tight check, over the number of starts. IPOPT runs with
its functions compiled to machine code, which is its best, and also as CasADi runs it by default.
"""

import shutil
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import epigrad as eg
from benchmarks import ipopt, vaccines_by_age
from epigrad.control.instance import Instance
from epigrad.control.risk import MEAN
from epigrad.control.scoring import score_shares
from epigrad.control.solve import Effort, solve
from epigrad.control.starts import starting_policies
from epigrad.control.transcription import Transcription
from epigrad.core.draws import Draws
from epigrad.core.module import with_values
from epigrad.problems import GrowthPopulation, GrowthTreatment, GrowthVaccination, Lockdown, Selective

REPEATS = 3
AGREEMENT = 1e-3
# Loose enough not to charge IPOPT for digits that are not asked of it.
IPOPT_TOLERANCE = 1e-4


def over_draws(count: int = 200, weeks: int = 26) -> tuple[eg.Problem, ipopt.Shooting]:
    """The mean loss over simulated draws that lie along a ridge, as a fit's do."""
    rng = np.random.default_rng(0)
    r0, cv2 = rng.normal(1.8, 0.05, count), rng.lognormal(0, 0.4, count)
    i0 = 1e-3 / (1 + 2 * cv2)
    models = with_values(eg.models.Network(), {"r0": r0, "cv2": cv2, "i0": i0, "gamma": np.full(count, 1 / 6)})
    states = {name: np.broadcast_to(value, count) for name, value in models.start().items()}
    return Lockdown(Draws(models, states, np.ones(count)), weeks=weeks), ipopt.lockdown(weeks, r0, cv2, i0)


#: Each row's target ratio, and its problem for each contestant.
ROWS: dict[str, tuple[float, Callable[[], tuple[eg.Problem, ipopt.Shooting]]]] = {
    "lockdown": (3, lambda: (Lockdown(), ipopt.lockdown(260))),
    "selective": (3, lambda: (Selective(), ipopt.selective())),
    "cap": (
        2,
        lambda: (Lockdown(weeks=52, cap=0.03, vsl=0, discount=0), ipopt.lockdown(52, cap=0.03, vsl=0, discount=0)),
    ),
    "growth-population": (2, lambda: (GrowthPopulation(), ipopt.growth_population())),
    "growth-treatment": (2, lambda: (GrowthTreatment(), ipopt.growth_treatment())),
    "growth-vaccination": (2, lambda: (GrowthVaccination(), ipopt.growth_vaccination())),
    "200-draws": (10, over_draws),
    "vaccines-by-age": (2, vaccines_by_age.on_japan),
}
#: Here IPOPT takes many seconds a start, so it runs only compiled, and from one start in each repeat.
LONG = ("vaccines-by-age",)


def race(problem: eg.Problem, peer: ipopt.Shooting, long: bool = False) -> dict[str, list[float]]:
    """Each contestant's CPU seconds a start, in each repeat. Raises if their answers differ."""
    nlp = Transcription(Instance.of(problem, problem.adopt(problem.model)), MEAN)
    effort = Effort(None, 0, eg.Solver(), lambda *_: None)
    solution = solve(nlp, effort)
    starts = starting_policies(solution.nlp, effort.seed, len(solution.optima))
    low, span = np.array(peer.low), np.subtract(peer.high, peer.low)
    kinds = {"IPOPT as it comes": False} | ({"IPOPT compiled": True} if shutil.which("gcc") else {})
    solvers = {name: peer.prepare(IPOPT_TOLERANCE, kinds[name]) for name in list(kinds)[-1 if long else 0 :]}

    seconds: dict[str, list[float]] = {name: [] for name in ("epigrad", *solvers)}
    for repeat in range(REPEATS):
        given = starts[repeat : repeat + 1] if long else starts
        solution, spent = _timed(solve, nlp, effort)
        seconds["epigrad"].append(spent / len(starts))
        for name, solver in solvers.items():
            found, spent = _timed(list, (solver(low + span * shares) for shares in given))
            seconds[name].append(spent / len(given))
            controls = found[np.nanargmin([loss for loss, _ in found])][1]
            theirs = score_shares(solution.nlp, (controls - low) / span, effort.solver)
            if solution.doubts() or not abs(theirs.loss / solution.score.loss - 1) <= AGREEMENT:
                raise RuntimeError(f"{name} found {theirs.loss}, epigrad {solution.score.loss} {solution.doubts()}.")
    return seconds


def main(names: Sequence[str] = ()) -> pd.DataFrame:
    """Print and return a row for each problem and peer: how many times faster epigrad is, with the range."""
    rows = []
    for name in names or ROWS:
        if name == "vaccines-by-age" and not vaccines_by_age.CONTACTS.is_dir():
            print(f"Skipping {name}, which needs Japan's contact matrix in {vaccines_by_age.CONTACTS}.")
            continue
        target, build = ROWS[name]
        seconds = race(*build(), name in LONG)
        ours = np.array(seconds.pop("epigrad"))
        for peer, theirs in seconds.items():
            ratios = theirs / ours
            times = {"epigrad_ms": 1e3 * np.median(ours), "peer_ms": 1e3 * np.median(theirs)}
            spread = {"ratio": np.median(ratios), "lowest": ratios.min(), "highest": ratios.max()}
            rows.append({"problem": name, "peer": peer, **times, **spread, "target": target})
    table = pd.DataFrame(rows)
    print("CPU time a start, after compilation; the answers agree within 0.1%.")
    print(table.to_string(index=False, float_format="{:.1f}".format))
    return table


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments), time.process_time() - began


if __name__ == "__main__":
    main(sys.argv[1:])
