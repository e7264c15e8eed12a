"""The verb `compare`: heterogeneity, changing behaviour, both or neither, by forecasts of unseen counts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.special import gammaln, logsumexp

from epigrad.core.compile import BATCH, Compiler, in_batches
from epigrad.core.model import Model
from epigrad.core.module import values_of
from epigrad.errors import InputError
from epigrad.inference.design import MIN_COUNTS, Design, design, held_out, on_grid
from epigrad.inference.fitting import Clock, as_counts, split_options
from epigrad.inference.geometry import draw_prior, survey
from epigrad.inference.paths import expectations
from epigrad.inference.sampling import Run, Sampling, sample
from epigrad.progress import Progress, quiet
from epigrad.results import Result, to_json, warning

#: Each candidate's name, whether it is heterogeneous, and whether it has drift.
CANDIDATES = {
    "homogeneous": (False, False),
    "heterogeneous": (True, False),
    "homogeneous + drift": (False, True),
    "heterogeneous + drift": (True, True),
}
#: A candidate is rejected when it trails the best by this many standard errors, and by this much log score too,
#: since the standard error of a small difference is itself unreliable (Sivula et al. 2020).
_STANDARD_ERRORS, _LEAST_DIFFERENCE = 2, 4
_RUN_IN_DAYS = 28
#: A cv2 of about 1e-9 is as good as 0, and keeps the coordinates and the compiled programs of the other candidates.
_NO_HETEROGENEITY = "LogNormal(-20, 1)"
_MAX_PARETO_K, _MIN_WEIGHT_ESS = 0.7, 25
#: A score needs far less of a posterior than its tails do, so a refit has looser limits than a fit.
_REFIT_R_HAT, _REFIT_DIVERGENT = 1.1, 0.02


def compare(
    model: Model | type[Model],
    cases: Any,
    *,
    population: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Rank `model` with and without heterogeneity (cv2 = 0), each with and without drift, by leave-future-out score.

    After the first four weeks each count is predicted from those before it, and the log probabilities are summed
    (Bürkner, Gabry and Vehtari 2020). The options are those of `fit`; a survey informs every prediction.
    """
    parts, settings = split_options(options)
    counts = as_counts(cases, population)
    if "cv2" not in model.declarations():
        raise InputError("compare needs a model with heterogeneity, a parameter named cv2, such as network.")
    if settings.method != "nuts":
        raise InputError(
            "compare needs NUTS: a normal approximation is too rough for its scores. Leave the method out."
        )
    first = max(
        int(np.searchsorted(counts.series.index, counts.starts[0] + pd.Timedelta(days=_RUN_IN_DAYS))), MIN_COUNTS
    )
    scored = (np.arange(len(counts)) >= first) & counts.series.notna().to_numpy()
    if scored.sum() < 5:
        raise InputError(f"compare needs at least 5 counts after the first {_RUN_IN_DAYS} days. Widen the window.")
    pointwise, refits, doubtful = {}, {}, []
    with Clock() as clock:
        designs = {}
        for name, (heterogeneous, drift) in CANDIDATES.items():
            priors = {key: value for key, value in parts.priors.items() if drift or key != "drift_scale"}
            variant = replace(
                parts, drift=drift, priors=priors if heterogeneous else priors | {"cv2": _NO_HETEROGENEITY}
            )
            designs[name] = design(model, counts, variant, clock.programs)
        posterior = designs["heterogeneous"].posterior
        if "cv2" not in posterior.names and not np.any(values_of(posterior.epidemic.model)["cv2"]):
            raise InputError("cv2 is held at 0, so there is no heterogeneity to compare. Give it a prior.")
        for name, made in designs.items():
            tick = lambda done, name=name: (progress or quiet)(f"Scoring {name}", done - first, len(counts) - first)  # noqa: E731
            scores, runs = leave_future_out(made, first, settings, clock.programs, tick)
            pointwise[name], refits[name] = scores[scored], len(runs)
            doubtful += [] if all(map(_usable, runs)) else [name]

    ranking = rank(pointwise)
    ranking["refits"] = ranking["model"].map(refits)
    rejected = set(ranking["model"][ranking["rejected"]])
    verdict = {question: _answer(rejected, place) for place, question in enumerate(("heterogeneity", "drift"))}
    found = counts.warnings
    if doubtful:
        message = (
            f"Do not use this ranking: fits of {', '.join(doubtful)} did not converge. Raise --draws and --warmup."
        )
        found.append(warning("not_converged", message))
    if verdict["heterogeneity"] == "undecided":
        remedy = (
            "Behaviour can explain the turn as well." if parts.surveys else "An antibody survey (--survey) would help."
        )
        found.append(warning("cannot_choose", f"The data cannot tell whether heterogeneity is needed. {remedy}"))
    summary = {
        "kind": "comparison",
        "models": ranking.to_dict("records"),
        "best": ranking["model"][0],
        "verdict": verdict,
        "warnings": found,
        "seed": settings.seed,
        "data": counts.describe(),
        "settings": parts.describe(),
        "seconds": {"compile": clock.programs.seconds, "sampling": clock.working()},
    }
    return Result(
        to_json(summary),
        {"ranking": ranking, "pointwise": pd.DataFrame({"date": counts.series.index[scored], **pointwise})},
    )


