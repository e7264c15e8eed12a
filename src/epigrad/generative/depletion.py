"""The reparameterisations that a fit offers to the sampler.

Counts show how fast the susceptible are depleted, which fixes only a combination of heterogeneity and reporting. A
random walk in transmission can mimic both.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.signals import Signal
from epigrad.generative.chance.density import FilteredDensity
from epigrad.generative.density import JointDensity
from epigrad.generative.observation import Observed, Reach
from epigrad.generative.varying import TRANSMISSION
from epigrad.generative.walk_compensation import compensation_of
from epigrad.infer.parameter import Values
from epigrad.infer.reparameterisation import Reparameterisation
from epigrad.models import conventions
from epigrad.models.ridge import Ridge, depletion

#: The whole wave informs the depletion, so the ridge is straightest when set at this share of the wave's cases.
_SHARE_OF_WAVE = 0.75


class Depletion(eqx.Module):
    """The steps of a walk in transmission that mimic depletion, by least squares in a linearised SIR."""

    #: The walk's daily columns.
    columns: Matrix
    days: Array
    removal: Array
    heterogeneity: Array
    #: Scale · infections so far, at each week's middle.
    reported: Vector
    #: The steps that mimic weekly changes in the log of R_t, and in the log of infections alone.
    by_growth: Matrix
    by_level: Matrix
    #: The names of the heterogeneity and of the scale; None for one that is not fitted.
    names: tuple[str | None, str | None] = eqx.field(static=True)

    def steps(self, values: Values) -> Vector:
        cv2, scale = self._leading(values)
        in_growth, in_level = depletion(cv2, self.reported / scale)
        return self.by_growth @ in_growth + self.by_level @ in_level

    def curve(self, density: JointDensity, values: Values) -> Array:
        """The fitted infections are smoother than the counts, have no gaps, and allow for any delay."""
        counting = replace(density, epidemic=replace(density.epidemic, signals=(Signal(),)))
        return self._leading(values)[1] * counting.run(values)[0][Signal().key]

    def along(self, curve: np.ndarray) -> Self:
        days, middles = int(self.days), np.arange(3, len(curve), 7)
        growth = np.gradient(np.log(np.fmax(curve[:days], 0) + 1e-300))
        infectivity = np.clip(growth + self.removal, 0.02, 2)[:, None]

        def accrued(paths: np.ndarray) -> np.ndarray:
            return np.cumsum(infectivity * paths, axis=0) - infectivity * paths / 2

        seen = middles < max(days + 3, 11)
        weekly = scipy.interpolate.CubicSpline(middles[seen], np.eye(len(middles))[seen])(np.arange(days))
        effect = self.columns[:days] + accrued(np.asarray(self.columns[:days]))
        nearest = np.linalg.solve(effect.T @ effect + 0.01 * np.eye(effect.shape[1]), effect.T)
        reported = (curve.cumsum() - curve / 2)[middles]
        return replace(self, reported=reported, by_growth=nearest @ accrued(weekly), by_level=nearest @ weekly)

    def _leading(self, values: Values) -> tuple[Array, Array]:
        cv2, scale = self.names
        return self.heterogeneity if cv2 is None else values[cv2], jnp.ones(()) if scale is None else values[scale]


def reparameterisation(density: JointDensity, streams: dict[str, Observed], anchor: Reach | None) -> Reparameterisation:
    """The coordinates that suit these parts."""
    model = density.epidemic.model
    singles = {each.name: (each.low, each.high) for each in density.parameters if not each.shape}
    exact = model.has_population and not isinstance(density, FilteredDensity)
    if exact and anchor is not None and (compensation := compensation_of(density, streams, anchor)) is not None:
        scale = next(each.traits.scale for each in density.parameters if each.name == compensation.walk)
        return Reparameterisation(None, None, (), compensation.walk if scale in singles else None, (), compensation)
    cv2 = conventions.HETEROGENEITY if conventions.HETEROGENEITY in singles else None
    scale = anchor.scale if anchor is not None and anchor.scale in singles else None
    ridge = None
    if anchor and anchor.reported and cv2 and scale and (singles[cv2], singles[scale]) == ((0, None), (0, 1)):
        surveyed = any(stream.about["kind"] == "survey" for stream in streams.values())
        ridge = Ridge.at(min(_SHARE_OF_WAVE * anchor.reported, _SHARE_OF_WAVE), pinned=surveyed)

    walks = [each.name for each in density.parameters if each.traits.scale in singles and not each.traits.centred]
    in_transmission = density.varying.get(TRANSMISSION)
    mimics = {name: in_transmission.columns(name) for name in walks} if in_transmission else {}
    walk = next((name for name, columns in mimics.items() if columns is not None), next(iter(walks), None))
    mimicry, columns = None, mimics.get(walk or "")
    if columns is not None and len(columns) > 10 and model.has_population:
        weeks, constant = len(columns[3::7]), conventions.heterogeneity(model)
        mimicry = Depletion(
            columns,
            density.epidemic.days,
            np.asarray(conventions.removal_rate(model), float),
            np.asarray(0 if constant is None else constant, float),
            np.zeros(weeks),
            np.zeros((columns.shape[1], weeks)),
            np.zeros((columns.shape[1], weeks)),
            (cv2, scale),
        )
    others = {stream.reach.scale for stream in streams.values() if stream.reach} - {scale}
    positive = sorted(name for name in others if name in singles and singles[name][0] == 0)
    ratios = tuple((name, scale) for name in positive) if scale and singles[scale][0] == 0 else ()
    leading = tuple(name for name in (cv2, scale) if name)
    delay = next((stream.about["delay"] for stream in streams.values() if anchor and stream.reach is anchor), None)
    mean = delay["names"][0] if delay and "names" in delay and mimicry is not None else None
    return Reparameterisation(ridge, mimicry, leading, walk, ratios, delay=mean if mean in singles else None)
