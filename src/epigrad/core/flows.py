"""The three statements in which a model is written."""

from dataclasses import dataclass

from epigrad.core.arrays import Number


@dataclass(frozen=True)
class Flow:
    """`rate` leaves `source` and enters `target`. Made by `flow`, `infection` and `change`."""

    source: str | None
    target: str | None
    rate: Number
    transmits: bool = False
    people: bool = True
    name: str | None = None


def flow(source: str | None, target: str | None, rate: Number, *, name: str | None = None) -> Flow:
    """People move from `source` to `target`, `rate` of them per unit of time. None stands for birth or death.

    A flow with a `name`, such as "admissions", can be fitted to counts. Flows that share a name are added up.
    """
    return Flow(source, target, rate, name=name)


def infection(source: str, target: str, rate: Number, *, name: str | None = None) -> Flow:
    """New infections move people from `source` to `target`, `rate` of them per unit of time.

    Fits count these, R0 is derived from them, and the input `transmission` scales them. A `name` lets a fit also
    count this flow apart from the other infections.
    """
    return Flow(source, target, rate, transmits=True, name=name)


def change(state: str, rate: Number, *, by_infection: bool = False) -> Flow:
    """A term in the rate of a state that is not people, such as a mean activity or a stock of capital.

    Mark with `by_infection` a term that is proportional to new infections, so that it is scaled with them.
    """
    return Flow(None, state, rate, transmits=by_infection, people=False)
