"""The latent epidemic of a fit: from parameter values to each signal, day by day."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from epigrad.core.arrays import Array, Daily
from epigrad.core.dynamics import Dynamics, net_rates
from epigrad.core.jumps import Jumps
from epigrad.core.model import Model, State
from epigrad.core.module import T, with_values
from epigrad.core.rollout import RK4, FixedSteps, advance, rollout
from epigrad.core.signals import Signal
from epigrad.core.solver import Clipped, Solver
from epigrad.generative.growing_mode import GrowingMode
from epigrad.generative.varying import Varying
from epigrad.infer.parameter import Values
from epigrad.models import conventions
from epigrad.models.lean import lean

#: Signals or inputs by name.
Paths: TypeAlias = dict[str, Daily]
#: A state, and how much of each counted flow has passed since the day began.
Counted: TypeAlias = tuple[State, State]
#: How a run is made. "quick" has the fastest gradient, but suits neither forward mode nor a `vmap` over windows.
#: "plain" suits every transformation. "adaptive" is a tight solve that checks the other two, and is NaN if it fails.
Route: TypeAlias = Literal["quick", "plain", "adaptive"]

#: Methods and steps a day, from the fastest. A fit moves down the list until its check on the steps passes.
GRIDS = ((diffrax.Bosh3, 1), (diffrax.Tsit5, 1), (diffrax.Tsit5, 4), (diffrax.Tsit5, 16))

_TIGHT = Solver(max_steps=4096, adjoint=diffrax.ForwardMode())
_TINY_SEED = 1e-12
#: With more classes, written-out stages are slower: XLA computes the earlier ones again in each loop that it fuses.
_MOST_UNROLLED = 10


@dataclass(frozen=True)
class Seeding:
    """Derives the model's seed from a fitted first count.

    The seed is such that `scale` · population · `signal` equals `count` at the start; `scale` and `count` name
    parameters.
    """

    count: str
    scale: str
    signal: Signal


class Epidemic(eqx.Module):
    """A model over a window. Daily arrays have `length` rows, of which the first `days` are run.

    Each input is held constant within a day.
    """

    model: Model
    population: Array
    days: Array
    length: int = eqx.field(static=True)
    signals: tuple[Signal, ...] = eqx.field(static=True)
    seeding: Seeding | None = eqx.field(static=True)
    grid: int = eqx.field(static=True, default=0)
    #: Whether the window is long, and people can be infected again within it.
    several_waves: bool = eqx.field(static=True, default=False)
    #: How the seed is spread over the stages, unless as the model has it; and the known inputs under which it grew.
    growing_mode: GrowingMode | None = eqx.field(static=True, default=None)
    first_inputs: Values = eqx.field(default_factory=dict)

    @property
    def steps(self) -> tuple[type[diffrax.AbstractERK], int]:
        """The method and the steps a day. Over several waves, third-order errors add up to more than a fit allows."""
        return (RK4, 1) if self.several_waves and self.grid == 0 else GRIDS[self.grid]

    def model_at(self, values: Values) -> Model:
        """The model with the fitted values in place."""
        model = with_fitted(self.model, values)
        if (seeding := self.seeding) is None:
            return model
        per_seed = jnp.sum(values[seeding.scale] * self.per_seed(model, seeding.signal))
        seed = values[seeding.count] / (self.population * per_seed)
        return with_values(model, {conventions.SEED: jnp.where((seed < 1) | (not model.has_population), seed, jnp.nan)})

    def start(self, dynamics: Dynamics) -> State:
        """The state as the window opens."""
        if self.growing_mode is None:
            return dynamics.start()
        return self.growing_mode.start(dynamics.under(self.first_inputs))

    def per_seed(self, model: Model, signal: Signal) -> Array:
        """The signal at the start for each unit of the seed, when that is small."""
        dynamics = Dynamics.of(with_values(model, {conventions.SEED: _TINY_SEED}))
        return signal.now(dynamics, jnp.zeros(()), self.start(dynamics)) / _TINY_SEED

    def run(self, values: Values, inputs: Paths, route: Route) -> Paths:
        """Each signal on each day."""
        model = self.model_at(values)
        if route != "adaptive" and self.signals == (Signal(),):
            model = lean(model, inputs)
        if route != "quick":
            return self.run_with_states(model, inputs, route)[0]

        def step(t: Array, state: State, dynamics: Dynamics, today: Paths) -> tuple[State, Paths]:
            return self._day(FixedSteps(*self.steps), t, 1.0, state, dynamics.under(today))

        dynamics = Dynamics.of(model)
        blank = {signal.key: jnp.zeros((self.length, *signal.shape)) for signal in self.signals}
        return rollout((self.start(dynamics), dynamics, inputs), jnp.asarray(self.days, int), step, blank)

    def run_with_states(self, model: Model, inputs: Paths, route: Route = "plain") -> tuple[Paths, State]:
        """Each signal of `model` on each day, and its state as each day begins."""
        dynamics, solver = Dynamics.of(model), _TIGHT if route == "adaptive" else FixedSteps(*self.steps)

        def step(state: State, today: tuple[Array, Paths]) -> tuple[State, tuple[Paths, State]]:
            t, inputs = today
            after, signals = self._day(solver, t, jnp.where(t < self.days, 1.0, 0.0), state, dynamics.under(inputs))
            return after, (signals, state)

        return jax.lax.scan(step, self.start(dynamics), (jnp.arange(self.length, dtype=float), inputs))[1]

    def _day(
        self, solver: FixedSteps | Solver, t: Array, length: Array | float, state: State, dynamics: Dynamics
    ) -> tuple[State, Paths]:
        # Counting from zero each day avoids a difference of sums, which can round to zero or below.
        nothing = {signal.key: jnp.zeros(signal.shape) for signal in self.signals if signal.is_flow}
        if self.model.discrete:
            moves, flows = jax.tree.map(
                lambda rate: length * rate, _field(self.signals, t, t, (state, nothing), dynamics)
            )
            after = jax.tree.map(jnp.add, state, moves)
        else:
            if isinstance(solver, Solver):
                solver = Clipped(**vars(solver), jumps=Jumps.of(dynamics, state).times)
            else:
                solver = solver._replace(looped=max(each.size for each in state.values()) > _MOST_UNROLLED)
            after, flows = advance(partial(_field, self.signals, t), t, length, (state, nothing), dynamics, solver)
        stocks = {signal.key: signal.now(dynamics, t, state) for signal in self.signals if not signal.is_flow}
        return after, flows | stocks


def _field(signals: tuple[Signal, ...], day: Array, t: Array, y: Counted, dynamics: Dynamics) -> Counted:
    # A rate that jumps at midnight must not be read from the other side.
    flows = dynamics.flows(jnp.clip(t, day + 1e-9, day + 1 - 1e-9), y[0])
    return net_rates(flows, y[0]), {signal.key: signal.rate(flows) for signal in signals if signal.is_flow}


def with_fitted(model: T, values: Mapping[str, Array]) -> T:
    """The model with those of `values` that are its own. A field that is a module takes its weights as one vector."""
    own = {name: values[name] for name in model.declarations() if name in values}
    for name in own:
        if isinstance(getattr(model, name), eqx.Module):
            own[name] = ravel_pytree(getattr(model, name))[1](jnp.asarray(own[name]))
    return with_values(model, own)


def first_inputs(model: Model, varying: Mapping[str, Varying]) -> Values:
    """The first day's value of each known path that acts on the model."""
    acting = {"transmission", *model.inputs, *model.declarations()}
    return {name: each.known[0] for name, each in varying.items() if name in acting and each.known is not None}
