"""The joint model of one region: its compartments, processes and streams, which is also a NumPyro model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array
from epigrad.core.model import Model
from epigrad.core.parameters import Declaration
from epigrad.data.diseases import COVID
from epigrad.errors import InputError, option, unknown_name
from epigrad.generative import specification as plain
from epigrad.generative.chance.density import FilteredDensity, by_particles
from epigrad.generative.chance.reports import refuse_lone_spike
from epigrad.generative.density import JointDensity
from epigrad.generative.depletion import reparameterisation
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.joint import Joint
from epigrad.generative.observation import Observed, Reach, Setting, Source
from epigrad.generative.parts import specify
from epigrad.generative.processes import Process, Unavailable
from epigrad.generative.registry import Registry, how_to_define, own_values
from epigrad.generative.simulation import CompartmentalSimulation
from epigrad.generative.timeline import Timeline
from epigrad.infer.parameter import Values
from epigrad.infer.reparameterisation import Reparameterisation
from epigrad.results import Json, to_json


@dataclass(frozen=True, eq=False, repr=False)
class CompartmentalJoint(Joint):
    """A NumPyro model, which `eg.joint` makes. `MCMC(NUTS(joint))`, `Predictive` and `SVI` take it as it is.

    Each parameter is a sample site under the name that a fit gives it, and so is each stream. Under `Predictive` the
    streams are simulated. What a fit derives, and each stream's `<name>_mean`, are deterministic sites.
    """

    kind: ClassVar[str] = "compartmental"

    density: JointDensity
    timeline: Timeline
    streams: dict[str, Observed]
    #: Each target's processes, as they were given.
    processes: dict[str, list[Process]]
    #: The parameters to which the user gave a prior or a value.
    given: tuple[str, ...]
    #: What it was declared from, and so can be declared from again. A saved model has neither.
    sources: dict[str, Source] = field(default_factory=dict)
    registry: Registry = field(default_factory=lambda: Registry({}))

    def __call__(self, **values: Array) -> Values:
        """Sample the parameters, observe the streams, and give the parameters, the signals and the paths by name.

        A fitted parameter that is given by keyword is not sampled, so a model of your own can set it.
        """
        density = self.density
        if unknown := set(values) - set(density.names):
            raise unknown_name("fitted parameter", min(unknown), density.names)
        values = {name: jnp.asarray(value, float) for name, value in (density.held | values).items()}
        for parameter in density.parameters:
            if parameter.name not in values:
                values[parameter.name] = numpyro.sample(parameter.name, parameter.prior(values))
        derived = {name: numpyro.deterministic(name, value) for name, value in density.derived(values).items()}
        if self.stochastic:
            numpyro.factor("counts", density.log_likelihood(values))
            return values | derived
        signals, paths = density.run(values)
        means = density.expected(values, signals, paths)
        for term in density.corrections(values, means):
            numpyro.factor("finite_population", term)
        for name, expected in means.items():
            observation, rows = density.observations[name], self.streams[name].rows
            by_row = {key: value[rows] if jnp.ndim(value) else value for key, value in expected.by_row.items()}
            mean = numpyro.deterministic(f"{name}_mean", expected.mean[rows])
            # A failed solve is NaN, which a sampler rejects, where validation would raise an error.
            with numpyro.validation_enabled(False):
                noise = observation.likelihood.distribution(mean, own_values(observation.noise, values) | by_row)
            # Predictive masks the whole model, and would only repeat data that were given to it.
            observed = None if numpyro.get_mask() is False else observation.observed[rows]
            numpyro.sample(name, noise.mask(observation.known[rows]), obs=observed)
        return values | derived | signals | {f"{name}_path": path for name, path in paths.items()}

    def __repr__(self) -> str:
        return (
            f"CompartmentalJoint({', '.join(self.streams)} {self.timeline}; parameters {', '.join(self.density.names)})"
        )

    @property
    def window(self) -> pd.DatetimeIndex:
        return self.timeline.dates[: self.timeline.days]

    @property
    def population(self) -> float:
        return float(self.density.epidemic.population)

    @property
    def model(self) -> Model:
        return self.density.epidemic.model

    @property
    def stochastic(self) -> bool:
        """Whether the epidemic itself moves by chance."""
        return isinstance(self.density, FilteredDensity)

    @property
    def is_of_a_covid_wave(self) -> bool:
        """Whether it may be: its counts name no other disease, and it is not stochastic."""
        named = {stream.counts.disease for stream in self.streams.values() if stream.counts is not None}
        return named <= {None, COVID} and not self.stochastic

    def by_chance(self, compiler: Compiler, leaps: int = 8) -> Self:
        """The same model among whole people."""
        self.check_can_run_by_chance()
        for stream in self.streams.values():
            refuse_lone_spike(stream)
        return replace(self, density=FilteredDensity.of(self.density, compiler, leaps))

    def check_can_run_by_chance(self) -> None:
        if self.model.discrete:
            raise InputError(f"A stochastic fit runs in continuous time, and {type(self.model).__name__} by the day.")
        for name, stream in self.streams.items():
            values = np.nan_to_num(stream.values)
            if (
                stream.about["kind"] == "survey"
                or stream.about["trials"]
                or "level" in stream.about
                or (values % 1).any()
            ):
                raise InputError(
                    f"A stochastic fit takes whole counts of people, and {name} is a survey or a level, or has trials "
                    f"or a fraction. Leave that out, or leave out {option('stochastic', True)}."
                )

    def particle_log_likelihood(
        self,
        values: Mapping[str, Array],
        particles: int = 2000,
        *,
        steps_a_day: int = 8,
        euler: bool = False,
        seed: int = 0,
    ) -> float:
        """Estimate the exact log likelihood of a stochastic model, by a bootstrap particle filter.

        Args:
            values: Each fitted parameter's value.
            particles: How many particles to use.
            steps_a_day: The steps in which the particles move.
            euler: Take pomp's Euler-multinomial steps, in place of more accurate midpoint leaps.
            seed: The same seed gives the same estimate.
        """
        if not isinstance(self.density, FilteredDensity):
            raise InputError(f"Only a stochastic model has particles. Give {option('stochastic', True)}.")
        epidemic = replace(self.density.epidemic, leaps=np.asarray(steps_a_day, float), euler=euler)
        density = replace(self.density, epidemic=epidemic)
        draw = {
            name: np.asarray((density.held | dict(values))[name], float)[None]
            for name in (*density.held, *density.names)
        }
        return float(by_particles(density, draw, np.array([seed]), particles, Compiler()).log_likelihoods.sum())

    @property
    def changeable(self) -> dict[str, Declaration]:
        """What a scenario can change beside the model, with the range of each: the scales of the counts."""
        counted = (stream.about for stream in self.streams.values() if stream.about["kind"] != "survey")
        return {about["scale"]: Declaration(low=0) for about in counted}

    @property
    def has_own_process(self) -> bool:
        return any("class" in specify(each) for own in self.processes.values() for each in own)

    def log_density(self, values: Mapping[str, Array]) -> Array:
        density = self.density
        if lost := [each.name for each in density.parameters if each.law is None and each.traits.scale is None]:
            raise InputError(f"The prior of {lost[0]} was not saved, so this model can simulate but cannot score.")
        self._require_processes("score data")
        return density.log_density(density.held | {name: jnp.asarray(values[name]) for name in density.names})

    def simulate(self, draws: PosteriorDraws, last: pd.Timestamp) -> CompartmentalSimulation:
        return CompartmentalSimulation(self, draws, last)

    def check_runs_to(self, last: pd.Timestamp) -> None:
        """Refuse to run past the window without the code of a process."""
        if last > self.timeline.last:
            self._require_processes("run past the fitted window", unless_held=True)

    def _require_processes(self, task: str, unless_held: bool = False) -> None:
        for each in (each for own in self.processes.values() for each in own):
            if isinstance(each, Unavailable) and not (unless_held and each.held):
                raise InputError(
                    f"To {task}, this fit needs your process {each.name}. {how_to_define()} "
                    "If its settings were not saved, as a function is not, fit again."
                )

    def without_gaps(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Draws by name, less the entries of a labelled axis that only other regions have."""
        padded = {name for name, each in values.items() if each.ndim == 2 and name in self.density.names}
        return {
            name: each[:, np.isfinite(each).all(axis=0)] if name in padded else each for name, each in values.items()
        }

    def specification(self) -> Json:
        varying = self.density.varying
        return to_json(
            {
                "kind": self.kind,
                **plain.specify_density(self.density, self.timeline),
                "given": self.given,
                **({"leaps": int(self.density.epidemic.leaps)} if isinstance(self.density, FilteredDensity) else {}),
                "varying": {name: plain.specify_varying(varying[name], own) for name, own in self.processes.items()},
                "streams": {name: plain.specify_stream(stream) for name, stream in self.streams.items()},
            }
        )

    @classmethod
    def restore(cls, specification: Json, model: Any = None) -> Self:
        model, window = plain.restore_model(specification["model"], model), specification["window"]
        timeline = Timeline(pd.date_range(window["first"], periods=window["length"]), window["days"])
        varying, processes = {}, {}
        for target, each in specification["varying"].items():
            varying[target], processes[target] = plain.restore_varying(target, each, model, timeline)
        streams = {
            name: plain.restore_stream(each, model, specification["population"], timeline)
            for name, each in specification["streams"].items()
        }
        density = plain.restore_density(specification, model, varying, streams)
        joint = cls(density, timeline, streams, processes, tuple(specification["given"]))
        return joint.by_chance(Compiler(), specification["leaps"]) if "leaps" in specification else joint

    def describe_processes(self) -> dict[str, list[Json]]:
        """What a summary records of each target's processes."""
        return {
            target: [each.describe(self.timeline) | {"link": self.density.varying[target].link} for each in own]
            for target, own in self.processes.items()
        }

    @property
    def first(self) -> str:
        """The name of the first stream, which sets the window."""
        return next(iter(self.streams))

    @property
    def reparameterisation(self) -> Reparameterisation:
        return reparameterisation(self.density, self.streams, anchor_of(self.streams))

    def until(self, last: pd.Timestamp) -> "CompartmentalJoint":
        """The same model, given only the counts up to the day `last`.

        Surveys are kept, and treat the later counts as lying outside the window.
        """
        timeline, epidemic = self.timeline.until(last), self.density.epidemic
        seen = {name: stream for name, stream in self.streams.items() if stream.counts is not None}
        for name, stream in seen.items():
            known = np.array(stream.observation.known)
            known[stream.rows[stream.dates > last]] = False
            seen[name] = replace(stream, observation=replace(stream.observation, known=known))
        setting = Setting(epidemic.model, float(epidemic.population), timeline, Registry(self.registry.given))
        again = {name: source for name, source in self.sources.items() if name == self.first or name not in seen}
        fresh = lay_out(again, setting)
        streams = {name: seen.get(name) or fresh[name] for name in self.streams}
        streams[self.first] = replace(streams[self.first], reach=fresh[self.first].reach)
        density = replace(
            self.density,
            epidemic=replace(epidemic, days=np.asarray(timeline.days, float)),
            observations={name: stream.observation for name, stream in streams.items()},
        )
        return replace(self, density=density, timeline=timeline, streams=streams)


def lay_out(sources: Mapping[str, Source], setting: Setting) -> dict[str, Observed]:
    """Declare each stream in turn."""
    streams: dict[str, Observed] = {}
    for name, source in sources.items():
        classes = next((stream.classes for stream in streams.values() if stream.classes), None)
        streams[name] = source.declare(name, replace(setting, anchor=anchor_of(streams), classes=classes))
    return streams


def anchor_of(streams: Mapping[str, Observed]) -> Reach | None:
    """The `Reach` of the first stream that has one, which ties the fit to the epidemic's size."""
    return next((stream.reach for stream in streams.values() if stream.reach is not None), None)
