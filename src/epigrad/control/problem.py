"""The statements in which a policy problem is written."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self

from epigrad.bilingual import Wording
from epigrad.core.arrays import Array, Number, Scalar
from epigrad.core.draws import Draws
from epigrad.core.model import Model, Names, State
from epigrad.core.module import Parameterised, build, values_of
from epigrad.errors import InputError, unknown_name
from epigrad.models.lookup import name_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Control:
    """A lever between `low` and `high`, which are numbers or have one entry a class.

    `idle` is its value with no policy, by default the allowed value nearest to 0. With `change_cost`, a change of
    size d from one step to the next costs change_cost · d², and so does the first move away from `idle`.
    """

    low: Number
    high: Number
    doc: str = ""
    idle: Number | None = None
    change_cost: Number | None = None


@dataclass(frozen=True)
class Horizon:
    """`steps` decisions, each held for `every` units of the model's time. `discount` is a rate per such `unit`."""

    steps: int
    every: float = 1.0
    discount: float = 0.0
    unit: str = "day"

    @property
    def length(self) -> float:
        """The whole horizon, in units of time."""
        return self.steps * self.every

    @property
    def checks(self) -> int:
        """How often in a step the state is kept and the limits are checked: once a unit of time, and at least once."""
        return math.ceil(self.every)


@dataclass(frozen=True)
class Limit:
    """`value` must be `at_most` this much at every whole unit of time. With `total`, its integral must be.

    Negate both for a floor.
    """

    value: Number
    at_most: Number
    total: bool = False


class Problem(Parameterised):
    """Minimise ∫ exp(−discount · t) · running cost dt + exp(−discount · T) · terminal cost, within the limits.

    `horizon`, `controls` and `running_cost` are all that a problem must have. `model` may be a model or a fit's
    draws; inside the methods it is always one model. There `y` holds the states, with `y.incidence` (new infections
    per unit of time) and `y.removals` (the rate at which people stop being infectious), and `u` the controls and the
    model's inputs. Any of the problem's own numbers may be given as a prior, or as the text of one.
    """

    model: Any

    #: The unit of the objective, for tables and figures.
    unit: ClassVar[str] = ""
    #: Report minus the cost, as a welfare that is maximised.
    welfare: ClassVar[bool] = False
    #: Whether the problem itself switches off whatever makes its model switch.
    _takes_switches: ClassVar[bool] = False

    def __check_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, str) and "(" in value and not field.metadata.get("static"):
                # Imported here, since only a prior needs NumPyro.
                from epigrad.core.priors import parse_prior

                object.__setattr__(self, field.name, parse_prior(field.name, value))
        if not isinstance(self.model, Model | Draws):
            raise InputError(
                f"The first argument of {type(self).__name__} must be a model, such as Network(r0=2.5), or a fit's "
                f"draws, such as fit.draws(200). It was given a {type(self.model).__name__}."
            )

    def horizon(self) -> Horizon:
        """The steps of the policy, and the discount rate."""
        raise InputError(f"{type(self).__name__} needs a method horizon(self) that returns a Horizon.")

    def controls(self) -> Mapping[str, Control]:
        """The levers, by name. One that is named as an input or a parameter of the model sets it."""
        raise InputError(f"{type(self).__name__} needs a method controls(self) that returns a dict of Control.")

    def running_cost(self, t: Scalar, y: Names, u: Names) -> Mapping[str, Number]:
        """The cost per unit of time, before discounting, by named parts."""
        if type(self).peak_cost is not Problem.peak_cost:
            return {}
        raise InputError(f"{type(self).__name__} needs a method running_cost(self, t, y, u) that returns a dict.")

    def peak_cost(self, t: Scalar, y: Names, u: Names) -> Mapping[str, Number]:
        """Costs of which only the highest value counts, undiscounted, by name. They are checked as limits are."""
        return {}

    def terminal_cost(self, y: Names) -> Mapping[str, Number]:
        """The cost of the state at the horizon, before discounting, by named parts."""
        return {}

    def limits(self, t: Scalar, y: Names, u: Names) -> Mapping[str, Limit]:
        """The constraints, by name."""
        return {}

    def tallies(self, t: Scalar, y: Names, u: Names) -> Mapping[str, Number]:
        """Rates whose undiscounted totals a plan reports, such as deaths."""
        return {}

    def stocks(self) -> State:
        """The starting values of states that the problem adds to the model's, such as capital."""
        return {}

    def stock_rates(self, t: Scalar, y: Names, u: Names) -> State:
        """The rate of change of each of `stocks`."""
        return {}

    def decide(self, t: Scalar, y: Names, u: Names) -> Mapping[str, Number]:
        """Further inputs to hold through a step, from the controls and the state at its start."""
        return {}

    def check(self) -> None:
        """Raise InputError if the settings do not fit together or do not suit the model. Values are concrete here."""

    def adopt(self, source: Model | Draws) -> Model | Draws:
        """The given model or draws, in the form that this problem needs."""
        return source

    def _measured(self, draws: Draws) -> Mapping[str, Array]:
        """Those of the problem's own parameters that the fit gives, draw by draw."""
        return {}

    def _assumptions(self) -> Mapping[str, Wording]:
        """What the problem has to assume of a fit's epidemic: a message for each warning code."""
        return {}

    def _acting(self, inputs: Mapping[str, Number]) -> Mapping[str, Number]:
        """The inputs as the model is to get them, if the problem has its own view of what they do."""
        return inputs

    def _left_alone(self) -> Mapping[str, "Problem"]:
        """Other worlds, by name, whose outcomes with no policy a plan sets beside its own."""
        return {}

    def alternatives(self) -> Mapping[str, "Problem"]:
        """Narrower problems, by name, whose optima a plan sets beside its own."""
        return {}

    def tables(self, busiest: State) -> Mapping[str, "pd.DataFrame"]:
        """Further tables for a plan, given the state at which its new infections peak."""
        return {}

    @classmethod
    def name(cls) -> str:
        """The problem's name on the command line: `path/to/file.py:Name`, unless it is of the catalogue."""
        return vars(cls).get("catalogue_name") or name_of(cls, {})

    def replace(self, **values: Any) -> Self:
        """A copy with some parameters changed, the problem's own or its model's."""
        own = values_of(self)
        model = values.get("model", self.model)
        declared = type(model.models if isinstance(model, Draws) else model)
        inner = declared.declarations() if issubclass(declared, Model) else {}
        for name in values:
            if name not in own and name not in inner:
                raise unknown_name(f"parameter of {type(self).__name__}", name, {*own, *inner} - {"model"})
        changed = {name: value for name, value in values.items() if name in inner}
        if changed:
            model = _redrawn(model, changed, own) if isinstance(model, Draws) else model.replace(**changed)
        return build(type(self), own | {name: values[name] for name in own if name in values} | {"model": model})


def _redrawn(draws: Draws, changed: Mapping[str, object], own: Mapping[str, object]) -> Draws:
    fitted = [name for name in changed if name not in own]
    if fitted:
        raise InputError(
            f"{', '.join(fitted)} cannot be set here: the posterior gives the model's parameters and its starting "
            "state. Leave it out, or fit again with that value."
        )
    return draws
