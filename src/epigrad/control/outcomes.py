"""A problem's costs and effects, each with its name and its unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax.numpy as jnp

from epigrad.core.arrays import Array, Number
from epigrad.errors import InputError, option, unknown_name

if TYPE_CHECKING:
    from epigrad.control.problem import Problem

GDP_DAYS, DAYS_A_YEAR = "days of GDP a head", 365


@dataclass(frozen=True)
class Cost:
    """The unit of one part of a problem's costs, for a head of the population.

    Args:
        unit: The problem's own, or one that it can convert: its `currency`, or "days of GDP a head".
    """

    unit: str


@dataclass(frozen=True)
class Effect:
    """One of a problem's tallies as an outcome for health, such as deaths or QALYs lost.

    Args:
        unit: What it counts, such as "people" or "QALYs".
        value: What it is worth to avert one, in the problem's unit. That is added to the loss, under the tally's name.
        icer: Whether an ICER divides by this effect. Unless one says so, it is the first.
        gain: Whether more of it is better, as of QALYs lived.
    """

    unit: str
    value: Number | None = None
    icer: bool = False
    gain: bool = False
    #: For a problem that values the effect itself: those parts of its loss, and further tallies of the same effect.
    _parts: tuple[str, ...] = field(default=(), repr=False)
    _also: tuple[str, ...] = field(default=(), repr=False)

    def harm(self, name: str, tallies: Mapping[str, Number]) -> Array:
        """Its rate, signed so that less is better."""
        return (-1 if self.gain else 1) * sum(
            (jnp.sum(tallies[key]) for key in (name, *self._also) if key in tallies), jnp.zeros(())
        )


def effects_of(problem: "Problem") -> dict[str, Effect]:
    """That of the ICER comes first."""
    effects = {name: each for name, each in problem.outcomes().items() if isinstance(each, Effect)}
    return dict(sorted(effects.items(), key=lambda pair: not pair[1].icer))


def health_parts(problem: "Problem") -> set[str]:
    """The parts of the loss that put a price on an effect. An ICER leaves them out."""
    effects = effects_of(problem)
    return {part for name, each in effects.items() for part in (*each._parts, *[name] * (each.value is not None))}


def in_own_unit(problem: "Problem", costs: Mapping[str, Number]) -> dict[str, Array]:
    """Each cost's sum over any classes, converted from the unit that is declared for it."""
    units = {name: each.unit for name, each in problem.outcomes().items() if isinstance(each, Cost)}
    return {
        name: jnp.sum(cost) * conversion(problem, name, units[name]) if name in units else jnp.sum(cost)
        for name, cost in costs.items()
    }


def conversion(problem: "Problem", name: str, unit: str) -> Number:
    """How many of the problem's own unit one of `unit` is."""
    own = unit_of(problem)
    if unit == own:
        return 1.0
    if {unit, own} != {GDP_DAYS, problem.currency} or problem.gdp_per_head is None:
        remedy = "Give both in one unit."
        if GDP_DAYS in (unit, own):
            money = own if unit == GDP_DAYS else unit
            remedy = f"Give the problem its currency, {money!r}, and its gdp_per_head in that."
        raise InputError(f"The cost {name} is in {unit}, and the loss in {own or 'no unit'}. {remedy}")
    return (problem.gdp_per_head / DAYS_A_YEAR) ** (1 if unit == GDP_DAYS else -1)


def unit_of(problem: "Problem") -> str:
    """That of the loss."""
    return problem.unit or problem.currency


def check_outcomes(problem: "Problem", costs: set[str], tallies: set[str]) -> None:
    """Refuse outcomes that name nothing, or whose units do not go together."""
    declared, kind = problem.outcomes(), type(problem).__name__
    if not isinstance(declared, Mapping) or not all(isinstance(each, Cost | Effect) for each in declared.values()):
        raise InputError(f"{kind}.outcomes must return a dict from each name to its Cost or Effect.")
    if problem.gdp_per_head is not None and not problem.currency:
        raise InputError(f"gdp_per_head needs its currency too, as in {option('set', 'currency=yen')}.")
    if problem.currency and unit_of(problem) not in (GDP_DAYS, problem.currency):
        raise InputError(f"The loss of {kind} is in {problem.unit}, which cannot be turned into {problem.currency}.")
    if problem.currency and unit_of(problem) == GDP_DAYS and problem.gdp_per_head is None:
        raise InputError(f"To count in {problem.currency}, {kind} needs gdp_per_head: a year's GDP a head in that.")
    for name, each in declared.items():
        if isinstance(each, Cost):
            if name not in costs:
                raise unknown_name(f"cost of {kind}", name, costs)
            conversion(problem, name, each.unit)
        elif name not in tallies:
            raise unknown_name(f"outcome among the tallies of {kind},", name, tallies)
        elif name in costs and not each._parts:
            raise InputError(
                f"{name} is an effect, and a cost too, so an ICER would count it on both sides. Leave it out of the "
                "costs, and give its price as the Effect's value."
            )
    if len(chosen := [name for name, each in effects_of(problem).items() if each.icer]) > 1:
        raise InputError(f"An ICER divides by one effect, and both {chosen[0]} and {chosen[1]} have icer=True.")
