"""Ranking models by the log probability that each gives to observations that it has not seen."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from epigrad.errors import InputError
from epigrad.messages import COMMAS, SEMICOLONS, Message, joined
from epigrad.results import Json, Result, to_json, warning

#: A candidate is rejected when it trails the best by this many standard errors, and by this much log score too,
#: since the standard error of a small difference is itself unreliable (Sivula et al. 2020).
_STANDARD_ERRORS, _LEAST_DIFFERENCE = 2, 4
#: Above this shape of their tail, importance weights cannot be trusted (Vehtari et al. 2024).
MAX_PARETO_K = 0.7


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


def _arviz() -> Any:
    """Loaded on first use, since it takes most of a second, and a plain fit does not need it."""
    from arviz_stats.base import array_stats

    return array_stats


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' upper tail."""
    # With log_weights=True, arviz-stats 0.8 judges the tail of the logarithms and not that of the weights.
    weights = np.exp(log_weights - log_weights.max())
    return float(_arviz().pareto_khat(weights[None], r_eff=1, tail="right", log_weights=False))


def rank_fits(fits: Sequence[Result] | Mapping[str, Result]) -> Result:
    """Rank fits of the same data by leave-one-out cross-validation, with Pareto-smoothed importance sampling."""
    named = dict(fits) if isinstance(fits, Mapping) else {f"fit {number}": fit for number, fit in enumerate(fits, 1)}
    if len(named) < 2:
        raise InputError("Ranking needs at least two fits.")
    for name, fit in named.items():
        _check_scorable(name, fit)
    (first_name, first), *others = named.items()
    streams = [
        str(name)
        for name in first.groups["log_likelihood"]
        if all(name in fit.groups["log_likelihood"] for _, fit in others)
    ]
    if not streams:
        raise InputError("These fits have no stream in common. Only fits of the same data can be ranked.")
    observed = _observations(first, streams)
    for name, fit in others:
        if not _observations(fit, streams).equals(observed):
            raise InputError(
                f"{name} and {first_name} were fitted to different counts or dates, so they cannot be ranked."
            )
    scored = {name: _leave_one_out(fit, streams) for name, fit in named.items()}
    pointwise = {name: scores for name, (scores, _) in scored.items()}
    unreliable = {name: int((~(shapes <= MAX_PARETO_K)).sum()) for name, (_, shapes) in scored.items()}
    ranking = rank(pointwise)
    ranking["unreliable_points"] = ranking["model"].map(unreliable)
    summary = {
        "kind": "ranking",
        "method": "loo",
        "models": ranking.to_dict("records"),
        "best": ranking["model"][0],
        "streams": streams,
        "warnings": _warnings(named, streams, unreliable, len(observed)),
        "data": first.summary["data"],
    }
    return Result(to_json(summary), {"ranking": ranking, "pointwise": observed[["stream", "date"]].assign(**pointwise)})


def _check_scorable(name: str, fit: Result) -> None:
    if not isinstance(fit, Result) or fit.summary["kind"] != "fit":
        raise InputError(f"{name} is not the fit of one region, and only those can be ranked.")
    if fit.summary["method"] not in ("nuts", "hmc"):
        raise InputError(f"{name} was made by the method {fit.summary['method']}. A score needs a fit by NUTS or HMC.")
    if "log_likelihood" not in fit.groups:
        raise InputError(f"{name} was saved without its log likelihood. Run its study.toml again, and rank that fit.")


def _flat(fit: Result, stream: str) -> tuple[xr.DataArray, np.ndarray]:
    """What a stream observed on the dates that have a log likelihood, and which of its entries are known."""
    date = fit.groups["log_likelihood"][stream].dims[2]
    observed = fit.groups["observed_data"][stream].sel({date: fit.groups["log_likelihood"][date]})
    return observed, np.isfinite(observed.values).ravel()


def _observations(fit: Result, streams: list[str]) -> pd.DataFrame:
    tables = []
    for stream in streams:
        observed, known = _flat(fit, stream)
        dates = np.repeat(observed[observed.dims[0]].values.astype("datetime64[ns]"), observed.size // len(observed))
        tables.append(pd.DataFrame({"stream": stream, "date": dates, "observed": observed.values.ravel()})[known])
    return pd.concat(tables, ignore_index=True)


def _leave_one_out(fit: Result, streams: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's log probability given all the others, and the Pareto k of the weights behind it."""
    by_draw = []
    for stream in streams:
        terms = fit.groups["log_likelihood"][stream].values.astype(float)
        by_draw.append(terms.reshape(terms.shape[0] * terms.shape[1], -1)[:, _flat(fit, stream)[1]])
    terms = np.hstack(by_draw).T
    log_weights, shapes = _arviz().psislw(terms)
    return logsumexp(log_weights + terms, axis=1) - logsumexp(log_weights, axis=1), shapes


def _warnings(fits: Mapping[str, Result], streams: list[str], unreliable: Mapping[str, int], count: int) -> list[Json]:
    found = []
    if failed := [name for name, fit in fits.items() if "not_converged" in {entry["code"] for entry in fit.warnings}]:
        message = Message(
            "Do not use this ranking: {failed} did not converge. Each fit's own warning gives the remedy."
        ).format(failed=joined(failed, COMMAS))
        found.append(warning("not_converged", message))
    each = [
        Message("{number} of {count} in {name}").format(number=number, count=count, name=name)
        for name, number in unreliable.items()
        if number
    ]
    if doubts := joined(each, SEMICOLONS):
        message = Message(
            "Some observations sway a fit so much that their scores are unreliable (Pareto k over {max_pareto_k}): "
            "{doubts}. Such a fit's score is too high; do not trust a narrow lead of it."
        ).format(max_pareto_k=MAX_PARETO_K, doubts=doubts)
        found.append(warning("unreliable_score", message))
    if extra := sorted({str(name) for fit in fits.values() for name in fit.groups["log_likelihood"]} - set(streams)):
        message = Message("Only {streams} are scored, since not every fit has {extra}.").format(
            streams=joined(streams, COMMAS), extra=joined(extra, COMMAS)
        )
        found.append(warning("streams_left_out", message))
    return found
