"""Saving and public health in a growing economy (Nakajima). Time is in years, and welfare is maximised.

The paper gives no numbers, so the defaults are this project's. Subclass to replace `production` or `utility`.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from epigrad.control import Control, Horizon, Problem
from epigrad.core.arrays import Number, Scalar
from epigrad.core.draws import Draws
from epigrad.core.flows import Flow, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.core.module import values_of, with_values
from epigrad.core.parameters import parameter
from epigrad.errors import InputError
from epigrad.models import SISV
from epigrad.problems.checks import require_inputs, require_numbers, require_states


class Population(Model):
    """L' = n L, from L = 1."""

    inputs: ClassVar[dict[str, float]] = {"n": 0.0}

    def start(self) -> State:
        return {"L": 1.0}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        return [flow(None, "L", u.n * y.L)]


class TreatedSIS(Model):
    """I' = β (1 − I) I − (μ + ν + u) I, where u is the rate of treatment and each death is met by a birth."""

    beta: float = parameter(3.0, "rate of transmission", unit="per year", at_least=0)
    mu: float = parameter(0.01, "rate of birth and of death", unit="per year", at_least=0)
    nu: float = parameter(1.5, "rate of recovery without treatment", unit="per year", at_least=0)
    i0: float = parameter(0.1, "share infected at the start", at_least=0, below=1)

    inputs: ClassVar[dict[str, float]] = {"u": 0.0}

    def start(self) -> State:
        return {"S": 1 - self.i0, "I": self.i0}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        return [infection("S", "I", self.beta * y.S * y.I), flow("I", "S", (self.mu + self.nu + u.u) * y.I)]


class Growth(Problem):
    """W = ∫ exp(−ρ t) utility(consumption) dt, where the share s of output is saved and becomes capital."""

    years: int = parameter(60, "length of the policy", unit="years", at_least=1)
    rho: float = parameter(0.05, "time preference", unit="per year", at_least=0)
    k0: float = parameter(5.0, "capital at the start", above=0)
    capital_share: float = parameter(0.3, "elasticity of output by capital", above=0, below=1)
    max_saving: float = parameter(0.9, "largest share of output that can be saved", at_least=0, below=1)

    welfare: ClassVar[bool] = True

    def production(self, capital: Number, labour: Number) -> Number:
        """Output, by Cobb and Douglas."""
        return jnp.exp(self.capital_share * jnp.log(capital) + (1 - self.capital_share) * jnp.log(labour))

    def utility(self, consumption: Number) -> Number:
        """The welfare of a year's consumption."""
        return jnp.log(consumption)

    def output(self, y: Names) -> Number:
        """What the economy makes in state `y`."""
        raise NotImplementedError

    def spending(self, y: Names, u: Names) -> Number:
        """What goes on the epidemic."""
        return 0.0

    def consumption(self, y: Names, u: Names) -> Number:
        """What is neither saved nor spent on the epidemic."""
        return (1 - u.s) * self.output(y) - self.spending(y, u)

    def horizon(self) -> Horizon:
        return Horizon(self.years, discount=self.rho, unit="year")

    def controls(self) -> dict[str, Control]:
        return {"s": Control(0, self.max_saving, "share of output saved")}

    def stocks(self) -> State:
        return {"capital": self.k0}

    def stock_rates(self, t: Scalar, y: Names, u: Names) -> State:
        return {"capital": u.s * self.output(y)}

    def running_cost(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"utility": -self.utility(self.consumption(y, u))}

    def tallies(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"consumption": self.consumption(y, u)}

    def check(self) -> None:
        require_numbers(self)

    def adopt(self, source: Model | Draws) -> Model | Draws:
        """A fit's draws with their rates converted from per day to per year. A plain model is unchanged."""
        if isinstance(source, Model):
            return source
        declared = source.models.declarations()
        rates = {
            name: value for name, value in values_of(source.models).items() if declared[name].unit.startswith("per ")
        }
        if not rates:
            raise InputError(
                f"{self.name()} runs in years and a fit in days, and {type(source.models).__name__} does not say which "
                "of its parameters are rates. Declare each with parameter(..., unit='per day')."
            )
        yearly = with_values(source.models, jax.tree.map(lambda rate: 365 * rate, rates))
        return Draws(yearly, source.states, source.transmission)


class GrowthPopulation(Growth):
    """Choose the saving rate s and the growth rate n of the population. Capital k and consumption c are per head.

    k' = s f(k) − n k      L' = n L      W = ∫ exp(−ρ t) L [utility(c) − utility(subsistence)] dt
    """

    catalogue_name: ClassVar[str] = "growth-population"

    model: Any = eqx.field(default_factory=Population)
    years: int = parameter(200, "length of the policy", unit="years", at_least=1)
    k0: float = parameter(10.0, "capital a head at the start", above=0)
    subsistence: float = parameter(1.55, "consumption at which a life adds nothing to welfare", above=0)
    max_growth: float = parameter(0.03, "fastest rise or fall of the population", unit="per year", at_least=0)

    def output(self, y: Names) -> Number:
        return self.production(y.capital, 1.0)

    def controls(self) -> dict[str, Control]:
        return super().controls() | {"n": Control(-self.max_growth, self.max_growth, "growth of the population")}

    def stock_rates(self, t: Scalar, y: Names, u: Names) -> State:
        return {"capital": u.s * self.output(y) - u.n * y.capital}

    def running_cost(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"utility": y.L * (self.utility(self.subsistence) - self.utility(self.consumption(y, u)))}

    def check(self) -> None:
        require_inputs(self, "n")
        require_states(self, "L")
        super().check()


class GrowthTreatment(Growth):
    """Choose the saving rate s and the rate of treatment u, in an economy in which only the healthy work.

    Illness costs w I, and treatment costs u². Time is in years, and welfare is maximised.
    """

    catalogue_name: ClassVar[str] = "growth-treatment"

    model: Any = eqx.field(default_factory=TreatedSIS)
    w: float = parameter(0.2, "cost of a year's illness", at_least=0)
    max_rate: float = parameter(3.0, "highest rate of treatment", unit="per year", at_least=0)

    def output(self, y: Names) -> Number:
        return self.production(y.capital, 1 - self.model.prevalence(y))

    def spending(self, y: Names, u: Names) -> Number:
        return self.w * self.model.prevalence(y) + u.u**2

    def controls(self) -> dict[str, Control]:
        return super().controls() | {"u": Control(0, self.max_rate, "rate of treatment")}

    def check(self) -> None:
        require_inputs(self, "u")
        super().check()


class GrowthVaccination(Growth):
    """Choose the saving rate s and the rate of vaccination u, in an economy in which only the vaccinated work.

    Vaccinating the susceptible costs w u S + u². Time is in years, and welfare is maximised.
    """

    catalogue_name: ClassVar[str] = "growth-vaccination"

    model: Any = eqx.field(default_factory=lambda: SISV(beta=6, delta=0.1, mu=0.01, nu=3, chi=1))
    w: float = parameter(0.2, "cost of a dose", at_least=0)
    max_rate: float = parameter(3.0, "highest rate of vaccination", unit="per year", at_least=0)

    def output(self, y: Names) -> Number:
        return self.production(y.capital, y.V)

    def spending(self, y: Names, u: Names) -> Number:
        return self.w * u.u * y.S + u.u**2

    def controls(self) -> dict[str, Control]:
        return super().controls() | {"u": Control(0, self.max_rate, "rate of vaccination")}

    def decide(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"psi": u.u}

    def check(self) -> None:
        require_inputs(self, "psi")
        require_states(self, "S", "V")
        super().check()
