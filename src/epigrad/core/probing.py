"""What a model's code does, found by running it: which of its inputs it reads, and whether it has changed."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from epigrad._xla.introspection import uses_first_argument
from epigrad.core.arrays import Array, Number, Vector
from epigrad.core.dynamics import Dynamics
from epigrad.core.inputs import stem
from epigrad.core.model import Model, State
from epigrad.core.module import with_values

#: The times of the probes, in days. They are uneven, so that a periodic rate cannot look constant.
_TIMES = np.array([0.0, 3.3, 17.7, 41.9, 97.1, 230.3, 510.7, 1300.9])


def _behaviour(dynamics: Dynamics, t: Array, state: State) -> PyTree:
    model, y, u = dynamics.at(t, state)
    known = "I" in y or type(model).prevalence is not Model.prevalence
    return dynamics.rates(t, state), model.series(t, y, u), model.prevalence(y) if known else 0.0


def reads(model: Model, inputs: dict[str, Number], name: str) -> bool:
    """Whether the model's flows use the input or parameter `name`, given a value of each input."""
    leaves, structure = jax.tree.flatten((model, inputs))
    return _reads(structure, tuple(map(np.shape, leaves)), name)


@lru_cache(maxsize=256)
def _reads(structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...], name: str) -> bool:
    model, inputs = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(shape, float) for shape in shapes])

    def rates(value: Number, model: Model, inputs: dict[str, Number]) -> PyTree:
        dynamics = Dynamics.of(model, {**inputs, name: value})
        # An input of the model's own may be there only for its series, but a restriction must move people.
        shown = stem(name) not in ("x", *model.declarations())
        return (_behaviour if shown else Dynamics.rates)(dynamics, jnp.zeros(()), dynamics.start())

    return uses_first_argument(rates, inputs[name], model, inputs)


def uses(model: Model, name: str) -> bool:
    """Whether a parameter enters the model anywhere: in its start, its constants, its flows or its series."""

    def everything(value: Number, model: Model) -> PyTree:
        dynamics = Dynamics.of(with_values(model, {name: value}))
        return _behaviour(dynamics, jnp.zeros(()), dynamics.start())

    return uses_first_argument(everything, getattr(model, name), model)


def signature(model: Model) -> Vector:
    """A few numbers that change with what the model does: its start, and its rates in made-up states and times.

    Unlike a hash of its text, they follow what it imports, and ignore its comments.
    """
    rng, dynamics = np.random.default_rng(0), Dynamics.of(model)
    start, unravel = ravel_pytree(dynamics.start())
    mixed = 0.5 * start + rng.random((len(_TIMES), len(start))) / len(start)

    def probe(t: Array, state: Vector, nudge: Array) -> Array:
        inputs = {name: usual + nudge for name, usual in model.inputs.items() if name == stem(name)}
        found = ravel_pytree((dynamics.start(), _behaviour(dynamics.under(inputs), t, unravel(jnp.asarray(state)))))[0]
        return jnp.nan_to_num(jnp.arcsinh(1e3 * found), posinf=0, neginf=0) @ np.cos(np.arange(len(found)) + 0.5)

    return jax.vmap(probe)(_TIMES, mixed, 0.5 * rng.random(len(_TIMES)))