def rank(pointwise: dict[str, np.ndarray]) -> pd.DataFrame:
    """Each candidate's score and its shortfall from the best, both with standard errors; the best first."""
    best = max(pointwise.values(), key=np.sum)
    rows = []
    for name, scores in pointwise.items():
        difference, error = (best - scores).sum(), np.sqrt(len(best)) * np.std(best - scores, ddof=1)
        rows.append(
            {
                "model": name,
                "score": scores.sum(),
                "score_se": np.sqrt(len(scores)) * np.std(scores, ddof=1),
                "difference": difference,
                "difference_se": error,
                "rejected": bool(difference > max(_STANDARD_ERRORS * error, _LEAST_DIFFERENCE)),
            }
        )
    return pd.DataFrame(rows).sort_values("difference", ignore_index=True)


def _answer(rejected: set[str], place: int) -> str:
    """Something is needed only if every candidate without it is rejected."""
    for has_it, answer in ((False, "needed"), (True, "rejected")):
        if all(name in rejected for name, features in CANDIDATES.items() if features[place] == has_it):
            return answer
    return "undecided"


def leave_future_out(
    made: Design, first: int, settings: Sampling, programs: Compiler, tick: Callable[[int], None]
) -> tuple[np.ndarray, list[Run]]:
    """Each count's log probability given those before it, from the `first` on, and the fits that this took.

    A fit's draws are weighted by each later count in turn, and the model is fitted again once the weights are uneven.
    """
    observed, rows = made.counts.series.to_numpy(), made.rows(made.counts)
    scores, runs, seen = np.full(len(observed), np.nan), [], first
    while seen < len(observed):
        tick(seen)
        runs.append(_refit(held_out(made, seen), settings, programs))
        whole = on_grid(made.posterior, runs[-1].density.epidemic.grid)
        terms = in_batches(programs.bind(expectations, whole), runs[-1].thinned(2 * BATCH))["cases"]["log_likelihood"]
        terms = np.nan_to_num(terms[:, rows], nan=-1e6) - gammaln(np.nan_to_num(observed) + 1)
        log_weights = np.zeros(len(terms))
        while seen < len(observed) and _reliable(log_weights):
            scores[seen] = logsumexp(log_weights + terms[:, seen]) - logsumexp(log_weights)
            log_weights, seen = log_weights + terms[:, seen], seen + 1
    tick(seen)
    return scores, runs


def _reliable(log_weights: np.ndarray) -> bool:
    ess = np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights))
    if ess > len(log_weights) / 4 or ess < _MIN_WEIGHT_ESS:
        return bool(ess >= _MIN_WEIGHT_ESS)
    return bool(array_stats.pareto_khat(log_weights[None], r_eff=1, tail="right", log_weights=True) <= _MAX_PARETO_K)


def _refit(posterior: Any, settings: Sampling, programs: Compiler) -> Run:
    starts = draw_prior(posterior, settings, programs)[1]

    def attempt(settings: Sampling) -> Run:
        return sample(lambda grid: survey(on_grid(posterior, grid), programs, starts), settings, programs, quiet)

    short = replace(settings, warmup=settings.warmup or 60, draws=settings.draws or 250, retries=0).settled(hard=False)
    run = attempt(short)
    return run if _usable(run) else attempt(replace(settings, retries=2).settled(hard=True))


def _usable(run: Run) -> bool:
    return (
        run.solved and run.convergence.max_r_hat <= _REFIT_R_HAT and run.convergence.divergent_share <= _REFIT_DIVERGENT
    )
