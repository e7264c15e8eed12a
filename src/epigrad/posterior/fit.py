"""The verbs `fit` and `joint`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import pandas as pd

from epigrad._xla.compile import Compiler
from epigrad.core.model import Model
from epigrad.core.priors import Prior
from epigrad.data import Counts, Survey
from epigrad.data.counts import Day
from epigrad.data.totals import without_total
from epigrad.errors import InputError, option, spelled
from epigrad.generative.chance.need import chance_matters
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.delays import Delay
from epigrad.generative.keywords import Keywords, joint_of
from epigrad.generative.observation import Source
from epigrad.generative.processes import Process
from epigrad.generative.series import Read, total
from epigrad.generative.streams import Data, Noise
from epigrad.generative.surveys import SurveyStream
from epigrad.generative.vaccination import Doses
from epigrad.generative.variants import Variants
from epigrad.models.conventions import EVER_INFECTED
from epigrad.models.trend import Trend
from epigrad.posterior.call import MODEL, SAMPLER, Call
from epigrad.posterior.importance import corrected
from epigrad.posterior.pooling import REGIONAL, fit_pooled, region_names
from epigrad.posterior.regions_fit import fit_together
from epigrad.posterior.result import Fit, PooledFit
from epigrad.posterior.sampling import Clock, draw
from epigrad.posterior.summary.of_fit import as_fitted, summarise
from epigrad.posterior.summary.paths import courses, implications, one_step_ahead
from epigrad.posterior.trend_fit import fit_trend, is_trend
from epigrad.progress import Progress, quiet
from epigrad.results import Json, quantiles, to_json
from epigrad.verbs import verb

#: A fit with surveys is repeated without them, to show what they add. For a model that counts the ever infected, that
#: is too slow in a window of more days than this.
_FITTED_TWICE = 731


@dataclass(frozen=True, eq=False, repr=False)
class _Remembering(CompartmentalJoint):
    """A joint model with the arguments that made it, so that `fit` can take it in their place."""

    arguments: Mapping[str, object] = field(kw_only=True)


@verb(MODEL, SAMPLER)
def fit(
    model: Model | Trend | type[Model | Trend] | CompartmentalJoint,
    cases: Data | Sequence[Data] | None = None,
    *,
    population: float | None = None,
    priors: Mapping[str, Prior] | None = None,
    generation_time: float | Sequence[float] | None = None,
    full: bool | None = None,
    stochastic: bool | None = None,
    streams: Mapping[str, Source] | None = None,
    varying: Mapping[str, Process | Sequence[Process]] | None = None,
    observe: str | None = None,
    likelihood: Noise | None = None,
    by: str | None = None,
    start: Day | None = None,
    drift: bool | None = None,
    drift_days: int | None = None,
    fatality_drift: bool | None = None,
    changes: Sequence[Day] | None = None,
    covariates: Mapping[str, pd.Series] | None = None,
    delay: Delay | Sequence[Prior] | Literal[0] | None = None,
    holidays: bool | None = None,
    deaths: Data | None = None,
    death_delay: Delay | Sequence[Prior] | None = None,
    surveys: Sequence[Survey] | None = None,
    survey_margin: float | None = None,
    survey_rise: bool = False,
    doses: Doses | None = None,
    doses_population: float | None = None,
    variants: Variants | None = None,
    regional: Mapping[str, Mapping[str, object]] | None = None,
    together: bool | Literal["exact"] = False,
    method: Literal["auto", "nuts", "laplace", "prior"] = "auto",
    seed: int = 0,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    retries: int | None = None,
    cores: int | None = None,
    progress: Progress | None = None,
) -> Fit | PooledFit:
    """Fit a model to data, and report which quantities the data determine and which are left to their priors.

    A parameter is fitted when it has a prior: one in `priors`, one written in the model in place of a number, or the
    model's default prior for a parameter that was given no value. Any other parameter is held at its value.

    Args:
        model: A model or its class; or the result of `eg.joint`, which then needs only the sampler's keywords.
        cases: `Counts` or pandas, which set the window; or a mapping from each class to its counts. A list of `Counts`
            pools their regions in one hierarchical fit. Without cases, the first of `streams` sets the window.
        stochastic: Let the epidemic itself move by chance, among whole people, as a small outbreak does. By default
            it does where so few are infectious that chance matters.
        regional: In a pooled fit, a mapping from a region's name to that region's own `covariates`, `deaths`,
            `surveys`, `doses`, `streams` or `varying`. Regions together each take the first three, `streams`, and a
            `centre`: its latitude and longitude.
        together: Fit the list of regions as one epidemic, in which they share a path of transmission, infect each
            other by travel, and reduce contacts as their own counts rise. Each region's own drift is integrated out
            by a Kalman filter; "exact" samples it instead, which is feasible for only a few regions.
    """
    arguments, progress = dict(locals()), progress or quiet
    if isinstance(model, _Remembering):
        if given := [name for name in model.arguments if name != "model" and _is_given(name, arguments[name])]:
            raise InputError(f"The joint model has its data and its parts. Give {given[0]} to eg.joint instead.")
        arguments |= model.arguments
    if regional and not isinstance(arguments["cases"], list | tuple):
        raise InputError(f"{option('regional')} is for a pooled fit, whose cases are a list of regions.")
    call = _call(arguments)
    if call.keywords.stochastic and (is_trend(call.model) or isinstance(call.cases, list)):
        raise InputError(f"{option('stochastic', True)} is for a model of compartments in one region. Leave it out.")
    if together is not False:
        return fit_together(call, _regions(call, regional or {}, together), regional or {}, together, progress)
    if is_trend(call.model):
        return fit_trend(call, progress)
    if isinstance(call.cases, list):
        return fit_pooled(replace(call, further={"regional": regional or {}}), call.cases, regional or {}, progress)
    keywords = call.keywords.settled(call.model, call.cases)
    with Clock() as clock:
        declared = joint_of(call.model, call.cases, keywords, clock.compiler)
        if keywords.stochastic is None and chance_matters(declared, bool(keywords.full)):
            declared = joint_of(call.model, call.cases, replace(keywords, stochastic=True), clock.compiler)
        later = (one_step_ahead,) if declared.stochastic else (implications, courses)
        run, prior = draw(declared, call.sampling, clock.compiler, progress, later)
        correction = None
        if declared.stochastic:
            run, prior, correction = corrected(declared, run, prior, clock.compiler, progress)
        sampling = clock.working()
        result = summarise(declared, run, prior, keywords.describe(), clock.compiler, correction)
        surveyed = [isinstance(source, SurveyStream) for source in declared.sources.values()]
        if any(surveyed) and not all(surveyed) and method != "prior":
            signals = {signal.name for signal in declared.density.epidemic.signals}
            again = declared.timeline.days <= _FITTED_TWICE or EVER_INFECTED not in signals
            alone = _without_surveys(call, call.cases, keywords, clock.compiler, progress) if again else None
            result.summary["without_surveys"] = alone
    summary = to_json(result.summary | clock.seconds(sampling))
    return Fit(summary, result.tables, result.groups, as_fitted(declared, run), call=call)


@verb(MODEL)
def joint(
    model: Model | type[Model],
    cases: Data | None = None,
    *,
    population: float | None = None,
    priors: Mapping[str, Prior] | None = None,
    generation_time: float | Sequence[float] | None = None,
    full: bool | None = None,
    stochastic: bool | None = None,
    streams: Mapping[str, Source] | None = None,
    varying: Mapping[str, Process | Sequence[Process]] | None = None,
    observe: str | None = None,
    likelihood: Noise | None = None,
    by: str | None = None,
    start: Day | None = None,
    drift: bool | None = None,
    drift_days: int | None = None,
    fatality_drift: bool | None = None,
    changes: Sequence[Day] | None = None,
    covariates: Mapping[str, pd.Series] | None = None,
    delay: Delay | Sequence[Prior] | Literal[0] | None = None,
    holidays: bool | None = None,
    deaths: Data | None = None,
    death_delay: Delay | Sequence[Prior] | None = None,
    surveys: Sequence[Survey] | None = None,
    survey_margin: float | None = None,
    survey_rise: bool = False,
    doses: Doses | None = None,
    doses_population: float | None = None,
    variants: Variants | None = None,
    steps_a_day: Literal[1, 4, 16] = 1,
) -> CompartmentalJoint:
    """The statistical model that `fit` samples, as a NumPyro model for `MCMC(NUTS(joint))`, `Predictive` or `SVI`.

    Each parameter and each stream is a sample site, under the name that a fit gives it. Called inside a NumPyro model
    of your own, it returns those parameters and the daily signals by name. `joint.log_density(values)` is its log
    density.

    Args:
        model: A model or its class.
        cases: `Counts` or pandas, which set the window; or a mapping from each class to its counts.
        stochastic: Integrate the epidemic's own chance out, by the linear noise filter. The counts are then one factor,
            and `joint.particle_log_likelihood(values)` estimates their exact log likelihood.
        steps_a_day: How many fixed fifth-order steps the ODE solver takes a day. `fit` checks that its steps are small
            enough, but NumPyro does not.
    """
    arguments = {name: value for name, value in locals().items() if name != "steps_a_day"}
    if steps_a_day not in (1, 4, 16):
        raise InputError(f"steps_a_day must be 1, 4 or 16, not {steps_a_day!r}.")
    call = _call(arguments)
    if isinstance(call.cases, list):
        raise InputError("A joint model is of one region. Make one for each, and call them within your own model.")
    declared = joint_of(model, call.cases, call.keywords.settled(call.model, call.cases), Compiler(), padded=False)
    density = declared.density.on_grid(1 + (1, 4, 16).index(steps_a_day))
    return _Remembering(
        **vars(replace(declared, density=density)), arguments=arguments | {"stochastic": declared.stochastic}
    )


def _regions(call: Call, regional: Mapping[str, Mapping[str, object]], together: object) -> dict[str, Counts]:
    if together is not True and together != "exact":
        raise InputError(f'{option("together")} must be True, False or "exact", not {together!r:.80}.')
    if not isinstance(call.cases, list):
        wanted = spelled("the cases as a list of regions", "--pool all, or --pool with a list of regions")
        raise InputError(f"{option('together', True)} fits many regions as one epidemic. Give {wanted}.")
    if not all(isinstance(each, Counts) for each in call.cases):
        raise InputError("Regions fitted together each have one series of cases, not counts by class.")
    regions = dict(zip(region_names(call.cases, regional, (*REGIONAL, "centre")), map(total, call.cases), strict=True))
    parts = [counts.region for counts in without_total(list(regions.values()))]
    if whole := [name for name, counts in regions.items() if counts.region not in parts]:
        raise InputError(f"{whole[0]} is the total of the regions, so their cases would count twice. Leave it out.")
    return regions


def _is_given(name: str, value: object) -> bool:
    return bool(value) if name == "survey_rise" else value is not None


def _call(arguments: Mapping[str, object]) -> Call:
    call = Call.of("fit", arguments)
    if call.keywords.drift_days is not None and not call.keywords.settled(call.model, None).drift:
        raise InputError(
            f"{option('drift_days')} spaces the knots of the drift. Give {option('drift', True)} too, or leave it out."
        )
    return call


def _without_surveys(
    call: Call, cases: Read | None, keywords: Keywords, compiler: Compiler, progress: Progress
) -> Json | None:
    """The intervals from the counts alone, which show what the surveys add; None if that fit does not converge."""
    counted = {name: each for name, each in keywords.streams.items() if not isinstance(each, SurveyStream)}
    theirs = [f"{name}_before" for name in ("surveys", *keywords.streams.keys() - counted.keys())]
    priors = {name: prior for name, prior in keywords.priors.items() if name not in theirs}
    alone = joint_of(call.model, cases, replace(keywords, surveys=(), streams=counted, priors=priors), compiler)
    run, _ = draw(alone, call.sampling, compiler, lambda _, *count: progress("Fitting the counts alone", *count))
    return {name: quantiles(draws.ravel()) for name, draws in run.values.items() if draws.ndim == 2} if run.ok else None
