"""The latent epidemic among whole people. One number a day, its `luck`, decides all of that day's events."""

from dataclasses import fields, replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.compile import Compiler
from epigrad._xla.introspection import uses_first_argument
from epigrad.core.arrays import Array, Scalar, Vector
from epigrad.core.chance.events import Events, Layout
from epigrad.core.chance.leaps import SOUND, leap
from epigrad.core.chance.runs import pace
from epigrad.core.chance.variates import branch
from epigrad.core.dynamics import Dynamics, net_rates
from epigrad.core.model import Model, State
from epigrad.core.module import with_values
from epigrad.core.signals import Signal, find_signal
from epigrad.generative.epidemic import Epidemic, Paths, Route
from epigrad.generative.growing_mode import GrowingMode

#: The name of the path of luck. Its values are below `MOST_LUCK`, so that single precision holds them.
LUCK, MOST_LUCK = "luck", 2**24
#: The classes of a model that runs by quadrature. Five match nine moments of activity.
_CLASSES = 5
#: A step lasts at most this share of the time to the next event of the quickest people.
_STEP, _MOST_STEPS = 0.125, 64
#: A series of more days than this is long. Its steps are twice as long, since it can be fitted only if many are ill.
LONG = 730


class ChanceEpidemic(Epidemic):
    """Given luck among its inputs, it runs by chance. Otherwise it is the deterministic epidemic."""

    layout: Layout = eqx.field(static=True, kw_only=True)
    #: The growing mode of the model's stochastic form.
    form_mode: GrowingMode | None = eqx.field(static=True, kw_only=True)
    #: The states on which no rate and no signal depends.
    idle: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    #: The steps a day; and whether they are pomp's, from each step's start, in place of midpoint leaps.
    leaps: Array = eqx.field(kw_only=True)
    euler: bool = eqx.field(static=True, kw_only=True, default=False)

    @classmethod
    def of(cls, epidemic: Epidemic, compiler: Compiler, leaps: int = 8) -> Self:
        form = form_of(epidemic.model)
        layout, mode = layout_of(epidemic.model), epidemic.growing_mode
        for signal in epidemic.signals:
            find_signal(form, signal.name)
        if type(form) is not type(epidemic.model):
            mode = mode and GrowingMode.of(form, compiler)

        def needed(value: Array, name: str) -> object:
            dynamics = Dynamics.of(form)
            state, t = dynamics.start() | {name: value}, jnp.zeros(())
            return dynamics.rates(t, state), [each.now(dynamics, t, state) for each in epidemic.signals]

        idle = tuple(
            name
            for name, shape in layout.shapes
            if not uses_first_argument(lambda value, name=name: needed(value, name), np.zeros(shape))
            and all(each.name != name for each in epidemic.signals)
        )
        own = {each.name: getattr(epidemic, each.name) for each in fields(Epidemic)}
        return cls(**own, layout=layout, form_mode=mode, idle=idle, leaps=np.asarray(leaps, float))

    def events(self, model: Model) -> tuple[Events, Vector]:
        """The model's events, and its mean start in people."""
        dynamics = Dynamics.of(form_of(model))
        events = Events(dynamics, self.population, self.layout)
        start = dynamics.start() if self.form_mode is None else self.form_mode.start(dynamics.under(self.first_inputs))
        return events, events.people(start)

    def first(self, events: Events, start: Vector, luck: Array) -> State:
        """The whole people with whom the first day begins."""
        return self.layout.unravel(events.whole(start, seed_of(luck, 2**31)))

    def day(self, events: Events, t: Scalar, people: State, luck: Array) -> tuple[State, Paths, Array]:
        """The people a day later, that day's signals in people, and any fault."""
        length, method = 1 / self.leaps, "euler" if self.euler else "midpoint"
        counted = {each.key: each for each in self.signals if each.is_flow}

        def step(number: Array, so_far: tuple[State, Paths, Array]) -> tuple[State, Paths, Array]:
            (now, totals, faults), seed = so_far, seed_of(luck, number)
            moved, fault = leap(events, seed, t + number * length, length, now, method)
            totals = {key: totals[key] + each.rate(moved) for key, each in counted.items()}
            return jax.tree.map(jnp.add, now, net_rates(moved, now)), totals, jnp.maximum(faults, fault)

        begun = people, {key: jnp.zeros(each.shape) for key, each in counted.items()}, jnp.array(SOUND)
        after, flows, fault = jax.lax.fori_loop(0, jnp.asarray(self.leaps, int), step, begun)
        stocks = {each.key: level(each, events, t, people) for each in self.signals if not each.is_flow}
        return after, flows | stocks, fault

    def run_with_states(self, model: Model, inputs: Paths, route: Route = "plain") -> tuple[Paths, State]:
        if LUCK not in inputs:
            return super().run_with_states(model, inputs, route)
        return self.history(model, inputs)[1]

    def history(self, model: Model, inputs: Paths) -> tuple[State, tuple[Paths, State]]:
        """The people as the last day ends; and by day, the signals and the model's own states, as shares."""
        events, start = self.events(model)

        def step(people: State, row: tuple[Array, Paths]) -> tuple[State, tuple[Paths, State]]:
            t, today = row
            after, signals, _ = self.day(under(events, today), t, people, today[LUCK])
            shares = jax.tree.map(lambda each: jnp.where(t < self.days, each / self.population, 0.0), signals)
            state = events.dynamics.model.summed(jax.tree.map(lambda each: each / self.population, people))
            later = jax.tree.map(lambda new, old: jnp.where(t < self.days, new, old), after, people)
            return later, (shares, {name: state[name] for name in jax.eval_shape(model.start)})

        rows = jnp.arange(self.length, dtype=float), inputs
        return jax.lax.scan(step, self.first(events, start, inputs[LUCK][0]), rows)

    def pace(self, model: Model, inputs: Paths) -> Scalar:
        """The highest rate a head near the start, under any day's inputs."""
        events, start = self.events(model)
        many = replace(events, population=1e15)
        people = (start / self.population + 1e-12) * many.population
        paces = jax.vmap(lambda t, today: pace(each := under(many, today), t, people, each.rates(t, people)))
        days = jnp.arange(self.length, dtype=float)
        return jnp.where(days < self.days, paces(days, inputs), 0).max()

    def for_pace(self, highest: float) -> Self:
        """With enough steps a day."""
        step = _STEP * (1 + (self.days > LONG))
        return replace(self, leaps=np.asarray(np.clip(np.ceil(highest / step), 1, _MOST_STEPS)))


def under(events: Events, today: Paths) -> Events:
    """The events under a day's inputs."""
    return replace(events, dynamics=events.dynamics.under({key: each for key, each in today.items() if key != LUCK}))


def level(signal: Signal, events: Events, t: Scalar, people: State) -> Array:
    """A stock, in people."""
    return events.population * signal.now(
        events.dynamics, t, jax.tree.map(lambda each: each / events.population, people)
    )


def layout_of(model: Model) -> Layout:
    """That of the form in which a fit runs a model by chance."""
    found: list[Layout] = []
    # Only shapes matter, and computing the model's constants would compile each of their operations.
    jax.eval_shape(lambda: found.append(Layout.of(Dynamics.of(form_of(model)))))
    return found[0]


def form_of(model: Model) -> Model:
    form = model.stochastic_form()
    return with_values(form, {"classes": _CLASSES}) if form is not model and "classes" in form.declarations() else form


def seed_of(luck: Array, step: Scalar) -> Array:
    """That of one of a day's leaps."""
    return branch(jnp.asarray(luck).astype(jnp.int32).astype(jnp.uint64) << 32, step)
