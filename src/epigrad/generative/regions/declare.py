"""From a fit's keywords to the joint model of regions together. All input is checked here."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Matrix
from epigrad.core.model import Model
from epigrad.core.parameters import Declaration, Unset
from epigrad.core.priors import Prior
from epigrad.data.counts import DAY
from epigrad.errors import InputError, option
from epigrad.generative import observation
from epigrad.generative.declare import checked_model
from epigrad.generative.keywords import Keywords, processes_of
from epigrad.generative.regions.counts import ENOUGH, MIN_WEEKS, RegionalCounts
from epigrad.generative.regions.density import REPORTING, RegionalDensity
from epigrad.generative.regions.exact import MOST_COUNTS
from epigrad.generative.regions.joint import RegionalJoint
from epigrad.generative.regions.kinds import Kinds
from epigrad.generative.regions.surveys import Placed, lay_out, placed
from epigrad.generative.regions.transition import COUPLING, LONGEST_LAG
from epigrad.generative.registry import POSITIVE, SHARE, ParameterSpec, Registry
from epigrad.generative.state_space import WEEK
from epigrad.generative.surveys import SurveyStream
from epigrad.generative.timeline import is_measure, last_change
from epigrad.generative.varying import declare_varying
from epigrad.infer.parameter import Traits
from epigrad.models import Network, conventions

#: The keywords that may differ between regions.
_REGIONAL = ("covariates", "surveys")
#: Drift is always part of this model, and the shared path takes up holidays, so `full` asks for nothing more.
_TAKEN = (*_REGIONAL, "priors", "varying", "variants", "doses", "doses_population", "survey_margin", "full", "drift")
_NOISE, _SD = Traits(nuisance=True), Declaration(low=0)
#: This prior of cv2 puts two fifths of its mass on nearly homogeneous populations. The usual prior's long tail would
#: let a cv2 of 10 that fades within weeks be mistaken for people's caution.
_HETEROGENEITY = "Gamma(0.3, 0.4)"
_WANTED = {
    REPORTING: ParameterSpec("Beta(3, 9)", SHARE),
    "reporting_spread": ParameterSpec("LogNormal(log(0.3), 0.4)", _SD, _NOISE),
    "coupling": ParameterSpec("Beta(1, 9)", COUPLING),
    "caution": ParameterSpec("Normal(0, 0.3)"),
    "caution_days": ParameterSpec("LogNormal(log(9), 0.4)", POSITIVE, _NOISE),
    # Fitted, it mimics fading protection so well that the chains mix slowly. So it is held unless it is given a prior.
    "caution_lag": ParameterSpec(0.0, Declaration(low=0, high=LONGEST_LAG), _NOISE),
    "caution_bend": ParameterSpec("LogNormal(0, 1.5)", POSITIVE, _NOISE),
    "shared_scale": ParameterSpec("LogNormal(log(0.15), 0.7)", POSITIVE, _NOISE),
    "local_level_scale": ParameterSpec("LogNormal(log(0.05), 0.7)", _SD, _NOISE),
    "local_drift_scale": ParameterSpec("LogNormal(log(0.1), 0.7)", POSITIVE, _NOISE),
    "local_drift_days": ParameterSpec("LogNormal(log(21), 0.7)", POSITIVE, _NOISE),
    "clustering": ParameterSpec("LogNormal(0, 0.7)", _SD, _NOISE),
    "local_reporting_scale": ParameterSpec("LogNormal(log(0.05), 0.7)", _SD, _NOISE),
    "local_reporting_days": ParameterSpec("LogNormal(log(60), 0.7)", POSITIVE, _NOISE),
    "weekly_dispersion": ParameterSpec("LogNormal(log(0.04), 0.7)", POSITIVE, _NOISE),
}


@dataclass(frozen=True)
class Declared:
    """The joint model, with what a summary needs to label it."""

    joint: RegionalJoint
    weeks: RegionalCounts
    surveys: list[Placed]
    #: The priors that the user gave.
    priors: Mapping[str, Prior]


def declare(
    model: Model | type[Model],
    weeks: RegionalCounts,
    keywords: Keywords,
    regional: Mapping[str, Mapping[str, Any]],
    compiler: Compiler,
    exact: bool = False,
) -> Declared:
    """Build the joint model. `regional` holds each region's own keywords."""
    _refuse_others(keywords, regional)
    if not exact and weeks.scored.sum(axis=0).mean() < MIN_WEEKS / 2:
        raise InputError(
            f"These counts are too small for the filter, which scores a week only after one with {ENOUGH} cases. Join "
            'regions, or fit a few of them with together = "exact".'
        )
    if exact and weeks.counts.size > MOST_COUNTS:
        raise InputError(
            f"The exact model samples every region's every week, and takes at most {MOST_COUNTS:,} of them; these are "
            f"{weeks.counts.size:,}. Choose fewer regions or weeks, or use the filter: {option('together', True)}."
        )
    registry, timeline = Registry(_with_heterogeneity(model, keywords.priors)), weeks.timeline
    model = checked_model(model, registry, compiler)
    for name, wanted in _WANTED.items():
        registry.add(name, wanted, "the regions together")
    deviations = ParameterSpec("Normal(0, 1)", traits=Traits(listed=False, start="zero"), length=len(weeks.names))
    registry.add("reporting_deviation", replace(deviations, axis=("region", weeks.names)), "the regions together")

    covariates = _covariates(keywords, regional, weeks)
    for name, columns in covariates.items():
        registry.add(name, f"Normal(0, {0.5 / np.ptp(columns)})", "the covariates")
    own_surveys = {name: SurveyStream(own["surveys"]).surveys for name, own in regional.items() if own.get("surveys")}
    if surveys := placed(keywords.surveys, own_surveys, weeks):
        bias = f"Normal(0, {keywords.survey_margin})" if keywords.survey_margin else 0.0
        registry.add("survey_bias", ParameterSpec(bias, traits=_NOISE), "the surveys")

    whole = observation.Setting(model, weeks.populations.sum(), timeline, registry)
    processes, varying = processes_of(replace(keywords, drift=False, covariates={}), whole), {}
    for target, each in processes.items():
        varying[target], model = declare_varying(target, each, model, [REPORTING], timeline, registry)
    # The first counts set the seeds.
    registry.fitted.pop(conventions.SEED, None)
    model = registry.without_idle(model, varying)
    registry.check_all_used()

    inputs = [target for target in varying if target in {*model.inputs, *model.declarations()}]
    density = RegionalDensity(
        tuple(registry.fitted.values()),
        registry.held,
        model,
        varying,
        timeline.t,
        covariates,
        weeks.bridged,
        np.isfinite(weeks.counts),
        weeks.scored,
        weeks.populations,
        np.median(np.nanmax(weeks.counts, axis=0) / (WEEK * weeks.populations)),
        np.asarray(conventions.removal_rate(model)),
        Kinds.of(model, inputs, timeline.days, compiler),
        lay_out(surveys, weeks, keywords.survey_margin) if surveys else None,
        exact,
    )
    joint = RegionalJoint(density, timeline, processes, tuple(weeks.names), axes=registry.axes)
    return Declared(joint, weeks, surveys, keywords.priors)


