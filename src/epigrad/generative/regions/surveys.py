"""Antibody surveys of one region or of all, which count the ever infected and so fix how many are reported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.data import Survey, japan
from epigrad.data.counts import DAY
from epigrad.errors import InputError, option
from epigrad.generative.regions.counts import RegionalCounts
from epigrad.generative.regions.filter import Course
from epigrad.generative.state_space import WEEK
from epigrad.generative.surveys import ANTIBODY_LAG, sampling_variance, seen_until

#: Counts bridge at most this long a gap from the window's end to a survey.
_REACH = 45 * DAY


class Surveys(eqx.Module):
    """Surveys as arrays, with a row for each.

    `regions` weights the regions that it covers by population, and `weeks` interpolates between the ends of weeks to
    its date. `later` are the counts per person that it sees after the window, and `earlier` those of each region before
    it.
    """

    observed: Vector
    sd: Vector
    regions: Matrix
    weeks: Matrix
    later: Matrix
    earlier: Vector

    def expected(self, course: Course, reporting: Matrix, bias: Array) -> Vector:
        """Those infected before the window are as likely as others to be infected in it."""
        ever, infections = course.ever_infected, course.infections
        first_time = (ever[-1] - ever[-2]) / (infections[-1] - infections[-2])
        within = self.weeks @ ever + first_time * self.later / reporting[-1]
        never = (1 - within) * (1 - self.earlier / reporting[0])
        return jnp.exp(bias) * (self.regions * (1 - never)).sum(axis=1)

    def log_likelihood(self, course: Course, reporting: Matrix, bias: Array) -> Vector:
        return norm.logpdf(self.observed, self.expected(course, reporting, bias), self.sd)


@dataclass(frozen=True)
class Placed:
    """A survey, and the region that it is of; None for all of them."""

    survey: Survey
    region: str | None


def placed(common: Sequence[Survey], own: Mapping[str, Sequence[Survey]], weeks: RegionalCounts) -> list[Placed]:
    """A survey that names no region is of the one that it was given for, or else of all."""
    found = [Placed(survey, region) for region, surveys in own.items() for survey in surveys]
    nation, *prefectures = (region.name for region in japan.regions())
    for survey in common:
        if survey.region in weeks.regions:
            found.append(Placed(survey, survey.region))
        elif survey.region is None or (survey.region == nation and set(prefectures) == set(weeks.regions)):
            found.append(Placed(survey, None))
        else:
            raise InputError(
                f"The survey of {survey.first} is of {survey.region}, which is neither one of these regions nor all of "
                f"them. Leave it out of {option('surveys')}."
            )
    for each in found:
        if not weeks.timeline.first - ANTIBODY_LAG <= seen_until(each.survey) <= weeks.timeline.last + _REACH:
            raise InputError(
                f"The survey of {each.survey.first} counts infections up to {seen_until(each.survey).date()}, too far "
                f"from the window, {weeks.timeline}. Leave it out, or move the window."
            )
    return found


def lay_out(surveys: Sequence[Placed], weeks: RegionalCounts, margin: float, delay: float) -> Surveys:
    """The surveys as arrays. Beside the bias that all share, each has its own relative error, of half the `margin`.

    The infections that a survey sees are reported `delay` days later.
    """
    observed = np.array([each.survey.share for each in surveys], float)
    sd = np.sqrt(np.array([sampling_variance(each.survey) for each in surveys]) + (margin / 2 * observed) ** 2)
    people = np.array([weeks.populations * [each.region in (None, name) for name in weeks.names] for each in surveys])
    days: list[pd.Timestamp] = [seen_until(each.survey) + round(delay) * DAY for each in surveys]
    ends = np.minimum([((day - weeks.timeline.first).days + 1) / WEEK for day in days], len(weeks.ends))
    weights = np.maximum(0, 1 - np.abs(ends[:, None] - np.arange(1, len(weeks.ends) + 1)))
    later = np.array([weeks.counted(day, weeks.timeline.last + DAY) for day in days])
    earlier = weeks.counted(weeks.timeline.first - DAY)
    return Surveys(observed, sd, people / people.sum(axis=1, keepdims=True), weights, later, earlier)
