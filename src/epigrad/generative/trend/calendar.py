"""What the calendar does to reports. Unlike a covariate, it is known for the weeks to come."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epigrad.data import japan
from epigrad.generative.processes import Linear, Process
from epigrad.generative.registry import ParameterSpec
from epigrad.generative.timeline import Timeline
from epigrad.results import Json

#: The first days of the stretches of seven about New Year, counted from 1 January.
_STRETCHES = {"22 December": -10, "29 December": -3, "5 January": 4, "12 January": 11}


class YearEnd(Process):
    """`year_end` is the log of the factor in each of four weeks about New Year, when schools and clinics close."""

    def parameters(self, timeline: Timeline) -> Mapping[str, ParameterSpec]:
        return {"year_end": ParameterSpec("Normal(0, 0.4)", length=len(_STRETCHES), axis=("from", list(_STRETCHES)))}

    def on(self, timeline: Timeline) -> Process:
        dates = timeline.dates
        since = np.where(dates.month == 12, dates.day - 32, dates.day_of_year - 1)[:, None] - [*_STRETCHES.values()]
        return Linear({"year_end": 1.0 * ((since >= 0) & (since < 7))})

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "year_end"}


class DaysOff(Process):
    """`days_off` is the change in the log count for a whole week of Japan's days off. Sundays are off anyway."""

    def parameters(self, timeline: Timeline) -> Mapping[str, str]:
        return {"days_off": "Normal(-0.4, 0.3)"}

    def on(self, timeline: Timeline) -> Process:
        dates = timeline.dates
        off = dates.isin(pd.DatetimeIndex(japan.days_off(dates[0].date(), dates[-1].date())))
        return Linear({"days_off": 1.0 * (off & (dates.day_of_week < 6))})

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "days_off"}
