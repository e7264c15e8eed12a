"""A parameter, an input or a stream's scale, with the processes that move it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logit

from epigrad.core.arrays import Array, Daily, Vector
from epigrad.core.dynamics import NOT_TRACEABLE
from epigrad.core.inputs import Steps
from epigrad.core.model import Model
from epigrad.core.module import Parameterised, with_values
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.simulate import prepared
from epigrad.errors import InputError, unknown_name
from epigrad.generative.processes import Factor, Known, Linear, Process
from epigrad.generative.registry import POSITIVE, Names, ParameterSpec, Registry, own_values, without_priors
from epigrad.generative.timeline import Timeline
from epigrad.infer.parameter import Values

TRANSMISSION = "transmission"


class Term(eqx.Module):
    """One process, with the fit's names for its parameters."""

    process: Process
    names: Names = eqx.field(static=True)


class Varying(eqx.Module):
    """A quantity that changes in time: its base value, moved by the sum of the terms on the scale of `link`.

    The base is the `known` path, or else the target's fitted or held value, or else its `constant`. A `Factor` among
    the terms multiplies the result.
    """

    terms: tuple[Term, ...]
    known: Vector | None
    constant: Array | None
    target: str = eqx.field(static=True)
    link: Literal["log", "logit", "identity"] = eqx.field(static=True)
    #: The ends of a logit's range.
    ends: tuple[float, float] = eqx.field(static=True, default=(0.0, 1.0))

    def path(self, values: Values, t: Vector) -> Daily:
        """The target's value on each day."""
        base = jnp.asarray(values.get(self.target, self.constant))[None] if self.known is None else self.known

        def total(terms: list[Term]) -> Daily:
            first, *others = (term.process.path(own_values(term.names, values), t) for term in terms)
            return sum(others, first).reshape(len(t), *(1,) * (base.ndim - 1))

        moving = [term for term in self.terms if not isinstance(term.process, Factor)]
        factors = [term for term in self.terms if isinstance(term.process, Factor)]
        path = self._moved(base, total(moving)) if moving else base
        return path * jnp.exp(total(factors)) if factors else path

    def _moved(self, base: Array, change: Daily) -> Daily:
        if self.link == "logit":
            low, high = self.ends
            return low + (high - low) * jax.nn.sigmoid(jax.scipy.special.logit((base - low) / (high - low)) + change)
        return base * jnp.exp(change) if self.link == "log" else base + change

    def on(self, processes: Sequence[Process], timeline: Timeline) -> "Varying":
        """The same, with its `processes` laid on another timeline."""
        moving = [each for each in processes if not isinstance(each, Known)]
        terms = (
            Term(without_priors(each.on(timeline)), term.names) for each, term in zip(moving, self.terms, strict=True)
        )
        known = next((each.daily(self.target, timeline) for each in processes if isinstance(each, Known)), None)
        return replace(self, terms=tuple(terms), known=known)

    def continuing(self, recorded: np.ndarray, path: np.ndarray) -> np.ndarray:
        """By draw, the `recorded` path, which then goes on as `path` does. A rate that a process adds, ends."""
        days = recorded.shape[1]
        last, then, later = recorded[:, -1:], path[:, days - 1 : days], path[:, days:]
        if self.link == "log":
            later = last * later / np.where(then == 0, 1, then)
        elif self.link == "logit":
            low, high = self.ends
            a, b, c = (logit((each - low) / (high - low)) for each in (last, later, then))
            later = low + (high - low) * expit(a + b - c)
        return np.concatenate([recorded, later], axis=1)

    def derived(self, values: Values) -> Values:
        """The processes' further quantities."""
        found = [term.process.derived(own_values(term.names, values)) for term in self.terms]
        return {named_for(self.target, name): value for each in found for name, value in each.items()}

    def columns(self, name: str) -> Array | None:
        """The daily columns that the parameter `name` multiplies, if it is that of a linear process."""
        for term in self.terms:
            for own, known_as in term.names:
                if known_as == name and isinstance(term.process, Linear):
                    return term.process.columns.get(own)
        return None


def listed(target: str, processes: Process | Sequence[Process]) -> list[Process]:
    """One process or several, as a list."""
    found: list[Any] = list(processes) if isinstance(processes, list | tuple) else [processes]
    if not found or not all(isinstance(process, Process) for process in found):
        raise InputError(
            f"What varies {target} must be a process, such as eg.processes.RandomWalk(), or a list of them."
        )
    return found