def _with_heterogeneity(model: Model | type[Model], priors: Mapping[str, Prior]) -> Mapping[str, Prior]:
    """The priors, with `_HETEROGENEITY` for `cv2` if the model would otherwise use the catalogue's default."""
    name, kind = conventions.HETEROGENEITY, model if isinstance(model, type) else type(model)
    declared = kind.declarations().get(name) if issubclass(kind, Model) else None
    usual = declared is not None and declared.prior == Network.declarations()[name].prior
    return (
        {name: _HETEROGENEITY, **priors}
        if usual and (model is kind or isinstance(getattr(model, name), Unset))
        else priors
    )


def _refuse_others(keywords: Keywords, regional: Mapping[str, Mapping[str, Any]]) -> None:
    usual, keywords = Keywords(), replace(keywords, delay=keywords.reporting_lag)
    for name in (each.name for each in fields(Keywords) if each.name not in (*_TAKEN, "population", "generation_time")):
        value, default = getattr(keywords, name), getattr(usual, name)
        if value is not default and value is not False and not (isinstance(value, str | dict) and value == default):
            raise InputError(
                f"Regions fitted together have weekly cases and surveys, and do not take {option(name)}. Leave it out, "
                f"or pool them without {option('together', True)}."
            )
    if keywords.drift is False:
        raise InputError(
            f"Regions together always drift. For constant behaviour, pool them without {option('together', True)}."
        )
    if keywords.population is not None:
        raise InputError(f"Regions fitted together each need their own population. Leave {option('population')} out.")
    for region, own in regional.items():
        if others := [name for name in own if name not in _REGIONAL]:
            raise InputError(
                f"Regions fitted together can differ in {' and '.join(_REGIONAL)}, but {region} has its own "
                f"{others[0]}. Give that for all of them, or leave it out."
            )


def _covariates(
    keywords: Keywords, regional: Mapping[str, Mapping[str, Any]], weeks: RegionalCounts
) -> dict[str, Matrix]:
    """Each covariate's weekly means by region, less its mean in the first week. A measure's go on past the window."""
    series: dict[str, dict[str, pd.Series]] = {
        region: {**keywords.covariates, **Keywords.among(regional.get(region, {})).covariates} for region in weeks.names
    }
    found: dict[str, Matrix] = {}
    for name in dict.fromkeys(name for own in series.values() for name in own):
        if lacking := [region for region, own in series.items() if name not in own]:
            raise InputError(
                f"The covariate {name} is given for some regions, but not for {lacking[0]}. Give it for all."
            )
        timeline = weeks.timeline
        for own in series.values():
            if (
                is_measure(own[name])
                and (end := last_change(f"The covariate {name}", own[name])) > timeline.last - WEEK * DAY
            ):
                timeline = timeline.holding((end - timeline.first).days + 2 * WEEK)
        daily = [timeline.covariate(f"The covariate {name} of {region}", own[name]) for region, own in series.items()]
        weekly = np.reshape(daily, (len(series), -1, WEEK)).mean(axis=2).T
        if np.ptp(weekly[: len(weeks.counts)]) == 0:
            raise InputError(f"The covariate {name} is the same everywhere {weeks.timeline}, so it can have no effect.")
        found[f"effect_{name}"] = weekly - weekly[0].mean()
    return found
