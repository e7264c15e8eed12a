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
from epigrad.data import japan
from epigrad.data.counts import DAY
from epigrad.errors import InputError, option
from epigrad.generative import observation
from epigrad.generative.declare import checked_model
from epigrad.generative.delays import DailyShares
from epigrad.generative.keywords import FATALITY, FITTED_DELAY, Keywords, processes_of
from epigrad.generative.processes import RandomWalk
from epigrad.generative.regions.counts import ENOUGH, MIN_WEEKS, RegionalCounts
from epigrad.generative.regions.declare_streams import declare_streams
from epigrad.generative.regions.density import REPORTING, RegionalDensity
from epigrad.generative.regions.distance import BY_SIZE, CORRELATION, RANGE, TRAVEL_DECAY, URBAN_RANGE, distances
from epigrad.generative.regions.exact import MOST_COUNTS
from epigrad.generative.regions.joint import RegionalJoint
from epigrad.generative.regions.kinds import Kinds
from epigrad.generative.regions.streams import RegionalStream
from epigrad.generative.regions.surveys import Placed, lay_out, placed
from epigrad.generative.regions.transition import COUPLING, LONGEST_LAG
from epigrad.generative.registry import POSITIVE, SHARE, ParameterSpec, Registry
from epigrad.generative.state_space import WEEK
from epigrad.generative.streams import declare_lag
from epigrad.generative.surveys import SurveyStream
from epigrad.generative.timeline import is_measure, last_change
from epigrad.generative.varying import declare_varying
from epigrad.infer.parameter import Traits
from epigrad.models import Network, conventions
from epigrad.results import Json

CENTRE = "centre"
#: The keywords that may differ between regions.
_REGIONAL = ("covariates", "surveys", "deaths", "streams", CENTRE)
#: Drift is always part of this model, and the shared path takes up holidays, so `full` asks for nothing more.
_TAKEN = (
    *("covariates", "surveys", "survey_margin", "priors", "varying", "variants", "doses", "doses_population"),
    *("full", "drift", "delay", "death_delay", "fatality_drift", "population", "generation_time", "changes"),
)
_FATALITY_KNOTS = 28
_NOISE, _SD = Traits(nuisance=True), Declaration(low=0)
#: This prior of cv2 puts two fifths of its mass on nearly homogeneous populations. The usual prior's long tail would
#: let a cv2 of 10 that fades within weeks be mistaken for people's caution.
_HETEROGENEITY = "Gamma(0.3, 0.4)"
_WANTED = {
    REPORTING: ParameterSpec("Beta(3, 9)", SHARE),
    "reporting_spread": ParameterSpec("LogNormal(log(0.3), 0.4)", _SD, _NOISE),
    "coupling": ParameterSpec("Beta(1, 9)", COUPLING),
    "caution": ParameterSpec("Normal(0, 0.7)"),
    "caution_days": ParameterSpec("LogNormal(log(9), 0.4)", POSITIVE, _NOISE),
    # Caution that acts later than the model allows passes for protection.
    "caution_lag": ParameterSpec(f"Uniform(0, {LONGEST_LAG})", Declaration(low=0, high=LONGEST_LAG), _NOISE),
    "caution_bend": ParameterSpec("LogNormal(log(0.2), 2)", POSITIVE, _NOISE),
    "shared_scale": ParameterSpec("LogNormal(log(0.15), 0.7)", POSITIVE, _NOISE),
    "local_level_scale": ParameterSpec("LogNormal(log(0.05), 0.7)", _SD, _NOISE),
    "local_level_days": ParameterSpec("LogNormal(log(365), 0.7)", POSITIVE, _NOISE),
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
    #: By region, what was odd in its further streams.
    warnings: Mapping[str, list[Json]]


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

    km = _distances(regional, weeks, registry)
    covariates = _covariates(keywords, regional, weeks)
    for name, columns in covariates.items():
        width = np.ptp(columns.reshape(-1, WEEK, len(weeks.names)).mean(axis=1))
        registry.add(name, f"Normal(0, {0.5 / width})", "the covariates")
    dated = replace(keywords, covariates=covariates).has_dated_effect  # type: ignore[arg-type]
    given = FITTED_DELAY if keywords.delay is None and dated else keywords.reporting_lag
    delay = declare_lag(given, "delay", "cases", str, registry)
    own_surveys = {name: SurveyStream(own["surveys"]).surveys for name, own in regional.items() if own.get("surveys")}
    if surveys := placed(keywords.surveys, own_surveys, weeks):
        bias = f"Normal(0, {keywords.survey_margin})" if keywords.survey_margin else 0.0
        registry.add("survey_bias", ParameterSpec(bias, traits=_NOISE), "the surveys")

    whole = observation.Setting(model, weeks.populations.sum(), timeline, registry)
    streams, notes = declare_streams(keywords, regional, weeks, whole)
    processes, varying = processes_of(replace(keywords, drift=False, fatality_drift=False, covariates={}), whole), {}
    walks = FATALITY in registry.fitted and FATALITY not in processes and keywords.full is not False
    if walks if keywords.fatality_drift is None else keywords.fatality_drift:
        processes.setdefault(FATALITY, []).append(RandomWalk(_FATALITY_KNOTS))
    scales = [REPORTING, *(each["scale"] for each in streams.values())]
    for target, each in processes.items():
        varying[target], model = declare_varying(target, each, model, scales, timeline, registry)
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
        lay_out(surveys, weeks, keywords.survey_margin, delay["mean"] if delay else 0) if surveys else None,
        DailyShares.described(delay) if delay else None,
        km,
        {name: RegionalStream.of(about, model) for name, about in streams.items()},
        exact,
    )
    joint = RegionalJoint(density, timeline, processes, tuple(weeks.names), delay, streams, axes=registry.axes)
    return Declared(joint, weeks, surveys, keywords.priors, notes)


