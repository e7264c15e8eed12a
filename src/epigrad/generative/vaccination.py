"""From doses a day to the rate at which the susceptible are vaccinated."""

from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit

from epigrad.core.parameters import checked_number
from epigrad.data import japan
from epigrad.data.counts import DAY
from epigrad.errors import InputError
from epigrad.generative import processes
from epigrad.generative.observation import Setting
from epigrad.generative.registry import POSITIVE
from epigrad.generative.timeline import Timeline, dated
from epigrad.models import conventions

VACCINE_LAG = 14 * DAY
Doses: TypeAlias = pd.Series | pd.DataFrame | Literal["japan"]


def vaccination(doses: Doses, population: float | None, setting: Setting) -> processes.Process:
    """The known path of ψ. Each booster is a campaign of its own, and the campaigns' rates add up."""
    if not conventions.is_vaccinating(setting.model):
        raise InputError("doses need a model with a vaccination rate psi, such as network-vaccine.")
    wanes = conventions.WANING in setting.model.declarations()
    people = checked_number("doses_population", population or setting.population, POSITIVE)
    if isinstance(doses, str) and doses == "japan":
        if population is not None:
            raise InputError("Japan's built-in doses are shares of its people. Leave doses_population out.")
        campaigns = [
            people * _daily_share(each, setting.timeline) for each in japan.campaigns()[: None if wanes else 1]
        ]
    elif isinstance(doses, pd.DataFrame) and not doses.empty:
        campaigns = [column for _, column in doses.items()]
    else:
        campaigns = [dated("doses", doses)]
    if len(campaigns) > 1 and not wanes:
        raise InputError("Boosters need a model whose immunity wanes, such as network-waning. Give one dose.")
    return processes.Doses(sum(vaccination_rate(each, people, setting.timeline) for each in campaigns), after=0)


def _daily_share(campaign: japan.Campaign, timeline: Timeline) -> pd.Series:
    dates = pd.date_range(timeline.first - VACCINE_LAG - DAY, timeline.last)
    reached = campaign.coverage * expit(campaign.speed * (dates - pd.Timestamp(campaign.half_way)).days.to_numpy())
    return pd.Series(np.diff(reached), dates[1:])


def vaccination_rate(doses: pd.Series, population: float, timeline: Timeline) -> pd.Series:
    """ψ each day, such that the share of people who gain protection is that vaccinated `VACCINE_LAG` earlier.

    Protection from before the window is already part of r0. Days before the series begins had no doses.
    """
    doses, dates = dated("doses", doses).dropna(), timeline.dates[: timeline.days]
    if doses.empty or (doses < 0).any() or doses.index[-1] + VACCINE_LAG < timeline.last:
        raise InputError(
            f"doses must be counts a day, not below 0, that reach to two weeks before {timeline.last.date()}."
        )
    share = doses.reindex(dates - VACCINE_LAG, fill_value=0.0).to_numpy() / population
    if share.sum() >= 1:
        raise InputError(
            "The window holds more doses than people. Give one dose of a course, such as the second, and for "
            "national doses give doses_population."
        )
    return pd.Series(-np.diff(np.log1p(-np.cumsum(share)), prepend=0.0), dates)
