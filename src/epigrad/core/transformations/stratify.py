"""The function `stratify`: its arguments are matched by label and checked here."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.dynamics import Dynamics
from epigrad.core.flows import Flow
from epigrad.core.model import Model, State
from epigrad.core.module import values_of
from epigrad.core.parameters import Declaration, checked_number, is_distribution
from epigrad.core.roles import Roles
from epigrad.core.transformations.base import axes_of, neutral, probed
from epigrad.core.transformations.classes import stratified_class
from epigrad.core.transformations.stratified import FACTORS, Structure
from epigrad.errors import InputError, unknown_name

#: On one axis, and on all together.
MOST_LABELS, MOST_STRATA = 1000, 20_000
_AT_LEAST_0 = Declaration(low=0)
#: Contacts are taken for transposed if they are further from reciprocal than the first, and their transpose is within
#: the second.
_UNEVEN, _EVEN = 0.2, 0.05


@dataclass(frozen=True)
class Move:
    """People move between strata, as by ageing or vaccination, and stay in their state.

    Args:
        to: For each label that people leave, the label to which they go.
        rate: A head and a day: a number or a prior, or a dict of numbers by the label that is left.
        states: The states whose people move; all of them unless given.
    """

    to: Mapping[str, str]
    rate: Any
    states: Sequence[str] | None = None


@dataclass(frozen=True)
class Hierarchical:
    """A prior under which the strata learn from each other: their values scatter about the parameter's own.

    Args:
        spread: The sd of that scatter, as a number or a prior. It is on the log scale for a positive parameter, and on
            the logit scale for a share.
    """

    spread: Any = "HalfNormal(0.3)"


def stratify(
    model: Model,
    axis: str,
    *,
    shares: Mapping[str, float],
    contacts: Any = None,
    by: Mapping[str, Any] | None = None,
    moves: Mapping[str, Move] | None = None,
    born: str | None = None,
) -> Model:
    """The model in strata, such as ages or regions, each of which runs the model's own flows.

    Args:
        model: Any model, which may have strata or stages already.
        axis: The name of what the strata differ in, such as "age".
        shares: Each stratum's label, with its share of the people or its number of them.
        contacts: Row k holds the contacts of one person of stratum k with each stratum: a DataFrame, which is matched
            by label, or a list of rows in the order of `shares`. Only their ratios matter. Without it, people mix in
            proportion to the strata's sizes.
        by: For a parameter, or for "susceptibility" or "infectiousness", its value in each stratum: a dict by label
            of numbers and priors, a list, one prior that each stratum draws from, or a `Hierarchical`.
        moves: A `Move` for each name. The name is the parameter that holds its rate.
        born: The stratum into which everyone is born. Unless given, each has its own births.
    """
    labels = _labels(model, axis, shares)
    dynamics, state, flows = probed(model, "stratify")
    sizes = checked_number(f"The shares of {axis}", [shares[key] for key in dict(shares)], _AT_LEAST_0)
    may_be_empty = not isinstance(sizes, jax.core.Tracer) and not np.all(sizes)
    if may_be_empty and (contacts is not None or not np.any(sizes)):
        raise InputError(f"A stratum of {axis} is empty, so nobody can have contacts with it. Leave contacts out.")
    if (moves or may_be_empty) and not all(each.people for each in flows):
        raise InputError(f"{type(model).__name__} has a state that is not people, which cannot move between strata.")

    values, held, scattered = {f"{axis}_shares": sizes}, dict[str, str | tuple[str, ...]](), []
    if contacts is not None:
        values[f"{axis}_contacts"] = _contacts(contacts, labels, sizes)
    for name, given in (by or {}).items():
        if name not in (known := [*model.declarations(), *FACTORS]):
            raise unknown_name("parameter to give by stratum,", name, known)
        if isinstance(given, Hierarchical):
            scattered.append(name)
            spread, deviations = f"{axis}_{name}_spread", f"{axis}_{name}_deviations"
            values |= {spread: _prior(spread, given.spread), deviations: np.zeros(len(labels))}
            continue
        own = _by_stratum(name if name in model.declarations() else f"{axis}_{name}", given, labels)
        held[name], values = next(iter(own)) if len(own) == 1 else tuple(own), values | own
    routes = []
    for name, move in (moves or {}).items():
        routes.append((name, _moving(move, state), _goals(name, move, labels)))
        values[name] = (
            _in_order(name, dict.fromkeys(labels, 0.0) | dict(move.rate), labels)
            if isinstance(move.rate, Mapping)
            else _prior(name, move.rate)
        )
    if clash := sorted((values.keys() - held.keys()) & model.declarations().keys()):
        raise InputError(f"{type(model).__name__} has a parameter {clash[0]} already. Choose another name.")
    if born is not None and born not in labels:
        raise unknown_name(f"label of {axis}", born, labels)
    infectious, divisor = _infectious(dynamics, state, flows)
    if divisor and (may_be_empty or any(state[name].ndim for name in divisor)):
        raise InputError(
            f"{type(model).__name__} divides its infections by the sum of its states, so it takes only one axis, with "
            "no empty stratum. The states are shares, so write the model without that division."
        )
    mixing = tuple(held.items()), contacts is not None, may_be_empty
    first = None if born is None else labels.index(born)
    structure = Structure(axis, labels, infectious, divisor, *mixing, tuple(routes), first, tuple(scattered))
    kind = stratified_class(type(model), structure)
    return kind(**{name: each for name, each in (values_of(model) | values).items() if name in kind.declarations()})


def _labels(model: Model, axis: str, shares: Mapping[str, float]) -> tuple[str, ...]:
    taken = dict(axes_of(model))
    if not (isinstance(axis, str) and axis.isidentifier()) or axis in (*taken, "t", "draw", "chain"):
        raise InputError(f'{axis!r} cannot name an axis. Give one word that no other axis has, such as "age".')
    if not hasattr(shares, "keys") or len(labels := tuple(map(str, shares.keys()))) != len(set(labels)) or not labels:
        raise InputError('shares must give each label once, with its share, as in {"young": 0.3, "old": 0.7}.')
    if len(labels) > MOST_LABELS or len(labels) * math.prod(map(len, taken.values())) > MOST_STRATA:
        raise InputError(f"An axis takes at most {MOST_LABELS:,} strata, and a model {MOST_STRATA:,}. Merge some.")
    return labels


def _in_order(what: str, given: Any, labels: tuple[str, ...]) -> list[Any]:
    """The values of a dict or a Series, in the order of the labels."""
    own = {str(label): given[label] for label in given.keys()}  # noqa: SIM118
    for label in own.keys() - set(labels):
        raise unknown_name(f"label in {what}", label, labels)
    if missing := [label for label in labels if label not in own]:
        raise InputError(f"{what} has nothing for {missing[0]}. Give each stratum a value.")
    return [own[label] for label in labels]


def _contacts(given: Any, labels: tuple[str, ...], sizes: np.ndarray) -> Any:
    if hasattr(given, "columns"):
        given = np.transpose([_in_order("contacts", each, labels) for each in _in_order("contacts", given, labels)])
    matrix = checked_number("contacts", given, _AT_LEAST_0)
    if np.shape(matrix) != (len(labels),) * 2:
        raise InputError(f"contacts must have a row and a column for each of the {len(labels)} strata.")
    if not any(isinstance(each, jax.core.Tracer) for each in (matrix, sizes)):
        if not matrix.any():
            raise InputError("contacts are all 0, so nobody could be infected.")
        totals = [sizes[:, None] * each * ~np.eye(len(labels), dtype=bool) for each in (matrix, matrix.T)]
        own, transposed = (np.abs(each - each.T).sum() / (2 * each.sum() + 1e-300) for each in totals)
        if own > _UNEVEN and transposed < _EVEN:
            raise InputError(
                "Only the transpose of contacts is reciprocal. Row k must hold the contacts of one person of stratum k."
            )
    return matrix


def _by_stratum(name: str, given: Any, labels: tuple[str, ...]) -> dict[str, Any]:
    """One parameter with a value or a prior for every stratum; or, if numbers and priors are listed, one for each."""
    if is_distribution(given := _prior(name, given)):
        return {name: given.expand((len(labels),)) if not given.shape() else given}
    listed = _in_order(name, given, labels) if hasattr(given, "keys") else given
    if isinstance(listed, list | tuple) and any(isinstance(each, str) or is_distribution(each) for each in listed):
        names = [
            f"{name}_{re.sub(r'[^0-9A-Za-z]+', '_', label).strip('_') or place}" for place, label in enumerate(labels)
        ]
        if len(listed) == len(set(names)) == len(labels):
            return {each: _prior(each, value) for each, value in zip(names, listed, strict=True)}
    elif np.shape(numbers := checked_number(name, listed, Declaration()))[:1] == (len(labels),):
        return {name: (jnp if isinstance(numbers, jax.core.Tracer) else np).moveaxis(numbers, 0, -1)}
    raise InputError(f"{name} needs a value for each of the {len(labels)} strata, or one prior.")


def _prior(name: str, given: Any) -> Any:
    if not isinstance(given, str):
        return given
    # NumPyro is slow to import, and only a fit needs it.
    from epigrad.core.priors import parse_prior

    return parse_prior(name, given)


def _moving(move: Move, state: State) -> tuple[str, ...]:
    if not isinstance(move, Move):
        raise InputError(f'A move is written as in eg.Move({{"no": "yes"}}, rate=0.01), not {move!r:.80}.')
    names = (
        tuple(state) if move.states is None else tuple([move.states] if isinstance(move.states, str) else move.states)
    )
    for name in set(names) - set(state):
        raise unknown_name("state to move,", name, state)
    return names


def _goals(name: str, move: Move, labels: tuple[str, ...]) -> tuple[int, ...]:
    for label in {*move.to, *move.to.values()} - set(labels):
        raise unknown_name(f"label in {name}", label, labels)
    return tuple(labels.index(move.to.get(label, label)) for label in labels)


def _infectious(dynamics: Dynamics, state: State, flows: list[Flow]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The states that infections rise with while hardly anyone has been infected; and any that they are divided by."""
    roles, sources = Roles.of(dynamics), {each.source for each in flows if each.transmits}
    with jax.ensure_compile_time_eval():
        general = neutral(dynamics)
        rare = {*roles.touched, *roles.other}
        few = {name: jnp.full(np.shape(each), 1e-9 if name in rare else 0.5) for name, each in state.items()}

        def infections(own: State) -> Any:
            return general.rates(jnp.zeros(()), own)[1]

        slopes = jax.grad(infections)(few)
        found = tuple(name for name in state if name in rare and jnp.any(abs(slopes[name]) > 1e-6))
        divides = abs(infections(jax.tree.map(lambda each: 2 * each, few)) / infections(few) - 2) < 1e-6
        divisor = tuple(name for name in state if divides and jnp.any(slopes[name] != 0))
    if not found or sources & set(found):
        raise InputError(
            f"{type(dynamics.model).__name__} has no state of the infectious that the strata could share. Mark its new "
            "infections with eg.infection."
        )
    return found, divisor
