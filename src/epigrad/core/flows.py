"""The three functions with which a model's equations are written: `flow`, `infection` and `change`."""

from dataclasses import dataclass, replace

from epigrad.core.arrays import Number, Scalar


@dataclass(frozen=True)
class Flow:
    """`rate` leaves `source` and enters `target`. Made by `flow`, `infection` and `change`."""

    source: str | None
    target: str | None
    rate: Number
    transmits: bool = False
    people: bool = True
    name: str | None = None
    noise: Scalar | None = None
    #: For a move between strata: their axis, counted from the end, and the stratum that each one's people enter.
    into: tuple[int, tuple[int, ...]] | None = None

    def with_an_axis(self, rate: Number) -> "Flow":
        """The same flow at a rate that has one more axis, its last."""
        return replace(self, rate=rate, into=self.into and (self.into[0] - 1, self.into[1]))


def flow(
    source: str | None, target: str | None, rate: Number, *, name: str | None = None, noise: Scalar | None = None
) -> Flow:
    """People move from one state to another.

    Args:
        source: The state that they leave, or None for births.
        target: The state that they enter, or None for deaths.
        rate: How many move per unit of time: a number, or one for each class.
        name: Such as "admissions", so that the flow can be fitted to counts. Flows that share a name are added up.
        noise: In a run by chance, the intensity σ of gamma white noise that multiplies the rate, for all classes alike.
            Over one unit of time, the factor has a mean of 1 and an sd of σ.
    """
    return Flow(source, target, rate, name=name, noise=noise)


def infection(
    source: str | None, target: str, rate: Number, *, name: str | None = None, noise: Scalar | None = None
) -> Flow:
    """New infections. Fits count these, R0 is derived from them, and the input `transmission` scales them.

    Args:
        source: The state that the newly infected leave; None in a model with no population.
        target: The state that they enter.
        rate: How many move per unit of time: a number, or one for each class.
        name: Lets a fit also count this flow apart from the other infections.
        noise: As for `flow`.
    """
    return Flow(source, target, rate, transmits=True, name=name, noise=noise)


def change(state: str, rate: Number, *, by_infection: bool = False) -> Flow:
    """A term in the rate of a state that is not people, such as a mean activity or a stock of capital.

    Args:
        state: The state's name.
        rate: What the term adds to it per unit of time, which may be negative.
        by_infection: Whether the term is proportional to new infections, so that it is scaled with them.
    """
    return Flow(None, state, rate, transmits=by_infection, people=False)
