"""One forecast of a backtest, with the baselines beside it. This is all that a worker does."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from epigrad.core.model import Model
from epigrad.data.hubs import LEVELS
from epigrad.errors import InputError, SolveError
from epigrad.generative import series
from epigrad.generative.keywords import Keywords
from epigrad.infer.settings import Sampling
from epigrad.models.trend import Trend
from epigrad.posterior.sampling import Clock
from epigrad.predict.backtesting.origins import WEEK, known_on, weekly_totals
from epigrad.predict.forecast import weekly
from epigrad.predict.given import Cases, latest
from epigrad.predict.predictive import Outlook, predict, recent
from epigrad.progress import quiet
from epigrad.results import Json, to_json

BASELINES = ("last_week", "last_growth")
#: How many past weeks the baselines estimate their spread from.
_HISTORY = 8
#: One odd week gives a baseline an absurd upper tail, which would flatter any model. Where no population bounds it, it
#: is cut at this many times the highest of those weeks.
_MOST_RISE = 10


@dataclass(frozen=True)
class Made:
    """Each method's quantiles by week ahead; or else the `reason` why there are none.

    `status` is "converged", "not_converged", "refused" for counts that cannot be fitted, or "failed" for any fault.
    """

    status: str
    quantiles: dict[str, list[list[float]]] = field(default_factory=dict)
    settings: Json = field(default_factory=dict)
    #: The date of the earliest count that the model or a baseline read, as ISO text.
    since: str = ""
    reason: str = ""
    seconds: float = 0.0
    compile_seconds: float = 0.0
    reused: bool = False


@dataclass(frozen=True, eq=False)
class Forecaster:
    """What every forecast of a backtest has in common."""

    model: Model | Trend | type[Model | Trend]
    keywords: Keywords
    settings: Sampling
    outlook: Outlook

    def __call__(self, known: Cases, reference: pd.Timestamp) -> Made:
        """Forecast the weeks after `reference`, which the `known` counts may stop short of."""
        with Clock() as clock:
            try:
                made = self._forecast(known, reference, clock)
            except (InputError, SolveError) as error:
                made = Made("refused", reason=str(error))
            except Exception as error:  # A fault in one forecast, even in the user's model, must stop no other.
                made = Made("failed", reason=f"{type(error).__name__}: {error}")
            return replace(made, seconds=clock.working(), compile_seconds=clock.compiler.seconds)

    def _forecast(self, known: Cases, reference: pd.Timestamp, clock: Clock) -> Made:
        counts, weeks = latest(known), self.outlook.horizon // 7
        last = series.total(counts).series.index[-1]
        gap = (reference - last).days
        if gap > 28:
            raise InputError(f"The counts end on {last.date()}, more than four weeks before {reference.date()}.")
        outlook = replace(self.outlook, horizon=self.outlook.horizon + gap)
        keywords = known_on(self.keywords, reference)
        ahead = predict(self.model, known, keywords, self.settings, outlook, clock.compiler, quiet)
        ours = np.quantile(weekly(ahead.paths[:, gap:]), LEVELS, axis=0).T
        so_far = series.as_meant(series.cut(counts, lambda each: recent(each, 70)), keep_last=True)
        history = weekly_totals(series.total(so_far, complete=True), reference - WEEK * np.arange(_HISTORY, -1, -1))
        simple = baselines(history, weeks)
        if series.total(counts).population is None:
            most = _MOST_RISE * (np.nanmax(history, initial=0) + 10)
            simple = {name: np.minimum(levels, most) for name, levels in simple.items()}
        quantiles = {"model": ours, **simple}
        settings = to_json(ahead.summary["settings"])
        status = "converged" if ahead.converged else "not_converged"
        since = min(ahead.counts.starts[0], series.total(so_far).starts[0]).date().isoformat()
        return Made(status, {method: levels.tolist() for method, levels in quantiles.items()}, settings, since)


def baselines(history: np.ndarray, weeks: int) -> dict[str, np.ndarray]:
    """Each baseline's quantiles, by week ahead.

    `last_week` is a random walk in log cases, and `last_growth` one in their growth. Each takes its spread from its own
    recent errors. They start from the last week whose total is known, and a baseline is left out if the weeks that it
    needs are missing.
    """
    logs = np.log1p(np.where(history >= 0, history, np.nan))
    late = int(np.isfinite(logs[::-1]).argmax())
    logs, ahead = np.append(np.nan, logs[: len(logs) - late]), np.arange(1, late + weeks + 1)
    walks = {
        "last_week": (logs[-1] + 0 * ahead, np.diff(logs), ahead),
        "last_growth": (logs[-1] + (logs[-1] - logs[-2]) * ahead, np.diff(logs, 2), np.cumsum(ahead**2)),
    }
    found = {}
    for name, (median, errors, variance) in walks.items():
        errors = errors[np.isfinite(errors)]
        spread = np.sqrt(variance * np.mean(errors**2)) if len(errors) else 0 * variance
        if np.isfinite(median).all():
            found[name] = np.maximum(np.expm1(median[:, None] + np.outer(spread, ndtri(LEVELS))), 0)[late:]
    return found
