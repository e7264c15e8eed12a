"""Putting the parts together. All input is checked here, before the sampler compiles anything."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array
from epigrad.core.dynamics import Dynamics
from epigrad.core.jumps import setting_jumps
from epigrad.core.model import Model
from epigrad.core.priors import Prior, parse_prior
from epigrad.core.roles import Roles, total
from epigrad.core.signals import INFECTIONS, Signal
from epigrad.core.simulate import MAX_DAYS
from epigrad.errors import InputError, option
from epigrad.generative.compartmental import CompartmentalJoint, anchor_of, lay_out
from epigrad.generative.density import JointDensity
from epigrad.generative.epidemic import Epidemic, Paths, Seeding, first_inputs
from epigrad.generative.finite_population import is_nearly_counted
from epigrad.generative.growing_mode import GrowingMode
from epigrad.generative.observation import Observed, Setting, Source
from epigrad.generative.processes import Known, Process
from epigrad.generative.registry import POSITIVE, ParameterSpec, Registry
from epigrad.generative.series import window_options
from epigrad.generative.timeline import Timeline
from epigrad.generative.varying import TRANSMISSION, constant_of, declare_varying
from epigrad.infer.parameter import Parameter, Traits, Values
from epigrad.models import CATALOGUE, conventions
from epigrad.models.trend import ONLY_FORECASTS, Trend

CASES, FIRST_COUNT = "cases", "first_count"
#: Each stream gets a table and an axis of its name, so it cannot take one of these.
_TAKEN = ("parameters", "counts", "daily", "regions", "chain", "draw", "date", "class")
#: The assumed sd of a signal's daily log growth, from the model's start to a stream's first count.
_DAILY_GROWTH = 0.1
#: A signal that is more than this for each unit of the seed is not in proportion to it.
_MOST_PER_SEED = 1e6
#: The most days that are taken for a single wave.
_ONE_WAVE = 250


def checked_model(model: Model | type[Model], registry: Registry, compiler: Compiler) -> Model:
    """The model with a number for each parameter, whose priors go to the registry."""
    kind = model if isinstance(model, type) else type(model)
    if issubclass(kind, Trend):
        raise InputError(ONLY_FORECASTS)
    if not issubclass(kind, Model):
        raise InputError(f"The first argument must be a model, such as eg.models.Network, not {kind.__name__}.")
    if kind.discrete and kind.has_population:
        raise InputError(f"{kind.__name__} counts heads in whole steps, and cannot be fitted. Use sir.")
    model = registry.add_model(model)
    if compiler.bind(_slides, model)():
        raise InputError(
            f"{kind.__name__} switches abruptly, which a fit's fixed steps cannot follow. Fit a smooth form of it, "
            "such as prevention with a cost_quadratic."
        )
    return model


def window(sources: Mapping[str, Source], start: pd.Timestamp | None, horizon: int, padded: bool) -> Timeline:
    """The days from `start`, or else from the first stream's first day, to that stream's last."""
    first, last = next(iter(sources.values())).span()
    if start is not None and start > first:
        raise InputError(
            f"{option('start')} is {start.date()}, after the data begin on {first.date()}. It can only start the model "
            f"earlier; choose the window with {window_options()}."
        )
    first = first if start is None else start
    if not 1 <= (days := (last - first).days) < MAX_DAYS:
        raise InputError(
            f"The window from {first.date()} to {last.date()} has {days + 1:,} days, and a fit takes from 2 to "
            f"{MAX_DAYS:,}. Choose one wave with {window_options()}, or give {option('start')}."
        )
    return Timeline.of(first, last, horizon, padded)


def declare(
    sources: Mapping[str, Source], varying: Mapping[str, Sequence[Process]], setting: Setting, compiler: Compiler
) -> CompartmentalJoint:
    """The joint model of streams that have been read, and of each target's processes."""
    registry, timeline, model = setting.registry, setting.timeline, setting.model
    for name in sources:
        if not (isinstance(name, str) and re.fullmatch(r"[\w-]{1,40}", name)) or name in _TAKEN:
            raise InputError(
                f"{name!r} cannot name a stream. Use letters, digits, _ and -, but not {', '.join(_TAKEN)}."
            )
    next(iter(sources.values())).check_as_first(setting.population if model.has_population else np.inf)
    streams = lay_out(sources, setting)
    for name, stream in streams.items() if not model.has_population else ():
        if stream.about["kind"] == "survey" or stream.about["trials"] or stream.about["likelihood"] == "binomial":
            raise InputError(f"{name} is a share of the people, and {type(model).__name__} has no population.")
    scales, targets = [stream.reach.scale for stream in streams.values() if stream.reach], {}
    several = timeline.days > _ONE_WAVE and Roles.of(Dynamics.of(model)).reinfects
    for target, processes in varying.items():
        targets[target], model = declare_varying(target, list(processes), model, scales, timeline, registry)
        # Over several waves a share may move far enough to pass 1.
        if several and target in scales and target in registry.fitted and np.all(registry.fitted[target].high == 1):
            targets[target] = replace(targets[target], link="logit")
    model = registry.without_idle(model, varying)
    signals = tuple(dict.fromkeys(stream.observation.signal for stream in streams.values()))
    people, days = np.asarray(setting.population, float), np.asarray(timeline.days, float)
    epidemic = Epidemic(model, people, days, len(timeline), signals, None, several_waves=several)
    fixes_start = conventions.SEED not in model.declarations() or conventions.SEED in registry.held
    if not fixes_start and not model.discrete and (mode := GrowingMode.of(model, compiler)) is not None:
        epidemic = replace(epidemic, growing_mode=mode, first_inputs=first_inputs(model, targets))
    epidemic = replace(epidemic, seeding=_seeding(epidemic, streams, setting, compiler))
    registry.check_all_used()
    if type(model) not in CATALOGUE.values() and model.has_population:
        _check_own_model(model, signals, setting, compiler)
    if clash := {*streams, "chain", "draw"} & set(registry.fitted):
        raise InputError(f"{min(clash)} names a parameter, and also a stream or an axis of the draws. Rename one.")

    observations = {name: stream.observation for name, stream in streams.items()}
    cases = streams[CASES].reach if CASES in streams else None
    reporting = cases.scale if cases and cases.reported and registry.draws(cases.scale).ndim == 1 else None
    ordered = sorted(registry.fitted.values(), key=lambda each: each.name not in (*model.declarations(), FIRST_COUNT))
    most = (
        CASES
        if model.has_population and CASES in streams and is_nearly_counted(streams[CASES], model, setting.population)
        else None
    )
    density = JointDensity(tuple(ordered), registry.held, epidemic, targets, observations, reporting, most)
    parts = {target: list(each) for target, each in varying.items()}
    joint = CompartmentalJoint(density, timeline, streams, parts, tuple(registry.given), dict(sources), registry)
    if any(not signal.is_flow for signal in signals):
        _check_first_day(joint, compiler)
    return joint


