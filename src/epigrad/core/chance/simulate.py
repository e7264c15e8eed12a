"""Many runs of a model by chance, checked and gathered."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.compile import Compiler, in_parallel
from epigrad.core.arrays import Array, Input, Vector
from epigrad.core.chance.events import Events, Layout, product
from epigrad.core.chance.leaps import SOUND, TOO_FAST
from epigrad.core.chance.runs import Run, run_on
from epigrad.core.chance.variates import branch
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model, State
from epigrad.core.module import as_arrays, with_values
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.roles import Roles
from epigrad.core.signals import INFECTIONS, Signal
from epigrad.errors import InputError, SolveError, option

#: Runs in one call of the compiled program.
_BATCH = 250
#: The most numbers that the runs may hold, which is 4 GB.
_MOST_NUMBERS = 5e8
_ByRun = dict[str, Array]


def by_chance(
    model: Model,
    inputs: dict[str, Input],
    start: State | None,
    times: Vector,
    population: float | None,
    runs: int,
    seed: int,
) -> tuple[_ByRun, _ByRun]:
    """The states and the series in people, by run and time."""
    runs, seed = (_whole(name, *given) for name, given in {"runs": (runs, 1), "seed": (seed, 0)}.items())
    form = as_arrays(model.stochastic_form())
    regrouped = type(form) is not type(model)
    if regrouped and (start is not None or "cv2" in inputs):
        raise InputError(f"{type(model).__name__} runs by classes of activity, so it takes no start or path of cv2.")
    dynamics = Dynamics.of(form, inputs)
    layout, size = Layout.of(dynamics), _size(dynamics, population)
    if start is None and "i0" in form.declarations() and 0 < np.sum(form.i0) * size < 1:  # type: ignore[attr-defined]
        dynamics = Dynamics.of(with_values(form, {"i0": form.i0 / (np.sum(form.i0) * size)}), inputs)  # type: ignore[attr-defined]
    if runs * len(times) * (len(layout.shapes) if regrouped else layout.size) > _MOST_NUMBERS:
        raise InputError(f"So many runs of so many days would not fit in memory. Lower {option('runs')}.")
    events, state = Events(dynamics, np.asarray(size, float), layout), start or dynamics.start()
    compiler = Compiler()

    def batch(first: int) -> tuple[_ByRun, _ByRun, np.ndarray]:
        return compiler.call(_runs, events, state, times, np.array([seed, first]), summed=regrouped)

    found = in_parallel(batch, range(0, runs, _BATCH))
    states, series, faults = jax.tree.map(lambda *parts: np.concatenate(parts)[:runs], *found)
    require_sound(layout, faults)
    return {name: states[name] for name in state}, series


def require_sound(layout: Layout, faults: np.ndarray) -> None:
    """Raise an error for the first run that went wrong."""
    for fault in faults[faults != SOUND][:1]:
        if fault == TOO_FAST:
            raise SolveError("Some people move hundreds of times a day, too fast to run by chance. Check the rates.")
        raise InputError(
            f"{layout.describe(int(fault))} has a rate that is negative or not finite, so it cannot be an event. Write "
            "a net flow as two flows, one each way."
        )


def _whole(name: str, value: object, least: int) -> int:
    number = checked_number(option(name), value, Declaration(low=least, high=2**53))
    if isinstance(value, bool) or not isinstance(number, float) or not number.is_integer():
        raise InputError(f"{option(name)} must be a whole number, not {value!r}.")
    return int(number)


def _size(dynamics: Dynamics, population: float | None) -> int:
    """The people in a share of 1."""
    heads, name = float(Roles.of(dynamics).everyone(dynamics.start())), type(dynamics.model).__name__
    if heads > 1:
        if population not in (None, round(heads)):
            raise InputError(f"The states of {name} count {heads:,.0f} people. Leave {option('population')} out.")
        return 1
    if population is None:
        raise InputError(f"Chance depends on the number of people. Give {option('population')}.")
    return _whole("population", population, 2)


@jax.jit(static_argnames="summed")
def _runs(
    events: Events, start: State, times: Vector, seeds: Array, summed: bool
) -> tuple[Mapping[str, Array], Mapping[str, Array], Array]:
    layout, model = events.layout, events.dynamics.model
    names = list(dict.fromkeys([INFECTIONS, *(name for kind in layout.kinds for name in kind.names)]))
    counting, before = np.vstack([layout.counting(Signal(name)) for name in names]), jnp.append(0.0, times[:-1])

    def one(number: Array) -> tuple[Mapping[str, Array], Mapping[str, Array], Array]:
        first, later = branch(branch(branch(seeds[0], 0), number), jnp.arange(2))

        def interval(run: Run, row: Any) -> tuple[Run, Any]:
            run = run_on(events, branch(later, row[0]), row[1], row[2], run._replace(events=0 * run.events))
            now, y, _ = events.dynamics.at(row[2], events.shares(run.people))
            known = "I" in y or type(model).prevalence is not Model.prevalence
            infectious = {"prevalence": jnp.round(events.population * now.prevalence(y), 6)} if known else {}
            state = layout.unravel(run.people)
            return run, (jax.tree.map(jnp.sum, state) if summed else state, infectious, product(counting, run.events))

        run = Run.of(events, events.whole(events.people(start), first))
        run, (states, series, counts) = jax.lax.scan(interval, run, (jnp.arange(len(times)), before, times))
        rates = dict(zip(names, counts.T / jnp.where(times > before, times - before, 1), strict=True))
        return states, {**rates, **series, "incidence": rates[INFECTIONS], INFECTIONS: counts[:, 0].cumsum()}, run.fault

    return jax.vmap(one)(seeds[1] + jnp.arange(_BATCH))
