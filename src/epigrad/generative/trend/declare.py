"""From a trend model, weekly totals and a forecast's keywords to the joint model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from epigrad.core.parameters import Unset
from epigrad.core.priors import Prior
from epigrad.core.signals import INFECTIONS
from epigrad.data.counts import DAY
from epigrad.errors import InputError, option
from epigrad.generative.keywords import DEATHS, Keywords
from epigrad.generative.processes import Changes, Cycle, Known, Process, Regression
from epigrad.generative.registry import POSITIVE, ParameterSpec, Registry
from epigrad.generative.timeline import Timeline
from epigrad.generative.trend.calendar import DaysOff, YearEnd
from epigrad.generative.trend.density import REPORTING, TrendDensity
from epigrad.generative.trend.joint import TrendJoint
from epigrad.generative.trend.weeks import WeeklyCounts
from epigrad.generative.varying import TRANSMISSION, Varying, listed, term_of
from epigrad.models.trend import Trend

#: The keywords that the trend model uses; and those that it can ignore, since they only qualify one that it refuses.
_UNDERSTOOD = ("population", "priors", "observe", "varying", "changes", "covariates", "holidays")
_DEPENDENT = ("death_delay", "survey_margin", "survey_rise", "doses_population")
#: The observation noise: the sd of a week's log count, the extra sd of an outlier, and the sd of a week's tilt (the
#: growth seen within the week; see `WeeklyCounts.tilts`).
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


def declare(model: Trend | type[Trend], weeks: WeeklyCounts, keywords: Keywords, seasonal: bool) -> TrendJoint:
    """Build the joint model. Its timeline has room for any forecast's horizon."""
    if names := foreign(keywords):
        raise InputError(
            f"{option(names[0])} needs a model with compartments, such as network. The trend model follows the "
            f"counts alone: leave that out, or change {option('model')}."
        )
    dates = pd.date_range(weeks.ends[0] - 6 * DAY, periods=7 * (weeks.padded_length + _MOST_WEEKS_AHEAD))
    timeline = Timeline(dates, 7 * len(weeks.ends), 7 * _MOST_WEEKS_AHEAD)
    registry = Registry({**(_seasonal_priors(model) if seasonal else {}), **keywords.priors})
    numbers = registry.add_model(model)
    for name, prior in NOISES.items():
        # Weekly counts have no shape, but a study's priors may serve files of both kinds.
        unused = name == "shape_noise" and not weeks.shaped.any()
        if not unused or name in registry.given:
            registry.add(name, ParameterSpec(prior, POSITIVE), "the counts")
    processes, varying = _processes(keywords, seasonal), {}
    for target, own in processes.items():
        terms = tuple(term_of(target, each, timeline, registry) for each in own)
        varying[target] = Varying(terms, None, np.ones(()), target, "log")
    registry.check_all_used()
    parameters = tuple(sorted(registry.fitted.values(), key=lambda each: each.traits.scale is not None))
    density = TrendDensity.of((parameters, registry.held, numbers, varying, timeline.t), weeks)
    stream = "cases" if keywords.observe == INFECTIONS else keywords.observe
    return TrendJoint(density, timeline, processes, weeks, stream, axes=registry.axes)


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
    return {target: own for target, own in found.items() if own}
