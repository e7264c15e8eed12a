"""The hidden part of a fit: from parameter values to infections, day by day."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model, State
from epigrad.core.module import with_values
from epigrad.core.simulate import counted_field
from epigrad.core.solver import Solver, fixed_step
from epigrad.inference.days import each_day
from epigrad.models.lean import lean

Values = dict[str, Any]

#: Methods and steps a day, from the fastest. A fit moves down the list until its check on the steps passes.
GRIDS = ((diffrax.Bosh3, 1), (diffrax.Tsit5, 1), (diffrax.Tsit5, 4), (diffrax.Tsit5, 16))

_TINY_SEED = 1e-12


class Epidemic(eqx.Module):
    """A model over a window. Daily arrays are padded to a common length, and only the first `days` are run.

    log X(t) = `drift_basis` · drift + Σ effect · covariate, held constant within each day.
    """

    model: Model
    population: Any
    days: Any
    drift_basis: Any
    covariates: dict[str, Any]
    psi: Any
    length: int = eqx.field(static=True)
    #: How i0 follows from first_count: by the infections at the start, by those a day later (for a model that
    #: starts with nobody infectious), or not at all.
    seeding: str = eqx.field(static=True)
    grid: int = eqx.field(static=True, default=0)

    def model_at(self, values: Values) -> Model:
        """The model with the fitted values in place, i0 = first_count / (reporting · N · infections per unit i0)."""
        model = with_values(self.model, {name: values[name] for name in self.model.declarations() if name in values})
        if self.seeding == "none":
            return model
        i0 = values["first_count"] / (values["reporting"] * self.population * seed_rate(model, self.seeding))
        return with_values(model, {"i0": jnp.where(i0 < 1, i0, jnp.nan)})

    def daily_inputs(self, values: Values) -> dict[str, Any]:
        """Each input's value on each day."""
        terms = [values[name] * series for name, series in self.covariates.items()]
        if self.drift_basis is not None:
            terms.append(self.drift_basis @ values["drift"])
        inputs = {"transmission": jnp.exp(sum(terms))} if terms else {}
        return inputs if self.psi is None else {**inputs, "psi": self.psi}

    def infections(self, values: Values) -> Any:
        """Each day's infections as a share of people, in the model's lean form."""
        return self.run(values, lean(self.model_at(values)))[0]

    def infections_to_sample(self, values: Values) -> Any:
        """The same by the fastest route to a gradient. It suits neither forward mode nor a `vmap` over windows."""
        dynamics = Dynamics.of(lean(self.model_at(values)))

        def step(t: Any, state: State, dynamics: Dynamics, inputs: dict[str, Any]) -> tuple[State, Any]:
            return self._fixed_step(t, 1.0, (state, jnp.zeros(())), dynamics.under(inputs))

        given = (dynamics.start(), dynamics, self.daily_inputs(values))
        return each_day(given, jnp.asarray(self.days, int), step, self.length)

    def run(self, values: Values, model: Model) -> tuple[Any, State]:
        """Each day's infections in `model`, on fixed steps, and its state as each day begins."""
        return self._day_by_day(values, model, self._fixed_step)

    def run_adaptively(self, values: Values) -> Any:
        """Each day's infections by a tight adaptive solve, as a check on `infections`. NaN from where that fails."""
        return self._day_by_day(values, self.model_at(values), _adaptive_step)[0]

    def _fixed_step(self, t: Any, length: Any, start: Any, dynamics: Dynamics) -> Any:
        return fixed_step(counted_field, t, length, start, dynamics, *GRIDS[self.grid])

    def _day_by_day(self, values: Values, model: Model, step: Callable[..., tuple[State, Any]]) -> tuple[Any, State]:
        dynamics = Dynamics.of(model)

        def advance(state: State, today: tuple[Any, dict[str, Any]]) -> tuple[State, tuple[Any, State]]:
            t, inputs = today
            # Counting from zero each day avoids a difference of sums, which can round to zero or below.
            start = (state, jnp.zeros(()))
            after, infections = step(t, jnp.where(t < self.days, 1.0, 0.0), start, dynamics.under(inputs))
            return after, (infections, state)

        days = (jnp.arange(self.length, dtype=float), self.daily_inputs(values))
        return jax.lax.scan(advance, dynamics.start(), days)[1]


def _adaptive_step(t: Any, length: Any, start: Any, dynamics: Dynamics) -> Any:
    solver = Solver(max_steps=4096, adjoint=diffrax.ForwardMode())
    solution, ok = solver.solve(counted_field, start, t, t + length, dynamics, diffrax.SaveAt(t1=True))
    return jax.tree.map(lambda saved: jnp.where(ok, saved[0], jnp.nan), solution.ys)


def seed_rate(model: Model, seeding: str) -> Any:
    """Infections a day for each unit of i0, when i0 is small."""
    dynamics = Dynamics.of(with_values(model, {"i0": _TINY_SEED}))
    state = dynamics.start()
    if seeding == "day_later":
        state = jax.tree.map(jnp.add, state, dynamics.rates(0.0, state)[0])
    return dynamics.rates(0.0, state)[1] / _TINY_SEED
