"""Any finite set of groups."""

import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Matrix, Number, Scalar, Vector
from epigrad.core.flows import Flow, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.core.numerics import monotone_root, spectral_radius
from epigrad.core.parameters import parameter
from epigrad.errors import InputError
from epigrad.messages import Message
from epigrad.models import common


class NetworkClasses(Model):
    """Classes of activity a_k and share p_k; class k gives up z_k of its activity (Britton, Ball and Trapman 2020).

    new_k = β0 (1 − x)² (a_k − z_k) S_k [ (1 − ε) Σ_j (a_j − e − z_j) I_j + ε ā (a_k − e − z_k) I_k / (a_k p_k) ]
    S_k' = −new_k      I_k' = new_k − γ I_k      R_k' = γ I_k

    ā = Σ a_j p_j, ε is the assortativity, and e is 1 with exclude_infector. β0 follows from r0.
    With a matrix C of contacts, a_k is its row sum in place of `activity`, and with q_k = 1 − z_k/a_k:

    new_k = β0 (1 − x)² q_k S_k Σ_j C_kj q_j I_j / p_j
    """

    r0: float = common.r0()
    activity: Vector = parameter((0.5, 1.0, 2.0), "activity of each class", above=0)
    shares: Vector = parameter((0.25, 0.5, 0.25), "share of the people in each class, or their number", above=0)
    assortativity: float = parameter(0.0, "share of contacts kept within a class", at_least=0, at_most=1)
    exclude_infector: bool = parameter(False, "one contact of each infected person leads back to their infector")
    contacts: Matrix | None = parameter(
        None, "contacts that one person of a row's class has with each column's", at_least=0
    )
    seeds: Vector | None = parameter(
        None, "weights by which i0 is shared out; activity times share if not given", at_least=0
    )
    ifr: Number = parameter(0.0068, "share of infections that are fatal, or one a class", at_least=0, at_most=1)
    gamma: float = common.gamma()
    i0: float = common.i0()

    inputs = {"x": 0.0, "z": 0.0}
    glossary = {"deaths": Message("share of people who die")}

    def constants(self) -> dict[str, Number]:
        return {"radius": self._radius(self._shares, 0.0)}

    def start(self) -> State:
        seeds = self._activity * self._shares if self.seeds is None else self.seeds
        infected = jnp.minimum(self.i0 * seeds / seeds.sum(), self._shares)
        return {"S": self._shares - infected, "I": infected, "R": jnp.zeros_like(infected)}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        if self.contacts is None:
            across, within = self._infectiousness(u.z)
            force = (self.activity - u.z) * (jnp.sum(across * y.I) + within * y.I)
        else:
            force = self._restricted_contacts(self.contacts, u.z) @ y.I
        new = self.r0 * self.gamma / u.radius * (1 - u.x) ** 2 * y.S * force
        return [infection("S", "I", new), flow("I", "R", self.gamma * y.I)]

    def exposure(self, u: Names) -> Number:
        return (1 - u.x) * (1 - u.z / self._activity)

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        r_t = self.r0 * u.transmission * (1 - u.x) ** 2 * self._radius(y.S, u.z) / u.radius
        return {"r_t": r_t, **self.at_end(y)}

    def at_end(self, y: Names) -> dict[str, Number]:
        return {"deaths": jnp.sum(self.ifr * y.R)}

    def closed_forms(self) -> dict[str, Number]:
        return {"r0": self.r0}

    def check(self) -> None:
        classes = np.size(self.shares)
        if np.ndim(self.shares) != 1 or not 1 <= classes <= common.MAX_CLASSES:
            raise InputError(f"shares must be a list of 1 to {common.MAX_CLASSES} numbers, not {classes}.")
        if abs(self.shares.sum() - 1) > 1e-3 and self.shares.min() < 1:
            raise InputError(f"shares must sum to 1, not {self.shares.sum():g}, or else be numbers of people.")
        shapes: dict[str, list[tuple[int, ...]]]
        shapes = {"activity": [(classes,)]} if self.contacts is None else {"contacts": [(classes, classes)]}
        shapes |= {"seeds": [(classes,)], "ifr": [(classes,), ()]}
        for name, allowed in shapes.items():
            if getattr(self, name) is not None and np.shape(getattr(self, name)) not in allowed:
                wanted, given = (
                    "×".join(map(str, shape)) or 1 for shape in (allowed[0], np.shape(getattr(self, name)))
                )
                raise InputError(f"shares has {classes} classes, so {name} needs {wanted} numbers, not {given}.")
        if self.contacts is not None and (self.assortativity or self.exclude_infector):
            raise InputError("contacts says who meets whom, so leave assortativity and exclude_infector unset.")
        if self._activity.min() <= 0:
            raise InputError("Every row of contacts needs a contact. Leave out a class that has none.")
        if self.exclude_infector and (self.activity * (self.activity - 1)) @ self.shares <= 0:
            raise InputError("With exclude_infector, activity counts contacts, and so few leave none to infect.")
        if self.seeds is not None and not self.seeds.any():
            raise InputError("seeds must be above 0 for at least one class.")

    def check_input(self, name: str, values: np.ndarray) -> None:
        if name != "z":
            return
        if values.shape[1:] not in ((), self.shares.shape):
            raise InputError(f"z must be one number, or one for each of the {len(self.shares)} classes.")
        most = np.maximum(np.asarray(self._activity) - self.exclude_infector, 0)
        if (values < 0).any() or (values.reshape(len(values), -1) > most * (1 + 1e-12)).any():
            raise InputError(f"z must be at least 0 and at most what each class can give up, {most.round(6).tolist()}.")

    def cautions(self) -> dict[str, Message]:
        if self.exclude_infector and self.activity.min() < 1:
            return {
                "negative_infectiousness": Message(
                    "With exclude_infector, a class with less than one contact has a negative infectiousness. Give "
                    "activity as numbers of contacts, each at least 1."
                )
            }
        return {}

    @property
    def _shares(self) -> Vector:
        return self.shares / self.shares.sum()

    @property
    def _activity(self) -> Vector:
        return self.activity if self.contacts is None else self.contacts.sum(axis=1)

    def _infectiousness(self, z: Number) -> tuple[Vector, Vector]:
        """The weights of I_j in the force of infection across classes, and within one."""
        onward, mean = self.activity - self.exclude_infector - z, jnp.sum(self.activity * self._shares)
        return (1 - self.assortativity) * onward, self.assortativity * mean * onward / (self.activity * self._shares)

    def _restricted_contacts(self, contacts: Matrix, z: Number) -> Matrix:
        kept = 1 - z / self._activity
        return kept[:, None] * contacts * kept / self._shares

    def _radius(self, susceptible: Vector, z: Number) -> Scalar:
        """The spectral radius of the next-generation matrix, over β0/γ."""
        if self.contacts is not None:
            return spectral_radius(susceptible[:, None] * self._restricted_contacts(self.contacts, z))
        # A diagonal d plus rank one: the largest eigenvalue solves Σ w_k/(ρ − d_k) = 1, which needs no matrix.
        weights, diagonal = ((self.activity - z) * susceptible * part for part in self._infectiousness(z))
        weights, gaps = weights + 1e-30, diagonal.max() - diagonal
        above = monotone_root(lambda above: 1 / jnp.sum(weights / (above + gaps)) - 1, jnp.max(weights - gaps))
        return diagonal.max() + above
