"""One forecast: from a model and the counts so far, to simulated counts of the days to come."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from epigrad._xla.compile import BATCH, Compiler
from epigrad.core.model import Model
from epigrad.core.signals import INFECTIONS
from epigrad.data import Counts
from epigrad.data.counts import DAY, as_day
from epigrad.data.vintages import Vintages
from epigrad.errors import InputError, option
from epigrad.generative import series
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.keywords import Keywords, joint_of, streams_option, usual_parameters
from epigrad.generative.trend.declare import NOISES, foreign
from epigrad.infer.posterior import Posterior
from epigrad.infer.run import Run
from epigrad.infer.settings import Sampling
from epigrad.models import CATALOGUE
from epigrad.models.lookup import name_of
from epigrad.models.trend import Trend
from epigrad.posterior.sampling import density_of, draw
from epigrad.posterior.summary import checks
from epigrad.posterior.summary.paths import implications
from epigrad.posterior.trend_fit import SampledTrend, is_trend
from epigrad.predict.right_truncation import PendingReports, checked_delay, late_reports
from epigrad.progress import Progress
from epigrad.results import Json, quantiles

#: A forecast fits eight weeks. Behaviour may change little in that time, so it takes a wider prior on the drift than a
#: fit does; otherwise its intervals would be too narrow.
LOOKBACK, _DRIFT_SCALE = 56, "HalfNormal(0.5)"
_TREND_LOOKBACK, _SEASONAL_LOOKBACK = 16 * 7, 640 * 7
MAX_HORIZON = 84
#: How many futures a trend's forecast draws for each of a batch of posterior draws.
_FUTURES = 8


@dataclass(frozen=True)
class Outlook:
    """The keywords that only a forecast has. `forecast` explains them."""

    horizon: int = 28
    lookback: int | None = None
    seasonal: bool = False
    reporting_delay: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.horizon, int | np.integer) and 1 <= self.horizon <= MAX_HORIZON):
            raise InputError(
                f"{option('horizon')} must be a whole number of days from 1 to {MAX_HORIZON}, not {self.horizon!r}."
            )
        if not (self.lookback is None or (isinstance(self.lookback, int | np.integer) and self.lookback >= 28)):
            raise InputError(
                f"{option('lookback')} must be a whole number of days, at least 28, not {self.lookback!r}."
            )
        if self.reporting_delay is not None:
            checked_delay(self.reporting_delay)


@dataclass(frozen=True)
class Predictive:
    """One forecast's simulated counts.

    `counts` are those that were fitted. `paths` has a row for each draw, and a column for each day after them. `recent`
    has the same rows, and a column for each recent date whose count is incomplete or was treated as missing. `summary`
    holds the keys `model`, `settings` and `checks`.
    """

    counts: Counts
    paths: np.ndarray
    recent: pd.DataFrame
    converged: bool
    warnings: list[Json]
    summary: Json


def needs_compartments(keywords: Keywords) -> bool:
    """Whether the keywords ask for something that the trend model does not have."""
    parameters = {name for kind in CATALOGUE.values() for name in kind.declarations()}
    own = {*Trend.declarations(), *NOISES}
    return bool(
        foreign(keywords)
        or keywords.observe != INFECTIONS
        or set(keywords.priors) & (parameters | usual_parameters()) - own
    )


def predict(
    model: Model | Trend | type[Model | Trend],
    cases: series.Read | Vintages,
    keywords: Keywords,
    settings: Sampling,
    outlook: Outlook,
    compiler: Compiler,
    progress: Progress,
) -> Predictive:
    """Fit the latest of the `cases`, and run on from there."""
    vintages, cases = (cases, cases.latest) if isinstance(cases, Vintages) else (None, cases)
    if series.total(cases).kind == "stock":
        raise InputError(
            f"A forecast is of weekly totals, which a stock does not have. Give the stock in {streams_option()}."
        )
    late = late_reports(series.total(cases, complete=True), vintages, outlook.reporting_delay, settings, progress)
    by_model = _by_trend if is_trend(model) else _by_compartments
    ahead = by_model(cast(Any, model), cases, keywords, settings, outlook, late, compiler, progress)
    used = {**ahead.summary["settings"], "seasonal": outlook.seasonal}
    summary = {**ahead.summary, "settings": used, "reporting_delay": late and late.summary}
    if late is None:
        return replace(ahead, summary=summary)
    # Pair the draws by rank, so that a forecast that starts high goes with a high nowcast.
    nowcasts = late.draws.iloc[np.resize(np.arange(len(late.draws)), len(ahead.paths))]
    ranks = ahead.paths[:, :7].sum(axis=1).argsort().argsort()
    nowcasts = nowcasts.iloc[nowcasts.sum(axis=1).to_numpy().argsort()[ranks]].reset_index(drop=True)
    recent = ahead.recent.drop(columns=nowcasts.columns, errors="ignore").join(nowcasts).sort_index(axis=1)
    warnings = [*late.warnings, *ahead.warnings]
    return Predictive(ahead.counts, ahead.paths, recent, ahead.converged and late.converged, warnings, summary)


def _by_trend(
    model: Trend | type[Trend],
    cases: series.Read,
    keywords: Keywords,
    settings: Sampling,
    outlook: Outlook,
    late: PendingReports | None,
    compiler: Compiler,
    progress: Progress,
) -> Predictive:
    lookback = outlook.lookback or (_SEASONAL_LOOKBACK if outlook.seasonal else _TREND_LOOKBACK)
    published = recent(series.total(cases, complete=True), lookback)
    sampled = SampledTrend.of(model, published, keywords, settings, compiler, progress, outlook.seasonal, late)
    joint, weeks = sampled.joint, sampled.joint.weeks
    values = {name: np.repeat(each, _FUTURES, axis=0) for name, each in sampled.run.thinned(BATCH).items()}
    draws, last = PosteriorDraws(values, np.arange(BATCH * _FUTURES), settings.seed), weeks.ends[-1]
    days = joint.simulate(draws, last + outlook.horizon * DAY).counts(joint.stream, last - 6 * DAY)
    days = days[np.isfinite(days).all(axis=1)]
    aside = np.isnan(weeks.days[-1])
    set_aside = pd.DataFrame(days[:, :7][:, aside], columns=pd.date_range(end=weeks.ends[-1], periods=7)[aside])
    if published.interval_days > 1:
        periods = published.series.index[published.series.index.searchsorted(set_aside.columns)]
        set_aside = set_aside.T.groupby(periods).sum().T
    parameters = {name: {**quantiles(each), "prior": prior} for name, (each, prior) in sampled.listed.items()}
    summary = {"model": {"name": name_of(type(joint.model)), "parameters": parameters}, **sampled.summary}
    summary["settings"] |= {"lookback": lookback}
    return Predictive(sampled.counts, days[:, 7:], set_aside, sampled.run.ok, sampled.warnings, summary)


def _by_compartments(
    model: Model | type[Model],
    cases: series.Read,
    keywords: Keywords,
    settings: Sampling,
    outlook: Outlook,
    late: PendingReports | None,
    compiler: Compiler,
    progress: Progress,
) -> Predictive:
    if outlook.seasonal:
        raise InputError(
            f"{option('seasonal')} is for the trend model. For a model with compartments, let transmission vary by a "
            f"cycle and raise {option('lookback')}."
        )
    lookback = outlook.lookback or LOOKBACK
    keywords = forecast_keywords(model, keywords, cases)
    latest = series.cut(cases, lambda counts: recent(counts, lookback))
    counts = series.total(series.as_meant(latest), complete=True)
    keywords = moved_start(keywords, cases, latest)
    scaled = keywords if late is None else late.scaling(model, keywords, counts)
    joint = joint_of(model, latest, scaled, compiler, horizon=outlook.horizon)
    paths, run, found = simulate_predictive(joint, settings, compiler, progress)
    summary = {
        "model": {"name": name_of(type(joint.density.epidemic.model))},
        "settings": {**asdict(run.settings), **keywords.describe(), "lookback": lookback},
        "checks": run.checks(),
    }
    return Predictive(counts, paths, pd.DataFrame(index=range(len(paths))), run.ok, found, summary)


def forecast_keywords(model: Model | type[Model], keywords: Keywords, cases: series.Read) -> Keywords:
    """The keywords with a forecast's defaults filled in: drift is on, and has a wider prior."""
    if keywords.drift or (keywords.drift is None and not keywords.has_own_walk):
        keywords = replace(keywords, drift=True, priors={"drift_scale": _DRIFT_SCALE, **keywords.priors})
    return keywords.plain_unless_asked().settled(model, cases)


