"""Whether the model describes how the regions differ from each other."""

import numpy as np
import pandas as pd

from epigrad.generative.regions.counts import RegionalCounts
from epigrad.generative.regions.streams import RegionalStream
from epigrad.messages import CLAUSES, Message, joined
from epigrad.posterior.summary.checks import RARE
from epigrad.results import Json, quantiles, warning

#: With thousands of counts, even a harmless autocorrelation is significant.
_STREAKY = 0.15
_SHIFTS = 500


def of_errors(errors: np.ndarray, rng: np.random.Generator) -> Json:
    """Checks of the standardised prediction errors, which are by week and region, and NaN where not scored.

    `comovement` is the largest eigenvalue of the correlations between regions, over the median of what it is when
    each region's errors are shifted by some weeks at random.
    """
    filled = np.nan_to_num(errors)
    # Each week is scaled to unit variance. Otherwise weeks that are noisy everywhere would look like correlation.
    even = filled / np.sqrt((filled**2).mean(axis=1, keepdims=True) + 1e-12)
    weeks, regions = even.shape
    rows = (np.arange(weeks)[:, None] + rng.integers(weeks, size=(_SHIFTS, 1, regions))) % weeks
    actual, *apart = (_largest_eigenvalue(each) for each in (even, *even[rows, np.arange(regions)]))
    return _in_time(errors) | {
        "comovement": actual / np.median(apart),
        "comovement_p": np.mean(np.array(apart) >= actual),
    }


def of_stream(stream: RegionalStream, mean: np.ndarray, concentration: np.ndarray) -> Json:
    """Checks of a further stream's errors, from each draw's predictions."""
    errors = np.mean((stream.counts - mean) / np.sqrt(mean + mean**2 / concentration), axis=0)
    return _in_time(np.where(stream.scored, errors, np.nan))


def _in_time(errors: np.ndarray) -> Json:
    known, filled = np.isfinite(errors), np.nan_to_num(errors)
    pairs = (known[1:] & known[:-1]).sum()
    lagged = (filled[1:] * filled[:-1]).sum() / max(pairs, 1) / np.mean(filled[known] ** 2)
    return {
        "coverage_90": np.mean(np.abs(errors[known]) < 1.645),
        "residual_autocorrelation": lagged,
        "autocorrelation_sds": lagged * np.sqrt(pairs),
    }


def _is_streaky(checks: Json) -> bool:
    return abs(checks.get("residual_autocorrelation", 0)) > _STREAKY and abs(checks["autocorrelation_sds"]) > 3


def _largest_eigenvalue(errors: np.ndarray) -> float:
    net = errors - errors.mean(axis=1, keepdims=True)
    return np.linalg.norm(net / (np.linalg.norm(net, axis=0) + 1e-12), 2) ** 2


def spread(weeks: RegionalCounts, replicates: np.ndarray) -> tuple[pd.DataFrame, Json]:
    """How closely the regions follow each other: the sd between them of log cases a head, observed and simulated."""
    counts = np.concatenate([weeks.bridged[None], replicates[np.isfinite(replicates).all(axis=(1, 2))]])
    weekly = np.log((counts + 0.5) / weeks.populations).std(axis=2)
    table = pd.DataFrame({"date": weeks.ends, "observed": weekly[0]})
    if len(counts) < len(replicates) / 2:
        return table.assign(simulated_q05=np.nan, simulated_q50=np.nan, simulated_q95=np.nan), {}
    busy = weeks.scored.mean(axis=1) >= np.median(weeks.scored.mean(axis=1))
    totals = np.log((counts.sum(axis=1) + 0.5) / weeks.populations).std(axis=1)
    found: Json = {"simulations_solved": (len(counts) - 1) / len(replicates)}
    for name, each in (("weekly_spread", weekly[:, busy].mean(axis=1)), ("total_spread", totals)):
        below = np.mean(each[1:] < each[0])
        found |= {name: each[0], f"{name}_simulated": np.median(each[1:]), f"{name}_p": 2 * min(below, 1 - below)}
    return table.assign(**quantiles(weekly[1:], "simulated_")), found


def misfit_warnings(checks: Json, survey_errors: np.ndarray) -> list[Json]:
    """`survey_errors` are the surveys' gaps from the fit, and then their shared bias, each in its own sds."""
    reasons = {}
    if checks.get("comovement_p", 1) < RARE:
        reasons["comovement"] = Message("some regions err together, by more than any distances between them explain")
    for name in (name for name, own in checks.items() if isinstance(own, dict) and _is_streaky(own)):
        reasons[name] = Message("one week's errors in {name} foretell the next").format(name=name)
    if _is_streaky(checks):
        reasons["autocorrelation"] = Message(
            "one week's errors foretell the next (autocorrelation {residual_autocorrelation:.2f})"
        ).format(residual_autocorrelation=checks["residual_autocorrelation"])
    spreads = {
        "weekly_spread": Message("weekly counts"),
        "total_spread": Message("totals"),
    }
    for name, what in spreads.items():
        if checks.get(f"{name}_p", 1) < RARE:
            observed, simulated = checks[name], checks[f"{name}_simulated"]
            reasons[name] = Message(
                "the regions' {what} a head differ by {observed:.2f} on a log scale, and in counts simulated from the "
                "fit by {simulated:.2f}"
            ).format(what=what, observed=observed, simulated=simulated)
    if (np.abs(survey_errors) > 3).any():
        reasons["surveys"] = Message("an antibody survey lies far from the share that the fit has ever infected")
    if not reasons:
        return []
    why = joined(reasons.values(), CLAUSES)
    message = Message(
        "The model does not describe these regions well: {why}. So the intervals are too narrow. A covariate for each "
        "region, such as its weather or mobility, may supply what is missing."
    ).format(why=why)
    return [warning("misfit", message, checks=list(reasons))]
