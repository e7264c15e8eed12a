"""Running a model forward."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array, Daily, Input, Inputs, Mask, Number, Scalar, Truth, Vector
from epigrad.core.chance.simulate import by_chance
from epigrad.core.draws import Draws
from epigrad.core.dynamics import Dynamics, incidence, named_rates
from epigrad.core.inputs import Product, Steps, checked_inputs, stem
from epigrad.core.model import Model, State
from epigrad.core.module import as_arrays, as_float, check_single_numbers, with_values
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.probing import reads
from epigrad.core.rollout import trajectory
from epigrad.core.second_order import solved
from epigrad.core.solver import Solver, require, unsolved
from epigrad.core.stepping import tailored
from epigrad.core.transformations.base import Axes, axes_of
from epigrad.errors import InputError, spelled

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MAX_DAYS = 20_000
RUNS = 1000

#: Draws' models, states and daily paths; or those of one draw.
EachDraw = tuple[Model, State, Mapping[str, Daily]]
# The state and the infections so far, and whether no state has been negative yet.
_Carry = tuple[tuple[State, jax.Array], jax.Array]

_OVERDRAWN = (
    "A day's step would take a state such as S below 0: more people would leave it than it holds. Lower the rate of "
    "transmission, or use a model in continuous time, such as sir."
)


class Trajectory(eqx.Module):
    """The result of `simulate`. `run["I"]` gives a state or a series by name.

    Attributes:
        t: The times.
        states: Each state at those times.
        series: Quantities derived from the states. Every run has `incidence` (new infections per unit of time),
            `infections` (their sum since time 0), `prevalence`, and the rate of each named flow.
        inputs: The inputs that the run was made with.
        draws: For a run of a fit's draws, or for runs by chance, how many there are. Otherwise None.
        axes: The name and the labels of each axis of strata, in the order of a state's last axes.
    """

    t: Vector
    states: State
    series: dict[str, Daily]
    inputs: dict[str, Input] = eqx.field(default_factory=dict)
    draws: int | None = eqx.field(static=True, default=None)
    axes: Axes = eqx.field(static=True, default=())

    def __getitem__(self, name: str) -> Daily:
        return {**self.series, **self.states}[name]

    def to_pandas(self) -> "pd.DataFrame":
        """A table with a row for each time and draw. A state with classes has the columns `I[0]`, `I[1]`, …."""
        columns = {}
        for name, array in self._by_row().items():
            for index in np.ndindex(array.shape[1:]):
                columns[f"{name}{list(index) if index else ''}"] = array[(slice(None), *index)]
        return self._table(columns)

    def totals(self) -> "pd.DataFrame":
        """A table with a row for each time, in which each state is summed over its classes."""
        return self._table({name: each.reshape(len(each), -1).sum(axis=1) for name, each in self._by_row().items()})

    def to_xarray(self) -> "xr.Dataset":
        """The table of `to_pandas` as a dataset. Strata are its named dimensions, the latest to be added first."""
        if not self.axes:
            return self.to_pandas().to_xarray()
        import xarray as xr

        leading, labels = ["draw", "t"] if self.draws else ["t"], {axis: list(own) for axis, own in self.axes}
        found = xr.Dataset(coords={"t": np.asarray(self.t), **labels})
        for name, values in {**self.states, **self.series}.items():
            own = list(labels) if (rest := np.ndim(values) - len(leading)) >= len(labels) else []
            found[name] = (
                [*leading, *(f"{name}_class{k or ''}" for k in range(rest - len(own))), *own],
                np.asarray(values),
            )
        return found.transpose(*leading, *reversed(labels), ...)

    def _by_row(self) -> dict[str, np.ndarray]:
        arrays = {name: np.asarray(values) for name, values in {**self.states, **self.series}.items()}
        return {name: each.reshape(-1, *each.shape[2:]) if self.draws else each for name, each in arrays.items()}

    def _table(self, columns: dict[str, np.ndarray]) -> "pd.DataFrame":
        import pandas as pd

        t = pd.Index(np.asarray(self.t), name="t")
        return pd.DataFrame(
            columns, pd.MultiIndex.from_product([range(self.draws), t], names=["draw", "t"]) if self.draws else t
        )

    def _repr_html_(self) -> str:
        return self.to_pandas().to_html(max_rows=12)


def simulate(
    model: Model | Draws,
    days: float | Sequence[float] | Vector = 365,
    inputs: Inputs | None = None,
    *,
    start: State | None = None,
    solver: Solver | None = None,
    throw: bool = True,
    population: float | None = None,
    runs: int | None = None,
    seed: int = 0,
) -> Trajectory:
    """Run a model from time 0.

    Args:
        model: The model, with a number for each parameter. Or a fit's draws, which each start from their state and
            follow their fitted paths; every state and series then has the draws on its first axis. An input takes the
            place of a fitted path, but `transmission` multiplies it.
        days: The last day, to get every whole day up to it; or a list of the times wanted.
        inputs: For `x`, `transmission`, an input of the model's own or any parameter: a number, a `Steps` or a
            function of time.
        start: The state at time 0, in place of the model's own.
        solver: How to integrate. The default is adaptive, with tight tolerances, and works with `jax.grad`.
        throw: Whether a failed solve is an error. If not, every state and series of that run is NaN, so that a
            sampler rejects the proposal and goes on.
        population: Run by chance, among so many people. States and series are then in people, with the runs on their
            first axis, and a flow's series is its mean rate since the previous time.
        runs: How many runs to make by chance; 1,000 unless given.
        seed: The same seed gives the same runs.
    """
    stochastic = population is not None or runs is not None
    if stochastic and (isinstance(model, Draws) or solver is not None):
        raise InputError("A run by chance takes one model and no solver. Leave population and runs out.")
    if isinstance(model, Draws):
        if start is not None:
            raise InputError(
                "Each draw starts from its own state. Leave start out, or choose a day with fit.draws(at=)."
            )
        return _of_draws(model, _times(days), inputs, solver or Solver(), throw)
    dynamics = Dynamics.of(*prepared(model, inputs))
    state = dynamics.start()
    if start is not None:
        if set(start) != set(state):
            raise InputError(f"start must give exactly the states {', '.join(state)}.")
        state = {name: as_float(checked_number(name, start[name], Declaration())) for name in state}
    if stochastic:
        given, times = None if start is None else state, _times(days)
        runs = RUNS if runs is None else runs
        found = by_chance(dynamics.model, dynamics.inputs, given, times, population, runs, seed)
        return Trajectory(times, *found, checked_inputs(model, inputs), int(runs), axes_of(model))
    run, ok = solved(integrate, dynamics, state, _times(days), solver=solver or Solver())
    if throw:
        run = require(run, ok, failure(model))
    else:
        run = Trajectory(run.t, *jax.tree.map(lambda path: jnp.where(ok, path, jnp.nan), (run.states, run.series)))
    return _as_declared(run, model, inputs, state)


def simulate_once(model: Model, days: float, inputs: Inputs | None, solver: Solver) -> Trajectory:
    """`simulate` for the command line. It gives NumPy arrays, and its compiled program is cached on disk."""
    dynamics = Dynamics.of(*prepared(model, inputs))
    state = dynamics.start()
    run, ok = Compiler().call(integrate, dynamics, state, _times(float(days)), solver, prechecked=True)
    run = require(run, ok, failure(model))
    return _as_declared(run, model, inputs, state)


def _as_declared(run: Trajectory, model: Model, inputs: Inputs | None, start: State) -> Trajectory:
    # JAX sorts a dict's keys; people expect the order in which the model names its states.
    states = {name: run.states[name] for name in start}
    return Trajectory(run.t, states, run.series, checked_inputs(model, inputs), axes=axes_of(model))


def _of_draws(draws: Draws, times: Vector, inputs: Inputs | None, solver: Solver, throw: bool) -> Trajectory:
    first, (each, given) = draws[0].models, under_paths(draws, inputs, math.ceil(times[-1]) or 1)
    run, ok = _each_draw(each, given, times, solver)
    if throw:
        run = require(run, ok, failure(first))
    states, series = jax.tree.map(lambda path: jnp.where(ok, path.T, jnp.nan).T, (run.states, run.series))
    return Trajectory(times, {name: states[name] for name in first.start()}, series, given, len(draws), axes_of(first))


@jax.jit
def _each_draw(draws: EachDraw, given: dict[str, Input], times: jax.Array, solver: Solver) -> tuple[Trajectory, Mask]:
    return jax.lax.map(lambda draw: integrate(of_draw(draw, given), draw[1], times, solver), draws)


def under_paths(draws: Draws, inputs: Inputs | None, days: int) -> tuple[EachDraw, dict[str, Input]]:
    """The draws with their fitted paths over so many days, and the checked inputs."""
    first = draws[0].models
    prepared(first, inputs)
    paths = {"transmission": np.asarray(draws.transmission)[:, None]} | (draws._paths(days) if days else {})
    return (as_arrays(draws.models), draws.states, paths), checked_inputs(first, inputs)


def of_draw(draw: EachDraw, given: dict[str, Input]) -> Dynamics:
    """One draw's dynamics. An input takes the place of a fitted path, but `transmission` multiplies it."""
    model, _, paths = draw
    constant = {name: each for name, each in given.items() if name in model.declarations() and not callable(each)}
    fitted = {name: Steps(path, every=1.0) for name, path in paths.items()}
    inputs = fitted | given | {"transmission": Product(fitted["transmission"], given.get("transmission", 1.0))}
    return Dynamics.of(with_values(model, constant), inputs)


