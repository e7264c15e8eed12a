"""How hard to restrict activity, week by week."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from epigrad.control import Control, Horizon, Limit, Problem
from epigrad.control.outcomes import DAYS_A_YEAR, GDP_DAYS, Cost, Effect
from epigrad.core.arrays import Array, Number, Scalar
from epigrad.core.draws import Draws
from epigrad.core.model import Names, State
from epigrad.core.module import Parameterised, with_values
from epigrad.core.parameters import Unset, is_distribution, parameter
from epigrad.core.transformations.base import aligned, axes_of, plain_class
from epigrad.errors import InputError, option, spelled
from epigrad.models import CATALOGUE, SIRD, Network
from epigrad.problems.by_stratum import ByStratum
from epigrad.problems.checks import require_inputs, require_numbers

_WEIGHTS = ("deaths_within", "deaths_later")
#: The modules whose problems are solved for a multiple of so many weeks, and so share compiled programs.
_PADDED, _PADDED_WEEKS = (__name__, "epigrad.problems.selective"), 26


def in_every_draw(draws: Draws, values: Mapping[str, Number]) -> Draws:
    """The draws, with some parameters of their models set alike."""
    repeated = {name: np.repeat(np.asarray(value)[None], len(draws), axis=0) for name, value in values.items()}
    spare = None if draws.spare is None else in_every_draw(draws.spare, values)
    return replace(draws, models=with_values(draws.models, repeated), spare=spare)


def _with_fitted_fatality(draws: Draws) -> Draws:
    spare = None if draws.spare is None else _with_fitted_fatality(draws.spare)
    return replace(draws, models=with_values(draws.models, {"ifr": draws.fatality}), spare=spare)


class Surviving(Problem):
    """A problem that tallies deaths, and may weight lost income by those still alive, as the papers do."""

    _: KW_ONLY
    survivors: bool = parameter(False, "weight lost income by those still alive")
    time_preference: float = parameter(
        0.04, "the part of discount by which an ICER discounts", unit="per year", at_least=0
    )

    def outcomes(self) -> dict[str, Cost | Effect]:
        return {"deaths": Effect("people", _parts=("lives", "later_lives"), _also=("later_deaths",))}

    def _weekly(self, weeks: int, discount: float) -> Horizon:
        preference = jnp.minimum(self.time_preference, discount) / DAYS_A_YEAR
        return Horizon(weeks, every=7, discount=discount / DAYS_A_YEAR, time_preference=preference)  # type: ignore[arg-type]

    def stocks(self) -> State:
        return {"dead": 0.0} if self.survivors else {}

    def stock_rates(self, t: Scalar, y: Names, u: Names) -> State:
        return {"dead": self.tallies(t, y, u)["deaths"]} if self.survivors else {}

    def _alive(self, y: Names) -> Number:
        return 1 - y.dead if self.survivors else 1.0


class LivesAndIncome(Surviving, ByStratum):
    """The base of the weekly problems. Their loss is lost income plus the value of lives lost, in days of GDP a head.

    J = ∫ exp(−discount · t / 365) [ lost income + (ifr + ifr_slope · I) · removals · 365 vsl ] dt   (Iwamoto 2022)

    On a fit of deaths, the deaths are the fit's own stream, with its delay and its changing fatality. Those infected
    by the horizon who die after it are `later_deaths`, and are valued too.
    """

    model: Any = eqx.field(default_factory=lambda: Network(i0=1e-4))
    weeks: int = parameter(260, "length of the policy", unit="weeks", at_least=1)
    cost_quadratic: float = parameter(1.0, "income lost per squared restriction", unit="share of GDP", at_least=0)
    change_cost: float | None = parameter(None, "cost of a squared change of restriction", at_least=0)
    ifr: Number = parameter(
        Unset(0.0068),
        "share of infections that are fatal; by default the fit's or the model's; a fit with no deaths needs it",
        at_least=0,
        at_most=1,
    )
    ifr_slope: float = parameter(Unset(0.0), "rise of that share with prevalence", at_least=0)
    vsl: float = parameter(34.0, "value of a life", unit="years of GDP a head", at_least=0)
    discount: float = parameter(1.04, "time preference plus the rate of a cure's arrival", unit="per year", at_least=0)
    cap: float | None = parameter(None, "highest prevalence allowed on any day", above=0, at_most=1)

    unit: ClassVar[str] = GDP_DAYS
    #: The parameters that may have one value a class.
    by_class: ClassVar[tuple[str, ...]] = ("ifr",)

    def __check_init__(self) -> None:
        """The fatality is the one given, or else the fit's, or else the model's own."""
        Problem.__check_init__(self)
        Parameterised.__check_init__(self)
        self._check_fatality()
        model = self._one_model
        given = {name: getattr(self, name) for name in ("ifr", "ifr_slope") if hasattr(model, name)}
        given = {
            name: value for name, value in given.items() if not (isinstance(value, Unset) or is_distribution(value))
        }
        if given and isinstance(self.model, Draws):
            object.__setattr__(self, "model", in_every_draw(self.model, given))
        elif given:
            object.__setattr__(self, "model", model.replace(**given))
        if self._takes_fitted_fatality() and hasattr(model, "ifr"):
            object.__setattr__(self, "model", _with_fitted_fatality(self.model))

    def _takes_fitted_fatality(self) -> bool:
        return isinstance(self.ifr, Unset) and isinstance(self.model, Draws) and self.model.fatality is not None

    def _measured(self, draws: Draws) -> dict[str, Array]:
        return {"ifr": draws.fatality} if self._takes_fitted_fatality() and not hasattr(draws.models, "ifr") else {}

    def _daily(self, draws: Draws, days: int) -> dict[str, Array]:
        fitted = self._takes_fitted_fatality() and draws._origin and draws._origin.deaths(draws._numbers, days)
        return {f"deaths_{name}": path for name, path in fitted._asdict().items()} if fitted else {}

    def _check_fatality(self) -> None:
        """Fatality differs a hundredfold between diseases and between waves, so a real epidemic gets no default."""
        draws = self.model
        if not (isinstance(draws, Draws) and draws._origin and isinstance(self.ifr, Unset) and draws.fatality is None):
            return
        if hasattr(draws.models, "ifr") and (draws._origin.gave("ifr") or type(draws.models) not in CATALOGUE.values()):
            return
        raise InputError(
            f"This fit has no deaths, so {self.name()} does not know what share of infections is fatal. Give it as a "
            f"number or a prior, as in {spelled('ifr=0.001', '--set ifr=0.001 (or --cost, in scenarios)')}, or fit "
            f"with {option('deaths')}."
        )

    def fatality(self, y: Names) -> Number:
        """The share of removals that are deaths."""
        model, prevalence = self.model, self._load(y)
        if isinstance(model, SIRD):
            return model.fatal_share(prevalence)
        ifr = aligned(model, "ifr") if "ifr" in plain_class(type(model)).declarations() else self.ifr
        return ifr + getattr(model, "ifr_slope", self.ifr_slope) * prevalence

    def lost_income(self, u: Names) -> Number:
        """The share of GDP that the policy costs."""
        raise NotImplementedError

    def horizon(self) -> Horizon:
        return self._weekly(self.weeks, self.discount)

    def _padded(self) -> Problem | None:
        """A user's subclass may read `weeks` anywhere, and with strata the spare weeks would cost too much."""
        plain = type(self).__module__ in _PADDED and self.cap is None and not axes_of(self.model)
        return with_values(self, {"weeks": self.weeks + -self.weeks % _PADDED_WEEKS}) if plain else None

    def tallies(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        deaths: dict[str, Any] = {name: sum(map(jnp.sum, parts)) for name, parts in self._deaths(y, u).items()}
        deaths["deaths"] += u.deaths_pending if "deaths_within" in u else 0.0
        return {"lost_income": self._alive(y) * self.lost_income(u), **deaths}

    def _deaths(self, y: Names, u: Names) -> dict[str, list[Number]]:
        """The terms of each tally of deaths, by class if the model has classes."""
        if "deaths_within" not in u:
            return {"deaths": [self.fatality(y) * self._severe_removals(y)]}
        ifr, crowding = jnp.mean(getattr(self.model, "ifr", self.ifr)), self.ifr_slope * self._load(y)
        within, later = ([ifr * u[name] * rate for rate in self._severe_infections(y)] for name in _WEIGHTS)
        return {"deaths": [*within, crowding * self._severe_removals(y)], "later_deaths": later}

    def _severe_removals(self, y: Names) -> Number:
        """Those who stop being infectious, each counted by how fatal their infection is against the usual."""
        return y.removals

    def _severe_infections(self, y: Names) -> list[Number]:
        return [rate for _, rate in y._infections]

    def _load(self, y: Names) -> Number:
        """The prevalence that crowds the hospitals: everyone's, even where `y` is one person's."""
        return self.model.prevalence(getattr(y, "_everyone", y))

    def _by_class(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        axes, terms = dict(axes_of(self.model)), [each for parts in self._deaths(y, u).values() for each in parts]
        if axes:
            axis = self.by or next(iter(axes))
            labels, place = axes[axis], list(axes).index(axis) - len(axes)
        elif getattr(self.model, "contacts", None) is not None:
            labels, place = tuple(f"class {k + 1}" for k in range(len(self.model.contacts))), -1
        else:
            return {}
        if any(jnp.ndim(each) < -place for each in terms):
            return {}
        total: Any = sum(jnp.moveaxis(each, place, 0).reshape(len(labels), -1).sum(axis=1) for each in terms)
        return dict(zip(labels, total, strict=True))

    def running_cost(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        tallies, parts = self.tallies(t, y, u), {"deaths": "lives", "later_deaths": "later_lives"}
        lives = {part: tallies[name] * (DAYS_A_YEAR * self.vsl) for name, part in parts.items() if name in tallies}
        return {"income": tallies["lost_income"], **lives}

    def limits(self, t: Scalar, y: Names, u: Names) -> dict[str, Limit]:
        return {} if self.cap is None else {"cap": Limit(self.model.prevalence(y), self.cap)}

    def check(self) -> None:
        require_numbers(self, self.by_class)
        super().check()


class Lockdown(LivesAndIncome):
    """Choose a restriction x for each week, the share of activity given up, to balance lost income against deaths.

    A restriction costs cost_linear · x + cost_quadratic · x² of GDP. Any model that has the input `x` can be used. The
    quadratic cost is illustrative. Iwamoto's estimate is a linear cost of 0.02, which should be used with `power=1`.
    """

    catalogue_name: ClassVar[str] = "lockdown"

    cost_linear: float = parameter(0.0, "income lost per unit of restriction", unit="share of GDP", at_least=0)
    max_restriction: float = parameter(0.8, "largest share of activity that can be given up", at_least=0, at_most=1)
    _: KW_ONLY
    power: float | None = parameter(
        None, "power of (1 − x) that multiplies transmission; by default the model's, 2 in the catalogue", at_least=1
    )

    def controls(self) -> dict[str, Control]:
        restriction = Control(0, self.max_restriction, "share of activity given up", change_cost=self.change_cost)
        return self._for_each("x", restriction)

    def lost_income(self, u: Names) -> Number:
        x = self._level(u, "x")
        return self._a_head(self.cost_linear * x + self.cost_quadratic * x**2)

    def _in_force(self, draws: Draws, days: int) -> Mapping[str, Array]:
        fitted = {name: path for name, path in draws._paths(days).items() if name in self._replaced}
        return self._in_every(fitted) | dict(super()._in_force(draws, days))

    @property
    def _replaced(self) -> tuple[str, ...]:
        """The common inputs whose place the strata's own take."""
        return ("x",) if self.by else ()

    def _acting(self, inputs: Mapping[str, Number]) -> Mapping[str, Number]:
        # The strata's own controls take the place of the common one, as a common control would.
        inputs = {**inputs, **dict.fromkeys(self._replaced, 0.0)}
        if self.power is None:
            return inputs
        factors = self._named("transmission", (1 - self._level(inputs, "x")) ** self.power)
        factors = {name: each * inputs.get(name, 1.0) for name, each in factors.items()}
        return {**inputs, **dict.fromkeys(self._names("x"), 0.0), **factors}

    def check(self) -> None:
        require_inputs(self, "x")
        super().check()
