"""Giving each stratum of one axis controls of its own."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, replace

import jax.numpy as jnp
import numpy as np

from epigrad.control import Control, Problem
from epigrad.core.arrays import Array, Number
from epigrad.core.draws import Draws
from epigrad.core.inputs import stem
from epigrad.core.model import Model, Names
from epigrad.core.module import with_values
from epigrad.core.parameters import parameter
from epigrad.core.strata import Unmixed
from epigrad.core.transformations.base import axes_of, in_stratum, shares_on
from epigrad.core.transformations.stratified import structures
from epigrad.errors import InputError, option, unknown_name

SAME_FOR_ALL, EACH_ALONE = "the same for all", "each ignoring the others"


class ByStratum(Problem):
    """With `by`, each control is one for each stratum, as x[east] is. Without it, these methods change nothing."""

    _: KW_ONLY
    by: str = parameter("", "an axis of the model's strata, each of which gets its own controls")

    def alternatives(self) -> dict[str, Problem]:
        return {SAME_FOR_ALL: self.replace(by="")} if self.by else {}

    def _blind(self) -> dict[str, Problem]:
        coupled = hasattr(self.model, "isolated") and self.by == axes_of(self.model)[-1][0]
        return {EACH_ALONE: with_values(self, {"model": self.model.isolated()})} if coupled else {}

    def _sizes(self) -> dict[str, float]:
        if not self.by:
            return {}
        kinds, shares = {stem(name) for name in self.controls()}, np.asarray(shares_on(self.model, self.by))
        return {key: share for name in kinds for key, share in zip(self._names(name), shares, strict=True)}

    def check(self) -> None:
        if not self.by:
            return
        known, moving = (
            dict(axes_of(self.model)),
            {each.axis: each for each in structures(type(self.model))}.get(self.by),
        )
        if not known:
            raise InputError(f"{option('by')} needs a model with strata. Make one with eg.stratify.")
        if self.by not in known:
            raise unknown_name("axis", self.by, known)
        if moving is not None and (moving.may_be_empty or (moving.moves and moving.born is None)):
            raise InputError(f"People move between the strata of {self.by}, so their costs cannot be weighed by size.")
        if any("[" not in name for name in self.controls()):
            raise InputError(f"{self.name()} takes no {option('by')}. Use lockdown, rollout or measure.")

    @property
    def _one_model(self) -> Model:
        return self.model.models if isinstance(self.model, Draws) else self.model

    def _names(self, name: str) -> list[str]:
        """Those of a control, stratum by stratum."""
        if not self.by:
            return [name]
        labels = dict(axes_of(self._one_model)).get(self.by, ())
        return [in_stratum(self._one_model, name, self.by, label) for label in labels]

    def _for_each(self, name: str, control: Control) -> dict[str, Control]:
        """A change of every stratum's control costs what that of the common one would."""
        if not self.by or control.change_cost is None:
            return dict.fromkeys(self._names(name), control)
        costs = control.change_cost * shares_on(self.model, self.by)
        return {key: replace(control, change_cost=costs[k]) for k, key in enumerate(self._names(name))}

    def _level(self, inputs: Names | Mapping[str, Number], name: str) -> Number:
        return jnp.stack([inputs[key] for key in self._names(name)]) if self.by else inputs[name]

    def _a_head(self, cost: Number) -> Number:
        """The mean of each stratum's cost a head."""
        cost = shares_on(self.model, self.by) @ cost if self.by else cost
        # What was in force in a fit of several regions may differ between them.
        return shares_on(self.model, "region") @ cost if jnp.ndim(cost) and self._of_regions else cost

    @property
    def _of_regions(self) -> bool:
        """Whether the model is that of a fit of several regions, whose paths have those on a last axis."""
        return isinstance(self._one_model, Unmixed) or hasattr(self._one_model, "isolated")

    def _named(self, name: str, levels: Number) -> dict[str, Number]:
        """The inverse of `_level`."""
        return dict(zip(self._names(name), levels, strict=True)) if self.by else {name: levels}  # type: ignore[arg-type]

    def _in_every(self, paths: Mapping[str, Array]) -> dict[str, Array]:
        """Paths by draw and day, and perhaps by region, for each stratum's control."""
        apart = self._of_regions and self.by == "region"
        return {
            key: path[..., place] if apart and path.ndim > 2 else path
            for name, path in paths.items()
            for place, key in enumerate(self._names(name))
        }