def prepared(model: Model, inputs: Inputs | None) -> tuple[Model, dict[str, Input]]:
    """The model and its inputs as checked arrays."""
    if not isinstance(model, Model):
        name = getattr(model, "__name__", "epigrad.models.Network")
        raise InputError(f"A model with its parameters is needed here, such as {name}(), not {model!r}.")
    paths = checked_inputs(model, inputs)
    # The start and the closed forms read the model and not its inputs.
    if constant := {
        name: paths.pop(name) for name in model.declarations() if name in paths and not callable(paths[name])
    }:
        model = model.replace(**constant)
    check_single_numbers(model)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(model)):
        for name, path in paths.items():
            values = path.values if isinstance(path, Steps) else path[None] if isinstance(path, np.ndarray) else None
            if isinstance(values, np.ndarray):
                if values.ndim > 1 and (name in ("x", "transmission") or name != stem(name)):
                    own = next(
                        (f" A stratum has its own, as {key}." for key in model.inputs if key.startswith(f"{name}[")), ""
                    )
                    raise InputError(f"{name} must be one number at a time.{own}")
                model.check_input(name, values)
    model = as_arrays(model)
    _check_paths_are_read(model, paths)
    return model, paths


def _check_paths_are_read(model: Model, paths: dict[str, Input]) -> None:
    """Refuse an input that would be ignored, and a path for a parameter that only the start or the constants use."""
    values = {name: _one_value(path) for name, path in paths.items()}
    for name, path in paths.items():
        idle = isinstance(path, np.ndarray) and np.all(path == model.inputs.get(name))
        if name != "transmission" and not idle and not reads(model, values, name):
            raise unread(model, name)


