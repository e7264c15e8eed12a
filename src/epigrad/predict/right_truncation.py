"""Late reports in a forecast: from a reporting delay that the user gives, or from one estimated from vintages."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from epigrad.core.model import Model
from epigrad.data import Counts
from epigrad.data.vintages import Vintages
from epigrad.errors import InputError, option
from epigrad.generative.keywords import Keywords, scale_of_counts
from epigrad.generative.processes import Factor, Process
from epigrad.generative.timeline import Timeline
from epigrad.generative.trend.weeks import RightTruncation
from epigrad.generative.varying import listed
from epigrad.infer.settings import Sampling
from epigrad.predict.arrival import completed
from epigrad.progress import Progress
from epigrad.results import Json

_DRAWS = 1000


@dataclass(frozen=True)
class PendingReports(RightTruncation):
    """Late reports, with what a forecast records of them."""

    summary: Json
    converged: bool = True
    warnings: list[Json] = field(default_factory=list)

    def scaling(self, model: Model | type[Model], keywords: Keywords, counts: Counts) -> Keywords:
        """A compartment model's keywords, with the share reported so far as a known factor on the counts' scale."""
        days = pd.date_range(counts.starts[0], counts.series.index[-1])
        periods = self.arrived.reindex(counts.whole.index, fill_value=1.0)
        target = scale_of_counts(model, keywords)
        given = listed(target, keywords.varying[target]) if target in keywords.varying else []
        arrived = _Arrived(periods.reindex(days, method="bfill"))
        return replace(keywords, varying={**keywords.varying, target: [*given, arrived]})


def checked_delay(delay: Sequence[float]) -> np.ndarray:
    """The shares of `reporting_delay`."""
    try:
        shares = np.asarray(delay, float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if not (shares.ndim == 1 and len(shares) and shares[0] >= 0 and (np.diff([*shares, 1]) >= 0).all() and shares[-1]):
        raise InputError(
            f"{option('reporting_delay')} must be the shares of a count that are in on its own day, a day later, and "
            f"so on. They rise from 0 towards 1, as 0.25, 0.45, 0.6 do, and not as {delay!r:.80}."
        )
    return shares


def late_reports(
    counts: Counts, vintages: Vintages | None, delay: Sequence[float] | None, settings: Sampling, progress: Progress
) -> PendingReports | None:
    """None if there is no sign that the latest counts will grow. A given `delay` overrides the `vintages`."""
    if delay is not None:
        shares = checked_delay(delay)[: len(counts)]
        arrived = pd.Series(shares[::-1], counts.series.index[-len(shares) :])
        arrived = arrived[arrived < 1]
        so_far, rng = counts.series[arrived.index][arrived > 0].dropna(), settings.rng("late")
        odds = (1 / arrived[so_far.index] - 1).to_numpy()
        more = rng.poisson(rng.gamma(so_far.to_numpy() + 0.5, size=(_DRAWS, len(so_far))) * odds)
        draws = pd.DataFrame(so_far.to_numpy() + more, columns=so_far.index)
        return PendingReports(arrived, draws, False, {"estimated": False, "shares": list(shares)})
    found = None if vintages is None else completed(vintages, settings, progress)
    if found is None:
        return None
    draws = found.draws.loc[:, found.draws.columns.isin(counts.series.index)]
    arrived = ((counts.series[draws.columns].fillna(0) + 0.5) / (draws.mean() + 0.5)).clip(upper=1)
    summary = {"estimated": True, "shares": list(found.delay)}
    return PendingReports(arrived, draws, True, summary, found.converged, found.warnings)


class _Arrived(Process):
    shares: pd.Series

    def on(self, timeline: Timeline) -> Process:
        return Factor(np.log(self.shares.reindex(timeline.dates, fill_value=1.0).clip(lower=1e-3).to_numpy()))

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "arrived"}