def declare_varying(
    target: str, processes: list[Process], model: Model, scales: Sequence[str], timeline: Timeline, registry: Registry
) -> tuple[Varying, Model]:
    """The target with its processes, and the model, in which a known path replaces a parameter's value."""
    inputs, declarations = {TRANSMISSION: 1.0, **model.inputs}, model.declarations()
    numbers = [name for name in declarations if isinstance(getattr(model, name), np.ndarray)]
    if target not in (targets := [*inputs, *numbers, *scales]):
        raise unknown_name("thing that can vary in time,", target, targets)
    limits = declarations.get(target, POSITIVE if target in scales else Declaration())
    constant = constant_of(target, model)
    paths = [process for process in processes if isinstance(process, Known)]
    if len(paths) > 1:
        raise InputError(f"{target} has two known paths. Give one.")
    known = checked_number(target, paths[0].daily(target, timeline), limits) if paths else None
    if known is not None and target not in inputs:
        if target in registry.given and type(paths[0]) is Known:
            raise InputError(f"{target} has a known path, and so takes no prior or value. Give one or the other.")
        first = np.asarray(paths[0].constant(known), float)
        registry.hold(target, first)
        model = with_values(model, {target: first}) if target in numbers else model
    if target not in scales and target != TRANSMISSION:
        # `simulate` refuses a path that is out of range, or that the flows would not follow.
        prepared(model, {target: Steps(constant[None] if known is None else known, every=1)})
    terms = [term_of(target, each, timeline, registry) for each in processes if not isinstance(each, Known)]
    varying = Varying(tuple(terms), known, constant, target, "log")
    base = constant if known is None else known
    is_moved_from_held = terms and target not in registry.fitted and target not in scales
    if is_moved_from_held and target in inputs and not base.any():
        return replace(varying, link="identity"), model
    if target in numbers and np.isfinite([limits.low, limits.high]).all():
        varying = replace(varying, link="logit", ends=(limits.low, limits.high))
    if is_moved_from_held and np.isin(base, varying.ends if varying.link == "logit" else 0).all():
        raise InputError(f"{target} is held at {base.flat[0]:g}, from where no process can move it. Give it a prior.")
    return varying, model


def constant_of(target: str, model: Parameterised) -> np.ndarray:
    """The value of a parameter or an input when nothing moves it; 1 for transmission or a stream's scale."""
    inputs = getattr(model, "inputs", {})
    return np.asarray(getattr(model, target) if target in model.declarations() else inputs.get(target, 1), float)


def named_for(target: str, own: str) -> str:
    """The fit's name for a parameter of a process."""
    return own if target == TRANSMISSION else f"{target}_{own}"


def term_of(target: str, process: Process, timeline: Timeline, registry: Registry) -> Term:
    """A process on the timeline, with its parameters in the registry."""
    names, owner = [], f"{type(process).__name__} in {target}"
    for own, prior in process.parameters(timeline).items():
        wanted = prior if isinstance(prior, ParameterSpec) else ParameterSpec(prior)
        if wanted.traits.scale is not None:
            wanted = replace(wanted, traits=replace(wanted.traits, scale=named_for(target, wanted.traits.scale)))
        if wanted.axis is not None:
            axis = named_for(target, wanted.axis[0])
            taken = any(axis == other for other, _ in registry.axes.values())
            wanted = replace(
                wanted, axis=(f"{named_for(target, own)}_{wanted.axis[0]}" if taken else axis, wanted.axis[1])
            )
        registry.add(named_for(target, own), wanted, owner)
        names.append((own, named_for(target, own)))
    term = Term(without_priors(process.on(timeline)), tuple(names))
    if not isinstance(term.process, Linear):
        _check_path(term, owner, timeline, registry)
    return term


def _check_path(term: Term, owner: str, timeline: Timeline, registry: Registry) -> None:
    shapes = {name: np.zeros(parameter.shape) for name, parameter in registry.fitted.items()} | registry.held
    try:
        path = jax.eval_shape(term.process.path, own_values(term.names, shapes), timeline.t)
    except NOT_TRACEABLE as error:
        raise InputError(
            f"The path of {owner} uses the time or a parameter where Python needs a plain number. Write jnp.where for "
            "`if`, and jax.numpy for math or numpy."
        ) from error
    if getattr(path, "shape", None) != timeline.t.shape:
        raise InputError(f"The path of {owner} must give one number for each of the times t.")
