"""Which of a model's states carry infection, and which stay empty."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.compile import Compiler
from epigrad.analysis.next_generation import Generations
from epigrad.core.arrays import Array
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model, State
from epigrad.core.roles import Roles
from epigrad.errors import InputError


class Kinds(eqx.Module):
    """`carriers` are the `infected` people and what stands for them, such as a weighted prevalence.

    `empty` holds the name and shape of each state that nobody enters, which then need not be solved.
    """

    carriers: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    empty: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, varying: Iterable[str], days: int, compiler: Compiler) -> "Kinds":
        """Found by trying the model, with something in each of the inputs and parameters that are `varying`."""
        inputs = {name: np.asarray(getattr(model, name, 0.0)) + 0.01 for name in varying}
        start, kept, entering, entered = compiler.bind(_tried, (model, inputs))(np.linspace(0, days, 64))
        carriers = tuple(name for name in start if not kept[name].all())
        infected = tuple(name for name in Roles.of(Dynamics.of(model)).touched if name in carriers)
        if not infected:
            # As in `network`, where infection is carried by a weighted count of the infected.
            infected = tuple(name for name in start if entering[name].any())
            carriers += infected
        if not any(start[name].any() for name in infected):
            raise InputError(
                f"{type(model).__name__} starts with nobody who carries infection, so its regions cannot infect each "
                "other. Mark its new infections with eg.infection, and let i0 start them."
            )
        empty = [name for name in start if name not in carriers and not entered[name].any()]
        return cls(carriers, infected, tuple((name, start[name].shape) for name in empty))

    def nobody(self) -> State:
        """The empty states."""
        return {name: np.zeros(shape) for name, shape in self.empty}


def _tried(given: tuple[Model, dict[str, Array]], times: Array) -> tuple[State, State, State, State]:
    """The start; a state of ones without its carriers; which states infection leads to; and where people can be."""
    dynamics = Dynamics.of(*given)
    start = dynamics.start()
    kept = Generations(Dynamics.of(given[0]), jnp.zeros(()), start).cleared(jax.tree.map(jnp.ones_like, start))

    def spread(_: int, entered: State) -> State:
        state = jax.tree.map(lambda anyone: 0.1 * anyone, entered)
        rates = jax.vmap(lambda t: dynamics.rates(t, state)[0])(times)
        return jax.tree.map(lambda anyone, rate: anyone | (rate != 0).any(), entered, rates)

    targets = {flow.target for flow in dynamics.flows(jnp.zeros(()), start) if flow.transmits and flow.people}
    entering = {name: name in targets for name in start}
    return (
        start,
        kept,
        entering,
        jax.lax.fori_loop(0, len(start), spread, jax.tree.map(lambda value: value != 0, start)),
    )