def redeclare(
    joint: CompartmentalJoint, sources: Mapping[str, Source], known: Mapping[str, pd.Series], compiler: Compiler
) -> CompartmentalJoint:
    """The same model on data that run later. `known` inputs act on the days that they cover, on top of the rest."""
    registry = Registry(joint.registry.given)
    model = checked_model(joint.registry.model, registry, compiler)
    sources = {name: source.read(model) for name, source in sources.items()}
    timeline = window(sources, joint.timeline.first, 0, padded=True)
    old = joint.timeline.holding(len(timeline))
    varying = {target: [each.carried_on(old) for each in own] for target, own in joint.processes.items()}
    for target, path in known.items():
        own = varying.get(target, [])
        usual = next((each.daily(target, old) for each in own if isinstance(each, Known)), constant_of(target, model))
        whole, path = pd.Series(usual, old.dates, float), path.reindex(old.dates)
        whole = (whole * path if target == TRANSMISSION else path).fillna(whole)
        varying[target] = [*(each for each in own if not isinstance(each, Known)), Known(whole)]
    return declare(sources, varying, Setting(model, joint.population, timeline, registry), compiler)


def _check_own_model(model: Model, signals: Sequence[Signal], setting: Setting, compiler: Compiler) -> None:
    name, everyone = type(model).__name__, compiler.bind(_everyone, model)()
    if everyone > 1 and setting.population > 1:
        raise InputError(
            f"The states of {name} add up to {everyone:,.6g}, and a fit takes them as shares of the population. Divide "
            f"its start by that, and take it out of the rates; {option('population')} gives the size."
        )
    if np.isnan(everyone) and any(signal.name == INFECTIONS for signal in signals):
        raise InputError(
            f"The states of {name} add up to more than one population, so its infections are not those of the people "
            "counted. Make each state a share of all people. With vectors, name the hosts' flow, as in "
            f'eg.infection("S", "I", rate, name="hosts"), and give {option("observe", "hosts")}.'
        )
    if timing := sorted(setting_jumps(model) & setting.registry.fitted.keys()):
        raise InputError(
            f"{timing[0]} sets when a rate of {name} jumps, which a fit's fixed steps cannot follow. Hold it at a "
            f"value, or make the change smooth, as jax.nn.sigmoid(t - {timing[0]}) does."
        )