def _one_value(path: Input) -> Number:
    if isinstance(path, Steps):
        return np.zeros(np.shape(path.values)[1:])
    return np.zeros(jax.eval_shape(lambda t: jnp.asarray(path(t)), 0.0).shape) if callable(path) else path


def unread(model: Model, name: str) -> InputError:
    """The error for an input that the model's flows never use."""
    remedy = "so it cannot follow a path. Give one number"
    if name in model.inputs:
        example = ", as in (1 - u.x) ** 2 times the rate of infection" * (name == "x")
        remedy = f"so it would change nothing. Use u.{name} in them{example}"
    return InputError(f"The flows of {type(model).__name__} do not read {name}, {remedy}.")


def failure(model: Model) -> str:
    """Why a run of this model fails, and the remedy."""
    return _OVERDRAWN if model.discrete else unsolved()


def counted_field(t: Scalar, y: tuple[State, Scalar], dynamics: Dynamics) -> tuple[State, Array]:
    """The vector field of the pair (state, infections so far)."""
    return dynamics.rates(t, y[0])


@jax.jit(static_argnames="prechecked")
def integrate(
    dynamics: Dynamics, state: State, times: jax.Array, solver: Solver, prechecked: bool = False
) -> tuple[Trajectory, Truth]:
    """The run from time 0 and whether it succeeded, with no check and no error."""
    if dynamics.model.discrete:
        days, valid = day_by_day(dynamics, state)
        (states, infections), valid = jax.tree.map(lambda leaf: leaf[times.astype(int)], (days, valid))
        return _with_series(dynamics, times, states, infections), valid.all()
    solver = tailored(solver, dynamics, state, times[-1])
    saved, ok = trajectory(counted_field, times, (state, jnp.zeros(())), dynamics, solver, prechecked)
    return _with_series(dynamics, times, *saved), ok


def day_by_day(dynamics: Dynamics, state: State) -> tuple[tuple[State, Vector], Mask]:
    """A discrete model's state and infections on every day that a run can have, and whether none was negative yet."""

    def step(carry: _Carry, day: Scalar) -> tuple[_Carry, _Carry]:
        y, valid = carry
        moved = jax.tree.map(jnp.add, y, counted_field(day, y, dynamics))
        valid &= jnp.all(jnp.array([jnp.all(value >= 0) for value in moved[0].values()]))
        return (jax.tree.map(lambda new, old: jnp.where(valid, new, old), moved, y), valid), carry

    return jax.lax.scan(step, ((state, jnp.zeros(())), jnp.array(True)), jnp.arange(MAX_DAYS + 1.0))[1]


def _with_series(dynamics: Dynamics, times: Vector, states: State, infections: Vector) -> Trajectory:
    def series(t: Scalar, state: State) -> dict[str, Number]:
        model, y, u = dynamics.at(t, state)
        known = "I" in y or type(model).prevalence is not Model.prevalence
        prevalence = {"prevalence": model.prevalence(y)} if known else {}
        flows = dynamics.flows(t, state)
        return {
            **named_rates(flows),
            "incidence": incidence(flows),
            **prevalence,
            **model.series(dynamics.clock(t), y, u),
        }

    # A series may need a matrix over the classes, and one for every day at once would not fit in memory.
    small = max(value[0].size for value in states.values()) <= 32
    found = jax.lax.map(lambda point: series(*point), (times, states), batch_size=len(times) if small else None)
    return Trajectory(times, states, {"infections": infections, **found})


def _times(days: float | Sequence[float] | Vector) -> Vector:
    name = spelled("days", "--days")
    days = checked_number(name, days, Declaration(low=0, high=MAX_DAYS))
    if isinstance(days, float):
        if days == 0:
            raise InputError(f"{name} must be above 0.")
        return np.unique(np.append(np.arange(np.floor(days) + 1), days))
    if np.ndim(days) != 1 or len(days) == 0 or (isinstance(days, np.ndarray) and (np.diff(days) < 0).any()):
        raise InputError(f"{name} must be a plain number, or a list of times in rising order.")
    return days
