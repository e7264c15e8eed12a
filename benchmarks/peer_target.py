"""What the peers of a fit get free of charge: epigrad's coordinates, its mode and its curvature."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import epigrad as eg
from epigrad._xla.compile import Compiler
from epigrad.generative.keywords import Keywords, joint_of
from epigrad.generative.streams import lag_weights
from epigrad.infer.parameter import zero_sum_basis
from epigrad.infer.settings import Sampling
from epigrad.infer.walk_coordinates import NODE_WIDTH, NODES
from epigrad.models import ridge
from epigrad.posterior.sampling import Search


class Whitened:
    """The network model's posterior, in coordinates in which the mode is 0 and its curvature is 1."""

    def __init__(self, counts: eg.Counts, keywords: dict[str, Any]) -> None:
        self.counts, compiler = counts, Compiler()
        self.joint = joint_of(
            eg.models.Network, counts, Keywords(**keywords).settled(eg.models.Network, counts), compiler
        )
        start = Search(self.joint, Sampling(), compiler)(0)
        self.posterior, self.centre, self.scale = start.target, start.modes[0].centre, start.modes[0].scale
        self.size = len(self.centre)
        self.value_and_gradient = jax.jit(jax.value_and_grad(lambda at: self.posterior.log_density(self._free(at))))
        self._values = jax.jit(jax.vmap(jax.vmap(lambda at: self.posterior.constrain(self._free(at))[0])))

    def _free(self, whitened: jax.Array) -> jax.Array:
        return self.centre + self.scale @ whitened

    def parameters(self, draws: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The named parameters of whitened draws, by chain."""
        values = self._values(draws)
        return {name: np.asarray(values[name]) for name in names}

    def stan_data(self) -> dict[str, Any]:
        """The data block of the program in `stan/` that has the same parts."""
        counts, offered = self.counts, self.posterior.reparameterisation.ridge
        data = {
            "T": len(counts),
            "counts": counts.series.to_numpy(int),
            "weekday": counts.series.index.day_of_week + 1,
            "population": counts.population,
            "gamma": self.joint.density.epidemic.model.gamma,
            "first_count_location": self._prior("first_count")[0],
            "reported": offered.reported,
            "least": offered.least,
            "visible_fall": ridge.VISIBLE_FALL,
            "leak": ridge.LEAK,
            "contrasts": zero_sum_basis(7),
            "N": self.size,
            "centre": self.centre,
            "curvature_scale": self.scale,
        }
        data |= self._walk() if self.posterior.mimicking else {"bend": self.posterior.bend}
        data |= self._streams() if len(self.joint.streams) > 1 else {}
        return {name: np.asarray(value).tolist() for name, value in data.items()}

    def _prior(self, name: str) -> tuple[np.ndarray, ...]:
        return next(each.law.arguments for each in self.joint.density.parameters if each.name == name)

    def _walk(self) -> dict[str, Any]:
        normals, mimicry = self.posterior.normals, self.posterior.reparameterisation.mimicry
        scales = normals.lead_scale, normals.rest_scale
        special = self.joint.density.observations["cases"].special_days
        return {
            "kind_of_day": (1 + special["holiday"] + 2 * special["after_holiday"])[: len(self.counts)].astype(int),
            "K": self.posterior.mimicking,
            "J": len(NODES),
            "W": len(mimicry.reported),
            "drift_basis": mimicry.columns[: len(self.counts)],
            "nodes": NODES,
            "node_width": NODE_WIDTH,
            "lead_maps": np.vstack(np.dstack([normals.lead_centre, normals.lead_scale])),
            "rest_maps": np.vstack(np.dstack([normals.rest_centre, normals.rest_scale])),
            "diagonals": np.hstack([np.diagonal(each, axis1=1, axis2=2) for each in scales]).T,
            "weekly_reported": mimicry.reported,
            "by_growth": mimicry.by_growth,
            "by_level": mimicry.by_level,
        }

    def _streams(self) -> dict[str, Any]:
        data = dict(zip(("earlier_growth_location", "earlier_growth_sd"), self._prior("earlier_growth"), strict=True))
        for name, seen in self.joint.density.observations.items():
            weights, days = lag_weights(seen.delay, seen.stay, {}), np.flatnonzero(seen.known)
            data |= {f"{name}_lags": len(weights), f"{name}_weights": weights[::-1]}
            data |= {name: seen.observed[days].astype(int), f"{name}_rows": len(days), f"{name}_days": days + 1}
        return data
