"""The classes with which a policy problem is declared."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self

from epigrad.control.outcomes import Cost, Effect
from epigrad.core.arrays import Array, Number, Scalar
from epigrad.core.draws import Draws
from epigrad.core.model import Model, Names, State
from epigrad.core.module import Parameterised, build, values_of
from epigrad.core.parameters import parameter
from epigrad.errors import InputError, unknown_name
from epigrad.messages import Message
from epigrad.models.lookup import name_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Control:
    """Something that the policy sets at each step, such as the level of a restriction.

    Args:
        low: Its lowest value: a number, or one for each class.
        high: Its highest value, in the same form.
        doc: What it means.
        idle: Its value with no policy. By default, the allowed value nearest to 0.
        change_cost: If given, a change of size d from one step to the next costs change_cost · d². So does the first
            step's move away from `idle`.
    """

    low: Number
    high: Number
    doc: str = ""
    idle: Number | None = None
    change_cost: Number | None = None


@dataclass(frozen=True)
class Horizon:
    """The period that a policy covers, divided into steps during which the controls are constant.

    Args:
        steps: The number of steps.
        every: The length of a step, in the model's unit of time.
        discount: The discount rate, per unit of time.
        unit: The name of the model's unit of time.
        time_preference: The rate at which an ICER discounts costs and effects, if that is only a part of `discount`.
    """

    steps: int
    every: float = 1.0
    discount: float = 0.0
    unit: str = "day"
    time_preference: float | None = None

    @property
    def length(self) -> float:
        """The whole horizon, in units of time."""
        return self.steps * self.every

    @property
    def checks(self) -> int:
        """How many times in each step the state is saved and the limits are checked: once per unit of time."""
        return math.ceil(self.every)


@dataclass(frozen=True)
class Limit:
    """A constraint that a policy must meet, such as a cap on prevalence.

    For a lower bound, negate both `value` and `at_most`.

    Args:
        value: The quantity that is limited. It is checked at every whole unit of time.
        at_most: Its upper bound.
        total: Limit the integral of `value` over the horizon instead, as for a stock of vaccine.
        steady: Whether `value` follows from the controls alone. The search then checks it only once a step.
    """

    value: Number
    at_most: Number
    total: bool = False
    steady: bool = False


class Problem(Parameterised):
    """The base class of every policy problem: what can be controlled, what it costs, and within which limits.

    `optimize` minimises ∫ exp(−discount · t) · running cost dt + exp(−discount · T) · terminal cost.

    A subclass must define `horizon`, `controls` and `running_cost`. In its methods, `y` holds the states, as well as
    `y.incidence` (new infections per unit of time) and `y.removals` (the rate at which people stop being infectious).
    `u` holds the controls and the model's inputs. Any of the problem's own parameters may be given a prior in place of
    a number, as a NumPyro distribution or as its text.

    Attributes:
        model: A model, or a fit's draws. Inside the methods it is always a single model.
        unit: The unit of the objective, for a head of the population; by default the `currency`.
        currency: The money in which a page counts costs, such as "yen".
        gdp_per_head: A year's GDP a head in that currency, which converts it to and from "days of GDP a head".
        welfare: Whether to report the negative of the cost, as a welfare that is maximised.
    """

    model: Any
    _: KW_ONLY
    currency: str = parameter("", "the money in which a page counts costs, such as yen")
    gdp_per_head: float | None = parameter(None, "a year's GDP a head, in that currency", above=0)

    unit: ClassVar[str] = ""
    welfare: ClassVar[bool] = False
    #: Whether it accepts a model whose flows switch at a threshold, because it disables that switch.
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
        if isinstance(self.model, Draws) and self.model._origin is not None:
            object.__setattr__(self, "model", self.model._origin.for_policy(self.model))

    def horizon(self) -> Horizon:
        """The steps of the policy, and the discount rate."""
        raise InputError(f"{type(self).__name__} needs a method horizon(self) that returns a Horizon.")

    def controls(self) -> Mapping[str, Control]:
        """The controls, by name. A control that has the name of an input or a parameter of the model sets it."""
        raise InputError(f"{type(self).__name__} needs a method controls(self) that returns a dict of Control.")

    def running_cost(self, t: Scalar, y: Names, u: Names) -> Mapping[str, Number]:
        """The cost per unit of time, before discounting, by named parts."""
        if type(self).peak_cost is not Problem.peak_cost:
            return {}
        raise InputError(f"{type(self).__name__} needs a method running_cost(self, t, y, u) that returns a dict.")

    def peak_cost(self, t: Scalar, y: Names, u: Names) -> Mapping[str, Number]:
        """Costs of which only the highest value over time counts, undiscounted, by name.

        They are evaluated at the same times as the limits.
        """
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

    def outcomes(self) -> Mapping[str, Cost | Effect]:
        """The units of any of the costs, and which of the tallies are effects on health. An ICER needs an effect."""
        return {}

    def stocks(self) -> State:
        """The starting values of states that the problem adds to the model's, such as capital."""
        return {}

    def stock_rates(self, t: Scalar, y: Names, u: Names) -> State:
        """The rate of change of each of `stocks`."""
        return {}

    def decide(self, t: Scalar, y: Names, u: Names) -> Mapping[str, Number]:
        """Further inputs of the model for one step, computed from the controls and the state as it begins."""
        return {}

    def check(self) -> None:
        """Raise InputError if the settings do not fit together or do not suit the model. Values are concrete here."""

    def adopt(self, source: Model | Draws) -> Model | Draws:
        """The given model or draws, converted to the form that this problem needs. By default they are unchanged."""
        return source

    def _measured(self, draws: Draws) -> Mapping[str, Array]:
        """Those of the problem's own parameters that the fit gives, draw by draw."""
        return {}

    def _daily(self, draws: Draws, days: int) -> Mapping[str, Array]:
        """Give paths of the problem's own, by draw and day (and region), which its methods read from `u`."""
        return {}

    def _in_force(self, draws: Draws, days: int) -> Mapping[str, Array]:
        """Give the values, by draw and day, that the controls had in the fit. `transmission` is only a factor."""
        controls = self.controls().keys() - {"transmission"}
        return {name: path for name, path in draws._paths(days).items() if name in controls}

    def _assumptions(self) -> dict[str, Message]:
        """Warnings of what the problem assumes because the fit did not estimate it, by code."""
        return {}

    def _acting(self, inputs: Mapping[str, Number]) -> Mapping[str, Number]:
        """The inputs to pass to the model. A problem overrides this to change how its controls act."""
        return inputs

    def _by_class(self, t: Scalar, y: Names, u: Names) -> Mapping[str, Number]:
        """The rate of the first effect in each class that has a name."""
        return {}

    def _notch(self, control: str) -> float | None:
        """The steps in which a control can be ordered, if they are not just round numbers."""
        return None

    def _lever(self) -> Mapping[str, Any] | None:
        """What the control stands for in a fit, for the page."""
        return None

    def _exposure(self, inputs: Mapping[str, Number]) -> Number:
        """As `Model.exposure`, for controls that the problem makes act in its own way."""
        return 1.0

    def _padded(self) -> "Problem | None":
        """The same with a longer horizon that others share, if nothing but running costs depends on its length."""
        return None

    def _sizes(self) -> Mapping[str, float]:
        """For each control of one stratum, the share of the people that it reaches."""
        return {}

    def _blind(self) -> Mapping[str, "Problem"]:
        """Mistaken views of this problem, by name. The plan shows how the best policy for each would really do."""
        return {}

    def _left_alone(self) -> Mapping[str, "Problem"]:
        """Other problems, by name, whose outcomes with no policy are shown in the plan for comparison."""
        return {}

    def alternatives(self) -> Mapping[str, "Problem"]:
        """More restricted problems, by name. The plan shows the best policy of each for comparison."""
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
