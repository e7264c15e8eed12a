"""Every number that the analysis of a model gives, by name, and their derivatives."""

from dataclasses import replace
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.analysis.reproduction import derived_r0, herd_immunity_threshold
from epigrad.analysis.wave import derived_wave
from epigrad.core.dynamics import Dynamics
from epigrad.core.inputs import Steps
from epigrad.core.model import Model
from epigrad.core.module import values_of, with_values
from epigrad.core.solver import Solver

MEANINGS = {
    "r0": "basic reproduction number",
    "herd_immunity_threshold": "share immune through infection at which R_t, unrestricted, falls to 1",
    "final_size": "share ever infected",
    "peak_prevalence": "highest share infectious at one time",
    "peak_time": "time of that peak",
    "attack_at_peak": "share ever infected by the peak",
}
_NO_PEAK = "Prevalence rises to its lasting level and never turns, so there is no peak."
ABSENCES = {
    "final_size": "Births or the loss of immunity renew the susceptible, so there is no last infection to count up to.",
    "peak_time": _NO_PEAK,
    "attack_at_peak": _NO_PEAK,
    "herd_immunity_threshold": "Immunity from infection never brings the reproduction number down to 1.",
}

# Derivatives are taken in forward mode, which costs one solve for each entry of a parameter.
MOST_ENTRIES = 64


@jax.jit
def measure(model: Model, inputs: dict[str, Any], solver: Solver) -> tuple[dict[str, Any], Any]:
    """The quantities, NaN where one does not exist, and whether the solve held. A closed form has precedence."""
    dynamics, closed = Dynamics.of(model, inputs), model.closed_forms()
    wave, _, ok = derived_wave(dynamics, solver)
    values = {
        "r0": closed["r0"] if "r0" in closed else derived_r0(Dynamics.of(model)),
        "herd_immunity_threshold": herd_immunity_threshold(model, solver),
        **wave,
        **({} if inputs else closed),
    }
    return {name: jnp.asarray(value, float) for name, value in values.items()}, ok


def variables(model: Model, inputs: dict[str, Any]) -> dict[str, Any]:
    """What derivatives are taken by: the parameters, and the values of the inputs."""
    found = {name: value for name, value in values_of(model).items() if isinstance(value, np.ndarray | jax.Array)}
    for name, path in inputs.items():
        if isinstance(path, Steps) or not callable(path):
            found[name] = path.values if isinstance(path, Steps) else path
    return found


def varied(model: Model, inputs: dict[str, Any], values: dict[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The model and the inputs with some of their `variables` replaced, unchecked."""

    def moved(path: Any, value: Any) -> Any:
        return Steps(value, path.times) if isinstance(path, Steps) else value

    changed = {name: moved(path, values[name]) if name in values else path for name, path in inputs.items()}
    return with_values(model, {name: value for name, value in values.items() if name not in inputs}), changed


@partial(jax.jit, static_argnames="by")
def differentiate(
    model: Model, inputs: dict[str, Any], solver: Solver, by: tuple[str, ...]
) -> tuple[dict[str, dict[str, Any]], tuple[dict[str, Any], Any]]:
    """The derivative of each quantity by each of the variables `by`, and what `measure` gives."""
    forward = replace(solver, adjoint=diffrax.ForwardMode())

    def measured(values: dict[str, Any]) -> tuple[dict[str, Any], tuple[dict[str, Any], Any]]:
        found = measure(*varied(model, inputs, values), forward)
        return found[0], found

    every = variables(model, inputs)
    return jax.jacfwd(measured, has_aux=True)({name: every[name] for name in by})
