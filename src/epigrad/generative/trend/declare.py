"""From a trend model, weekly totals and a forecast's keywords to the density that is sampled."""

import math
from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from epigrad.core.parameters import Unset
from epigrad.core.priors import Prior
from epigrad.core.signals import INFECTIONS
from epigrad.data.counts import DAY
from epigrad.errors import InputError, option
from epigrad.generative.keywords import DEATHS, Keywords
from epigrad.generative.processes import Changes, Cycle, Known, Process, Regression
from epigrad.generative.registry import POSITIVE, Registry, Wanted
from epigrad.generative.timeline import Timeline
from epigrad.generative.trend.calendar import DaysOff, YearEnd
from epigrad.generative.trend.density import Seen, TrendDensity
from epigrad.generative.trend.weeks import Weeks
from epigrad.generative.varying import TRANSMISSION, listed, term_of
from epigrad.models.trend import Trend

REPORTING = "reporting"
#: The keywords that the trend model uses; and those that it can ignore, since they only qualify one that it refuses.
_UNDERSTOOD = ("population", "priors", "observe", "varying", "changes", "covariates", "holidays")
_DEPENDENT = ("death_delay", "survey_margin", "survey_rise", "doses_population")
#: The observation noise: the sd of a week's log count, the extra sd of an outlier, and the sd of a week's tilt (the
#: growth seen within the week; see `Weeks.tilts`).
NOISES: dict[str, Prior] = {
    "noise": "LogNormal(log(0.04), 1)",
    "stray_noise": 0.75,
    "shape_noise": "LogNormal(log(0.28), 1)",
}
_YEARLY = Cycle(harmonics=3, coefficient="Normal(0, 0.2)")
_MOST_WEEKS_AHEAD = 12


def foreign(keywords: Keywords) -> list[str]:
    """The names of those keywords in use that only a model with compartments understands."""
    defaults, keywords = Keywords(), replace(keywords, full=keywords.full or None, delay=keywords.reporting_lag)
    names = [
        name
        for name, value in vars(keywords).items()
        if name not in (*_UNDERSTOOD, *_DEPENDENT) and _differs(value, getattr(defaults, name))
    ]
    # Any other signal may be a stock, whose weekly totals mean nothing.
    names += ["observe"] * (keywords.observe not in (INFECTIONS, DEATHS))
    for target, processes in keywords.varying.items():
        if target not in (TRANSMISSION, REPORTING) or any(isinstance(p, Known) for p in listed(target, processes)):
            names.append("varying")
    return names


def _differs(value: object, default: object) -> bool:
    if default is None:
        return value is not None
    return len(value) > 0 if isinstance(value, Mapping | list | tuple) else value != default


def declare(model: Trend | type[Trend], weeks: Weeks, keywords: Keywords, seasonal: bool) -> TrendDensity:
    """The density to sample. Windows of similar length are padded to one shape, and so share compiled programs."""
    if names := foreign(keywords):
        raise InputError(
            f"{option(names[0])} needs a model with compartments, such as network. The trend model follows the "
            f"counts alone: leave that out, or change {option('model')}."
        )
    count = len(weeks.ends)
    step = 16 if count <= 64 else 64
    length, first = step * math.ceil(count / step), weeks.ends[0] - 6 * DAY
    dates = pd.date_range(first, periods=7 * (length + _MOST_WEEKS_AHEAD))
    timeline = Timeline(dates, 7 * count, 7 * _MOST_WEEKS_AHEAD)
    registry = Registry({**(_seasonal_priors(model) if seasonal else {}), **keywords.priors})
    numbers = registry.add_model(model)
    seen = _seen(weeks, length)
    for name, prior in NOISES.items():
        # Weekly counts have no shape, but a study's priors may serve files of both kinds.
        unused = name == "shape_noise" and seen.tilt is None
        if not unused or name in registry.given:
            registry.add(name, Wanted(prior, POSITIVE), "the counts")
    transmission, reporting = (
        tuple(term_of(target, process, timeline, registry) for process in processes)
        for target, processes in _processes(keywords, seasonal).items()
    )
    registry.check_all_used()
    levels = (weeks.totals / np.maximum(weeks.share, 1e-9))[np.isfinite(weeks.totals)]
    first_level = np.log(levels[0] + 0.5)
    return TrendDensity(
        numbers,
        tuple(sorted(registry.fitted.values(), key=lambda each: each.traits.scale is not None)),
        registry.held,
        transmission,
        reporting,
        seen,
        timeline.t,
        np.asarray(first_level),
        np.asarray(np.log(levels.max() + 10)),
        _states(numbers, first_level),
    )


def unseen(density: TrendDensity) -> TrendDensity:
    """The same model with no count known, for what the priors alone expect."""
    return replace(density, seen=density.seen._replace(known=0 * density.seen.known, tilt=None))


def _states(model: Trend, first_level: float) -> tuple[str, ...]:
    names = list(jax.eval_shape(model.start, first_level, first_level))
    if not {"level", "growth"} <= set(names):
        raise InputError(f"The start of {type(model).__name__} must give the states level and growth.")
    return ("level", "growth", *(name for name in names if name not in ("level", "growth")))


def _seasonal_priors(model: Trend | type[Trend]) -> dict[str, Prior]:
    """The model's seasonal priors, for each parameter that the user did not set."""
    return {
        name: prior
        for name, prior in model.seasonal.items()
        if isinstance(model, type) or isinstance(getattr(model, name), Unset)
    }


def _processes(keywords: Keywords, seasonal: bool) -> dict[str, list[Process]]:
    found = {
        target: listed(target, keywords.varying[target]) if target in keywords.varying else []
        for target in (TRANSMISSION, REPORTING)
    }
    own_cycle = any(isinstance(process, Cycle) for process in found[TRANSMISSION])
    found[TRANSMISSION] += [_YEARLY] * (seasonal and not own_cycle)
    found[TRANSMISSION] += [Regression(keywords.covariates)] if keywords.covariates else []
    found[TRANSMISSION] += [] if keywords.changes is None else [Changes(keywords.changes)]
    found[REPORTING] += [YearEnd()] * seasonal + [DaysOff()] * bool(keywords.holidays)
    return found


def _seen(weeks: Weeks, length: int) -> Seen:
    def padded(values: np.ndarray, blank: float = 0.0) -> np.ndarray:
        return np.pad(np.nan_to_num(values, nan=blank), (0, length - len(values)), constant_values=blank)

    known = np.isfinite(weeks.totals)
    tilt, variance = weeks.tilts()
    return Seen(
        np.arange(length) < len(known),
        padded(1.0 * known),
        padded(weeks.totals),
        padded(np.log(np.where(known, weeks.share, 1))),
        padded(weeks.doubt),
        (padded(1.0 * np.isfinite(tilt)), padded(tilt), padded(variance, 1.0)) if weeks.shaped.any() else None,
    )
