"""What the protection curve means for a lockdown: `python -m benchmarks.japan_policy DIR`, with a saved joint fit.

It finds the optimal plan in each of five worlds, and scores every plan in every world. Only the curve is taken from the
fit. The epidemic is a new one with r0 2.5, and the costs are the problem's illustrative defaults. A reinfection
is as fatal as a first infection, which overstates the deaths wherever immunity wanes.
"""

import argparse
import json
import sys
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

import epigrad as eg
from benchmarks.saved_rows import markdown
from epigrad._xla.fingerprint import versions
from epigrad.control.instance import Instance
from epigrad.control.risk import MEAN
from epigrad.control.scoring import Score, score
from epigrad.control.transcription import Transcription
from epigrad.core.arrays import Number, Scalar
from epigrad.core.draws import Draws
from epigrad.core.model import Names
from epigrad.core.module import as_arrays, with_values
from epigrad.core.solver import Solver
from epigrad.infer.checkpoint import name_of
from epigrad.results import Json
from epigrad.writing import write_whole

CURVE = ("cv2", "waning", "reshuffle")
#: What each world holds. The rest of its curve is the fit's.
WORLDS: dict[str, dict[str, float]] = {
    "measured": {},
    "equals": {"cv2": 0.0, "reshuffle": 0.0},
    "lasting": {"cv2": 1.0, "reshuffle": 0.0},
    "equals, no waning": {"cv2": 0.0, "reshuffle": 0.0, "waning": 0.0},
    "lasting, no waning": {"cv2": 1.0, "reshuffle": 0.0, "waning": 0.0},
}
PLANNED_ON, SCORED_ON = 40, 200
CLASSES = 6
#: A week is one of restriction if more than this share of activity is given up.
RESTRICTED = 0.05
NO_POLICY = "no policy"

Curves = dict[str, np.ndarray]


class Counted(eg.problems.Lockdown):
    """`lockdown`, which also counts the infections, repeated ones included."""

    def tallies(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return super().tallies(t, y, u) | {"infections": y.incidence}


def split(posterior: xr.Dataset) -> tuple[Curves, Curves]:
    """Draws of the curve to plan on, and others to score on."""
    flat = {name: posterior[name].to_numpy().ravel() for name in CURVE}
    order = np.random.default_rng(0).permutation(len(flat["cv2"]))
    if len(order) < 2 * PLANNED_ON:
        raise SystemExit(f"The fit has {len(order)} draws, and this needs at least {2 * PLANNED_ON}.")
    seen, unseen = order[:PLANNED_ON], order[PLANNED_ON:][:SCORED_ON]
    return {name: flat[name][seen] for name in CURVE}, {name: flat[name][unseen] for name in CURVE}


def models(curves: Curves, held: Mapping[str, float]) -> Draws:
    """A model for each draw of the curve, or a single one if all of the curve is `held`."""
    count = 1 if len(held) == len(CURVE) else len(curves["cv2"])
    one = as_arrays(eg.models.NetworkWaning(i0=1e-4, classes=CLASSES, **held))
    batch = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), one)
    batch = with_values(batch, {name: draws for name, draws in curves.items() if name not in held})
    return Draws(batch, jax.device_get(jax.vmap(eg.models.NetworkWaning.start)(batch)), np.ones(count))


def plan(problem: Counted, folder: Path) -> Json:
    """The summary of the optimal plan, from `folder` if it was found before."""
    path = folder / f"{name_of(problem, problem.weeks, versions())}.json"
    if not path.exists():
        write_whole(path, json.dumps(eg.optimize(problem).summary).encode())
    return json.loads(path.read_text())


def scored(problem: Counted, restriction: np.ndarray) -> Score:
    """A weekly restriction's consequences on each of the problem's draws."""
    return score(Transcription(Instance.of(problem, problem.model), MEAN), {"x": restriction}, Solver())


def by_plan(rows: Mapping[str, Mapping[str, str]]) -> str:
    """A table with a row for each plan."""
    return markdown(pd.DataFrame(rows).T.rename_axis("plan for"))


def outcomes(found: Score) -> dict[str, str]:
    """What a plan asks for, and what it brings."""
    restriction, totals = np.asarray(found.controls["x"]), found.row()
    return {
        "mean restriction": f"{restriction.mean():.1%}",
        f"weeks over {RESTRICTED:.0%}": f"{(restriction > RESTRICTED).sum()}",
        "infections a head": f"{totals['infections']:.3f}",
        "deaths per 100,000": f"{1e5 * totals['deaths']:,.0f}",
        "loss": f"{found.loss:.1f}",
    }


def excess(found: Score, own: Score) -> str:
    """The mean loss beyond that of the world's own plan, with the standard error that is due to the draws."""
    gaps = np.asarray(found.run.loss - own.run.loss)
    error = f" ± {gaps.std(ddof=1) / len(gaps) ** 0.5:.2f}" if len(gaps) > 1 and found is not own else ""
    return f"{gaps.mean():.2f}{error}"


def convergence(summary: Json) -> dict[str, str]:
    """The optimiser's evidence."""
    evidence = summary["evidence"]
    return {
        "converged": "yes" if summary["converged"] else "NO",
        "projected gradient": f"{evidence['projected_gradient']:.0e}",
        "starts agreeing": f"{evidence['starts_agreeing']} of {evidence['starts']}",
        "warnings": ", ".join(entry["code"] for entry in summary["warnings"]),
    }


def tables(posterior: xr.Dataset, weeks: int, folder: Path) -> str:
    """Find and score the plans, and give the tables as Markdown."""
    (seen, unseen), plans = split(posterior), {}
    for name, held in WORLDS.items():
        print(f"Planning for {name}...", file=sys.stderr)
        plans[name] = plan(Counted(models(seen, held), weeks=weeks), folder)
    policies = {name: np.array(each["controls"]["x"]) for name, each in plans.items()} | {NO_POLICY: np.zeros(weeks)}
    print("Scoring...", file=sys.stderr)
    problems = {world: Counted(models(unseen, held), weeks=weeks) for world, held in WORLDS.items()}
    scores = {(name, world): scored(problems[world], x) for name, x in policies.items() for world in WORLDS}
    sections = {
        "Each plan in the world that it was made for:": {name: outcomes(scores[name, name]) for name in plans},
        "Each plan under the measured curve:": {name: outcomes(scores[name, "measured"]) for name in policies},
        "The further loss from planning on the wrong curve. Each column is a true world:": {
            name: {world: excess(scores[name, world], scores[world, world]) for world in WORLDS} for name in policies
        },
        "The optimiser's evidence:": {name: convergence(summary) for name, summary in plans.items()},
    }
    about = (
        f"Plans for {weeks} weeks, made on {PLANNED_ON} draws of the fit and scored on {len(unseen['cv2'])} others. "
        f"Losses are discounted, in {Counted.unit}; ± is a standard error over the draws."
    )
    return "\n\n".join([about, *(f"{title}\n\n{by_plan(rows)}" for title, rows in sections.items())])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit", type=Path, metavar="DIR")
    parser.add_argument("--weeks", type=int, default=104)
    parser.add_argument("--out", type=Path, help="where each plan is kept once found; by default DIR-policy")
    given = parser.parse_args()
    folder = given.out or Path(f"{given.fit.resolve()}-policy")
    print(tables(xr.load_dataset(given.fit / "posterior.nc", group="posterior"), given.weeks, folder))


if __name__ == "__main__":
    main()
