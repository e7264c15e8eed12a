"""The joint model of one region as plain data, and back. `docs/studies.md` describes the keys."""

from dataclasses import asdict
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from epigrad.core.model import Model
from epigrad.core.module import Parameterised, as_arrays, build, values_of
from epigrad.core.priors import NamedFamily, parse_prior
from epigrad.core.signals import Signal, find_signal
from epigrad.core.transformations.base import plain_class
from epigrad.core.transformations.classes import from_recipe, recipe_of
from epigrad.errors import InputError, option
from epigrad.generative import parts, surveys
from epigrad.generative.density import JointDensity
from epigrad.generative.epidemic import Epidemic, Seeding, first_inputs, with_fitted
from epigrad.generative.growing_mode import GrowingMode
from epigrad.generative.observation import Observed
from epigrad.generative.processes import Known, Process
from epigrad.generative.registry import modules_of
from epigrad.generative.series import Padded
from epigrad.generative.streams import CountObservation
from epigrad.generative.timeline import Timeline
from epigrad.generative.varying import Term, Varying, constant_of
from epigrad.infer.parameter import Parameter, Traits
from epigrad.models.lookup import FORECASTERS, name_of
from epigrad.results import Json


def specify_model(model: Parameterised) -> Json:
    """Its name, and a value of each parameter; a draw replaces those that were fitted. A network is its weights."""
    values = values_of(model).items()
    flat = {name: ravel_pytree(value)[0] if isinstance(value, eqx.Module) else value for name, value in values}
    kind, recipe = type(model), recipe_of(type(model))
    made = {"plain": name_of(plain_class(kind)), "transformations": recipe} if recipe else {}
    return {"name": name_of(kind), "values": flat, **made}


def restore_model(specification: Json, given: Any) -> Any:
    """`given` is the user's own model or its class. One of the catalogue need not be given."""
    kind: Any
    name, values = specification["name"], specification["values"]
    if given is None and specification.get("plain") in FORECASTERS:
        return as_arrays(
            build(from_recipe(FORECASTERS[specification["plain"]], specification["transformations"]), values)
        )
    if given is None and name not in FORECASTERS:
        raise InputError(f"This fit used a model of your own, {name}. Name it again with {option('model')}.")
    given = FORECASTERS[name] if given is None else given
    if "plain" in specification and not recipe_of(kind := given if isinstance(given, type) else type(given)):
        given = from_recipe(kind, specification["transformations"])
    kind = given if isinstance(given, type) else type(given)
    if kind.__name__ != (FORECASTERS[name].__name__ if name in FORECASTERS else name.rpartition(":")[2]):
        raise InputError(f"This fit is of the model {name}, so its draws cannot be those of {kind.__name__}.")
    networks, values = modules_of(given), {key: each for key, each in values.items() if key in kind.declarations()}
    weights = {key: np.asarray(values[key], float) for key in networks}
    return with_fitted(as_arrays(build(kind, values | networks)), weights)


def specify_parameter(parameter: Parameter) -> Json:
    """A prior that has no text, such as a mixture, is None."""
    prior = parameter.text if isinstance(parameter.law, NamedFamily) else None
    limits = {"low": parameter.low, "high": parameter.high}
    return {"name": parameter.name, "prior": prior, **limits, "shape": parameter.shape, **asdict(parameter.traits)}


def restore_parameter(specification: Json) -> Parameter:
    name, prior, low, high, shape = (specification[key] for key in ("name", "prior", "low", "high", "shape"))
    traits = Traits(**{key: specification[key] for key in asdict(Traits()) if key in specification})
    low, high = (None if end is None else np.asarray(end, float) for end in (low, high))
    return Parameter(prior and NamedFamily.of(parse_prior(name, prior)), low, high, name, tuple(shape), traits)


def specify_varying(varying: Varying, processes: list[Process]) -> Json:
    """A target's link and processes, each with the fit's `names` for its parameters."""
    terms = iter(varying.terms)
    stated = [
        parts.specify(each) | {"names": {} if isinstance(each, Known) else dict(next(terms).names)}
        for each in processes
    ]
    return {"link": varying.link, "processes": stated}


