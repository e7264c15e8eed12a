"""A model, its processes and its streams together, as a NumPyro model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd

from epigrad.core.arrays import Array
from epigrad.core.priors import Prior
from epigrad.errors import unknown_name
from epigrad.generative.density import JointDensity
from epigrad.generative.depletion import reparameterisation
from epigrad.generative.observation import Observed, Reach, Setting, Source
from epigrad.generative.registry import Axis, Registry, own_values
from epigrad.generative.timeline import Timeline
from epigrad.infer.parameter import Values
from epigrad.infer.reparameterisation import Reparameterisation
from epigrad.results import Json


@dataclass(frozen=True, eq=False, repr=False)
class CompartmentalJoint:
    """A NumPyro model, which `eg.joint` makes. `MCMC(NUTS(joint))`, `Predictive` and `SVI` take it as it is.

    Each parameter is a sample site under the name that a fit gives it, and so is each stream. Under `Predictive` the
    streams are simulated. What a fit derives, and each stream's `<name>_mean`, are deterministic sites.
    """

    density: JointDensity
    timeline: Timeline
    #: The streams as the user gave them, with their data read; and the same streams laid on the timeline.
    sources: dict[str, Source]
    streams: dict[str, Observed]
    #: The user's priors, and the labelled axes of the parameters that are arrays.
    priors: Mapping[str, Prior]
    axes: dict[str, Axis]
    #: What a summary records of each target's processes.
    processes: dict[str, list[Json]]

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
        signals, paths = density.run(values)
        for name, expected in density.expected(values, signals, paths).items():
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

    def log_density(self, values: Mapping[str, Array]) -> Array:
        """The log of the prior times the likelihood at these parameters, computed exactly as `fit` does."""
        return self.density.log_density(
            self.density.held | {name: jnp.asarray(values[name]) for name in self.density.names}
        )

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
        setting = Setting(epidemic.model, float(epidemic.population), timeline, Registry(self.priors))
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