def moved_start(keywords: Keywords, cases: series.Read, latest: series.Read) -> Keywords:
    """Move `start` forward with the lookback window, so that it stays as many days before the first fitted count."""
    if keywords.start is None:
        return keywords
    cut_off = series.total(latest).starts[0] - series.total(cases).starts[0]
    return replace(keywords, start=as_day(keywords.start, option("start")) + cut_off)


def recent(counts: Counts, lookback: int) -> Counts:
    """The last `lookback` days."""
    return counts.between(max(counts.starts[0], counts.series.index[-1] - (lookback - 1) * DAY), None)


def simulate_predictive(
    joint: CompartmentalJoint, settings: Sampling, compiler: Compiler, progress: Progress
) -> tuple[np.ndarray, Run[Posterior], list[Json]]:
    """The first stream's simulated daily counts after the window, by draw; the run behind them; and its warnings."""
    run, prior = draw(joint, settings, compiler, progress)
    density, rng, found = density_of(run), settings.rng("forecast"), checks.convergence_warnings(run)
    stream = joint.streams[joint.first]
    if settings.method != "prior":
        seen = compiler.bind(implications, density)(run.thinned(BATCH))[0][joint.first].at(stream.rows)
        fit_checks = checks.predictive_checks(stream.values, seen.mean, seen.simulated(stream.observation, rng))
        found += checks.misfit_warnings(joint, joint.first, fit_checks)
        found += checks.reporting_warnings(density.reporting, run, prior, np.zeros(0))
    last = joint.timeline.last
    draws = PosteriorDraws(run.thinned(4 * BATCH), np.arange(4 * BATCH), settings.seed)
    paths = joint.simulate(draws, last + joint.timeline.horizon * DAY).counts(joint.first, last + DAY)
    return paths[np.isfinite(paths).all(axis=1)], run, found