def restore_varying(
    target: str, specification: Json, model: Model, timeline: Timeline
) -> tuple[Varying, list[Process]]:
    stated = specification["processes"]
    processes = [parts.restore_process(each) for each in stated]
    pairs = zip(processes, stated, strict=True)
    terms = tuple(
        Term(process, tuple(each["names"].items())) for process, each in pairs if not isinstance(process, Known)
    )
    link, declared = specification["link"], model.declarations().get(target)
    ends = (declared.low, declared.high) if declared is not None and link == "logit" else (0.0, 1.0)
    varying = Varying(terms, None, constant_of(target, model), target, link, ends)
    return varying.on(processes, timeline), processes


def specify_stream(stream: Observed) -> Json:
    """Its description and its data, as they were scored."""
    observation, data = stream.observation, {"dates": list(stream.dates), "observed": stream.values}
    if not isinstance(observation, CountObservation):
        return stream.about | data | surveys.specify(observation)
    trials = observation.trials[stream.rows] if stream.about["trials"] else None
    likelihood = parts.specify(stream.likelihood) | {"names": dict(observation.noise)}
    return stream.about | data | {"starts": list(stream.starts), "tested": trials, "noise": likelihood}


def restore_stream(about: Json, model: Model, population: float, timeline: Timeline) -> Observed:
    dates, observed = pd.DatetimeIndex(about["dates"]), np.array(about["observed"], float)
    signal = find_signal(model, about["signal"])
    if about["kind"] == "survey":
        survey = surveys.restore(about, observed, signal)
        return Observed(survey, dates, np.arange(len(dates)), about, dates, survey.likelihood)
    starts, classes = pd.DatetimeIndex(about["starts"]), about["classes"] and tuple(about["classes"])
    data, trials = Padded.of(starts, dates, observed, timeline), np.asarray(population, float)
    if about["tested"] is not None:
        trials = np.full(len(timeline), max(*about["tested"], 2), float)
        trials[data.rows] = about["tested"]
    likelihood, noise = parts.restore_likelihood(about["noise"]), tuple(about["noise"]["names"].items())
    signal = signal.by_class(model, list(classes)) if classes else signal.weighted(about.get("weights"))
    observation = CountObservation.of(about, signal, likelihood, noise, data, trials, None, timeline)
    return Observed(observation, dates, data.rows, about, starts, likelihood, classes)


def specify_density(density: JointDensity, timeline: Timeline) -> Json:
    """All but the processes and the streams."""
    epidemic, seeding = density.epidemic, density.epidemic.seeding
    return {
        "model": specify_model(epidemic.model),
        "population": epidemic.population,
        "window": {"first": timeline.first, "days": timeline.days, "length": len(timeline)},
        "steps": {"grid": epidemic.grid, "several_waves": epidemic.several_waves},
        "seeding": seeding and {"count": seeding.count, "scale": seeding.scale, "signal": asdict(seeding.signal)},
        "growing_mode": epidemic.growing_mode and epidemic.growing_mode.groups,
        "parameters": [specify_parameter(each) for each in density.parameters],
        "held": density.held,
        "reporting": density.reporting,
        **({"nearly_counted": density.nearly_counted} if density.nearly_counted else {}),
    }


def _signal(saved: Json) -> Signal:
    tuples: Json = {name: tuple(each) for name, each in saved.items() if isinstance(each, list)}
    return Signal(**saved | tuples)


def restore_density(
    specification: Json, model: Model, varying: dict[str, Varying], streams: dict[str, Observed]
) -> JointDensity:
    window, seeding, groups = (specification[key] for key in ("window", "seeding", "growing_mode"))
    epidemic = Epidemic(
        model,
        np.asarray(specification["population"], float),
        np.asarray(window["days"], float),
        window["length"],
        tuple(dict.fromkeys(stream.observation.signal for stream in streams.values())),
        seeding and Seeding(seeding["count"], seeding["scale"], _signal(seeding["signal"])),
        **specification["steps"],
        growing_mode=groups and GrowingMode(tuple(map(tuple, groups))),
        first_inputs=first_inputs(model, varying) if groups else {},
    )
    return JointDensity(
        tuple(map(restore_parameter, specification["parameters"])),
        {name: np.asarray(value, float) for name, value in specification["held"].items()},
        epidemic,
        varying,
        {name: stream.observation for name, stream in streams.items()},
        specification["reporting"],
        specification.get("nearly_counted"),
    )