def _everyone(model: Model) -> Array:
    dynamics = Dynamics.of(model)
    return Roles.of(dynamics).everyone(dynamics.start())


def _slides(model: Model) -> bool:
    dynamics = Dynamics.of(model)
    return bool(model.slide(*dynamics.at(0.0, dynamics.start())[1:]))


def _per_seed(epidemic: Epidemic) -> Array:
    return epidemic.per_seed(epidemic.model, epidemic.signals[0]).sum()


def _seeds_anyone(model: Model) -> Array:
    dynamics = Dynamics.of(model)
    return total(dynamics.start(), Roles.of(dynamics).touched) > 0


def _seeding(
    epidemic: Epidemic, streams: Mapping[str, Observed], setting: Setting, compiler: Compiler
) -> Seeding | None:
    """How the model's initial infections (its seed) are fitted.

    If the first counts are proportional to the seed, the fit samples `first_count` and derives the seed from it.
    Otherwise the seed gets a wide prior.
    """
    model, registry, seed, anchor = epidemic.model, setting.registry, conventions.SEED, anchor_of(streams)
    if seed not in model.declarations() or seed in registry.fitted or seed in registry.held:
        return None
    guess: Prior = "LogNormal(log(1e-4), 3)"
    if anchor is not None:
        signal = next(stream.observation.signal for stream in streams.values() if stream.reach is anchor)
        now = compiler.bind(_per_seed, replace(epidemic, length=1, signals=(signal,)))()
        if signal.name == INFECTIONS and not (now > 0 or compiler.bind(_seeds_anyone, model)()):
            raise InputError(
                f"{type(model).__name__} has no infections at its start, so there is nothing to set against the "
                "counts. Mark its new infections with eg.infection, and let i0 start them."
            )
        if 0 < now < (np.inf if signal.name == INFECTIONS else _MOST_PER_SEED):
            prior = f"LogNormal({math.log(anchor.first)}, {math.hypot(1, _DAILY_GROWTH * anchor.lead)})"
            registry.add(FIRST_COUNT, ParameterSpec(prior, POSITIVE, Traits(nuisance=True)), "the seeding")
            return Seeding(FIRST_COUNT, anchor.scale, signal)
        guess = f"LogNormal({math.log(min(anchor.first / setting.population, 0.01))}, 3)"
    limits = replace(model.declarations()[seed], low=0, high=1 if model.has_population else np.inf)
    registry.fitted[seed] = Parameter.of(seed, parse_prior(seed, guess), limits, Traits(nuisance=True))
    return None


def _first_day(density: JointDensity, values: Values) -> Paths:
    def one(values: Values) -> Paths:
        dynamics = Dynamics.of(density.epidemic.model_at(values))
        stocks: list[Signal] = [signal for signal in density.epidemic.signals if not signal.is_flow]
        return {signal.key: signal.now(dynamics, np.zeros(()), density.epidemic.start(dynamics)) for signal in stocks}

    return jax.vmap(one)(values)


def _check_first_day(joint: CompartmentalJoint, compiler: Compiler) -> None:
    """A stock that the model always starts at 0 could never match a count on the first day."""
    levels = compiler.bind(_first_day, joint.density)(joint.density.sample_prior(np.random.default_rng(0), 20))
    for name, stream in joint.streams.items():
        observation, level = stream.observation, levels.get(stream.observation.signal.key)
        counted = observation.known[0] & (observation.observed[0] > 0)
        if (
            level is not None
            and stream.counts is not None
            and np.any(counted & (np.nan_to_num(level) == 0).all(axis=0))
        ):
            raise InputError(
                f"{observation.signal.name} is 0 when the model starts, but {name} has a count above 0 on that day, "
                f"{joint.timeline.first.date()}. Start the model some weeks earlier with {option('start')}."
            )
