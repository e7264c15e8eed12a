"""Every number that the analysis of a model gives, by name."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp

from epigrad.analysis.equilibrium import at_rest, steady_values
from epigrad.analysis.reproduction import derived_r0, has_steady_size, herd_immunity_threshold, is_seasonal
from epigrad.analysis.wave import WAVE_SOLVER, derived_wave, has_imports
from epigrad.core.arrays import Input, Inputs, Number, Truth
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model, Names
from epigrad.core.module import as_arrays
from epigrad.core.roles import Roles
from epigrad.core.simulate import failure, prepared
from epigrad.core.solver import Solver, require
from epigrad.errors import unknown_name
from epigrad.messages import Message

_MEANINGS = {
    "r0": Message("reproduction number in the disease-free state, unrestricted"),
    "herd_immunity_threshold": Message("share immune through infection at which R_t, unrestricted, falls to 1"),
    "final_size": Message("share ever infected"),
    "peak_prevalence": Message("highest share infectious at one time"),
    "peak_time": Message("time of that peak"),
    "attack_at_peak": Message("share ever infected by the peak; a reinfection counts again"),
    "r_disease_free": Message("reproduction number in the disease-free state"),
    "endemic_prevalence": Message("share infectious in the highest endemic equilibrium"),
    "fold_r": Message("disease-free reproduction number below which no epidemic can persist"),
    "fold_prevalence": Message("share infectious at that fold"),
}
_NO_PEAK = Message("Prevalence rises to its lasting level and never turns, so there is no peak.")
_ABSENCES = {
    "herd_immunity_threshold": Message(
        "Lasting immunity from infection never brings the reproduction number down to 1."
    ),
    "peak_time": _NO_PEAK,
    "attack_at_peak": _NO_PEAK,
    "r0": Message("The flows have no disease-free state in which the infected are removed."),
    "r_disease_free": Message("Infection comes from outside too, so no state is free of it."),
}
#: What a model may be, with the quantities that it then lacks, and why.
_OBSTACLES = {
    "seasonal": (
        ("r0", "herd_immunity_threshold", "homogeneous_threshold"),
        Message("Transmission rises and falls with the seasons, so no one day's reproduction number is R0."),
    ),
    "several": (
        ("herd_immunity_threshold", "final_size", "attack_at_peak", "peak_prevalence"),
        Message("The states add up to more than one population, as hosts and vectors do, so there is no one share."),
    ),
    "growing": (
        ("peak_prevalence", "peak_time", "attack_at_peak"),
        Message("The population grows without limit, and the number infectious grows with it."),
    ),
    "imports": (("final_size",), Message("Infection keeps coming from outside, so the epidemic never ends.")),
}


def quantity(model: Model, name: str, inputs: Inputs | None = None, *, solver: Solver | None = None) -> Number:
    """One of the `values` of `analyze`, for `jax.grad`; NaN if it does not exist.

    `jit` and `vmap` work too, except for an equilibrium or a fold that the model has no closed form for.

    Args:
        model: The model, with a number for each parameter.
        name: The value's name, such as "final_size" or "r0".
        inputs: Constants or paths for `x`, `transmission`, an input of the model's own or any parameter, as in
            `simulate`.
        solver: How to integrate the wave. The default is adaptive, with tight tolerances, and allows enough steps for a
            very slow wave.
    """
    return measured(*prepared(model, inputs), solver or WAVE_SOLVER, [name])[name]


def measured(model: Model, inputs: dict[str, Input], solver: Solver, names: Sequence[str] = ()) -> dict[str, Number]:
    """The quantities `names`, or all of them, computed no further than they need. A closed form has precedence."""
    found = {} if inputs or not names else closed_forms(model)
    if not names or not found.keys() >= set(names):
        found, ok = of_wave(model, inputs, solver)
        found = require(found, ok, failure(model))
    if (not names or not found.keys() >= set(names)) and (steady := at_rest(model, inputs)) is not None:
        found = steady_values(steady) | found
    for name in names:
        if name not in found:
            raise unknown_name(f"outcome of {type(model).__name__}", name, found)
    return {name: found[name] for name in names or in_order(model, found)}


@jax.jit
def closed_forms(model: Model) -> dict[str, Number]:
    """The model's closed forms, as arrays."""
    return {name: jnp.asarray(value, float) for name, value in model.closed_forms().items()}


@jax.jit
def of_wave(model: Model, inputs: dict[str, Input], solver: Solver) -> tuple[dict[str, Number], Truth]:
    """All the quantities that need no search outside JAX, and whether the solve succeeded."""
    closed = closed_forms(model)
    wave, end, ok = derived_wave(Dynamics.of(model, inputs), solver)
    endless = jnp.isnan(wave["final_size"])
    values = {
        "r0": closed["r0"] if "r0" in closed else derived_r0(Dynamics.of(model)),
        "herd_immunity_threshold": herd_immunity_threshold(model, solver),
        **wave,
        **{name: jnp.where(endless, jnp.nan, value) for name, value in model.at_end(Names("state", end)).items()},
        **({} if inputs else closed),
    }
    return {name: jnp.asarray(value, float) for name, value in values.items()}, ok


def in_order(model: Model, found: Mapping[str, object]) -> list[str]:
    """The names in the order in which they are shown. JAX returns them in alphabetical order."""
    return [name for name in dict.fromkeys([*_MEANINGS, *model.glossary, *found]) if name in found]


def meaning(model: Model, name: str) -> str:
    """What a quantity is, in words."""
    general = Message("{name} at that fold").format(name=name.removeprefix("fold_")) if name.startswith("fold_") else ""
    return model.glossary.get(name) or _MEANINGS.get(name, general)


def absence(model: Model, name: str) -> str:
    """Why a quantity does not exist."""
    if name in model.absences:
        return model.absences[name]
    for obstacle, (names, reason) in _OBSTACLES.items():
        if name in names and _obstacles(as_arrays(model))[obstacle]:
            return reason
    if name in _ABSENCES:
        return _ABSENCES[name]
    if name.startswith("fold_"):
        return Message(
            "The endemic branch has no fold: it grows out of the disease-free state as the threshold is passed."
        )
    if name in jax.eval_shape(closed_forms, model):
        return Message("The model's closed form has no value at these parameters.")
    return Message("Births or the loss of immunity renew the susceptible, so the epidemic has no end to count up to.")


@jax.jit
def _obstacles(model: Model) -> dict[str, Truth]:
    dynamics = Dynamics.of(model)
    return {
        "seasonal": is_seasonal(dynamics),
        "several": jnp.isnan(Roles.of(dynamics).everyone(dynamics.start())),
        "growing": jnp.logical_not(has_steady_size(dynamics)),
        "imports": has_imports(dynamics),
    }