def _distances(
    regional: Mapping[str, Mapping[str, Any]], weeks: RegionalCounts, registry: Registry
) -> np.ndarray | None:
    """The kilometres between the regions, with the parameters that act on them. Japan's centres are known."""
    known = {name: japan.centres().get(name) for name, counts in weeks.regions.items() if counts.in_japan}
    centres = {name: regional.get(name, {}).get(CENTRE, known.get(name)) for name in weeks.names}
    if lacking := [name for name, centre in centres.items() if centre is None]:
        if any(CENTRE in own for own in regional.values()):
            raise InputError(f"Some regions have a centre, but not {lacking[0]}. Give each its latitude and longitude.")
        return None
    km = distances(centres)
    share = Declaration(low=0, high=1, high_included=False)
    usual = f"LogNormal(log({np.median(km[km > 0]) / 2:.2g}), 1)"
    registry.add(CORRELATION, ParameterSpec("Beta(2, 2)", share, _NOISE), "the distances")
    registry.add(RANGE, ParameterSpec(usual, POSITIVE, _NOISE), "the distances")
    registry.add(BY_SIZE, ParameterSpec("Normal(0, 0.7)", traits=_NOISE), "the distances")
    registry.add(URBAN_RANGE, ParameterSpec("LogNormal(log(3), 1)", POSITIVE, _NOISE), "the distances")
    registry.add(TRAVEL_DECAY, ParameterSpec("Gamma(4, 2)", _SD, _NOISE), "the distances")
    if registry.held.get(TRAVEL_DECAY) == 0:
        del registry.held[TRAVEL_DECAY]
    return km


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
    if keywords.deaths is not None or keywords.streams:
        raise InputError(f"Deaths and streams belong to one region each. Give them in {option('regional')}.")
    usual = Keywords()
    for name in (each.name for each in fields(Keywords) if each.name not in _TAKEN):
        value, default = getattr(keywords, name), getattr(usual, name)
        if value is not default and value is not False and not (isinstance(value, str | dict) and value == default):
            raise InputError(
                f"Regions fitted together have weekly counts, and do not take {option(name)}. Leave it out, or pool "
                f"them without {option('together', True)}."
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
                f"Regions fitted together can differ in {', '.join(_REGIONAL)}, but {region} has its own "
                f"{others[0]}. Give that for all of them, or leave it out."
            )


def _covariates(
    keywords: Keywords, regional: Mapping[str, Mapping[str, Any]], weeks: RegionalCounts
) -> dict[str, Matrix]:
    """Each covariate by day and region, less its mean in the first week. A measure's go on past the window."""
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
        found[f"effect_{name}"] = np.transpose(daily) - weekly[0].mean()
    return found
