"""Vaccinating between two waves (Wakinaga)."""

from typing import TYPE_CHECKING, Self

import jax.numpy as jnp

from epigrad.core.arrays import Number, Scalar, Truth
from epigrad.core.flows import Flow, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.core.module import build
from epigrad.core.numerics import exprel, monotone_root
from epigrad.core.parameters import Declaration, checked_number, parameter
from epigrad.errors import InputError, option, spelled
from epigrad.messages import Message
from epigrad.models import common

if TYPE_CHECKING:
    from epigrad.data import Counts

_TOO_LEAKY = Message("The vaccine leaks so much that a second wave would come even if all the susceptible had it.")


class SecondWave(Model):
    """A first wave leaves S_T susceptible, the share w of them are vaccinated, and a second wave comes.

    λ = r0 γ (1 − x)² I      S(0) = (1 − w) S_T      V(0) = w S_T      R(0) = 1 − S_T
    S' = −λ S      V' = −δ λ V      I' = λ (S + δ V) − γ I      R' = γ I
    critical_coverage = max(0, 1 − 1/(r0 S_T)) / (1 − δ)

    Its closed forms are those of the paper, for a wave that starts from next to nobody (i0 → 0).
    """

    r0: float = common.r0(1.5)
    susceptible: float = parameter(0.9881, "share left susceptible by the first wave", above=0, at_most=1)
    coverage: float = parameter(0.0, "share of those who are vaccinated", at_least=0, at_most=1)
    delta: float = common.delta(0.0)
    population: float = parameter(14_064_696.0, "people; Tokyo's by default", above=0)
    doses_per_person: float = parameter(1.0, "doses that one vaccination takes", above=0)
    r0_rise: float = parameter(0.3, "rise in r0 for which extra_doses is reckoned", at_least=0)
    ifr: float = common.ifr()
    gamma: float = common.gamma()
    i0: float = common.i0()

    glossary = {
        "r_vaccinated": Message("reproduction number as the second wave starts"),
        "final_size": Message("share ever infected, in both waves"),
        "critical_coverage": Message("share of the susceptible to vaccinate so that no second wave comes"),
        "doses": Message("doses that this takes"),
        "extra_doses": Message("further doses if r0 is higher by r0_rise"),
        "susceptible_after": Message("share still susceptible and unvaccinated after the second wave"),
        "second_wave_size": Message("share infected in the second wave"),
        "deaths": Message("share of people who die in the second wave"),
        "highest_r0": Message("highest r0 that this coverage withstands"),
        "equivalent_cut": Message("cut in contacts that lowers the reproduction number as much as this coverage"),
        "critical_cut": Message("cut in contacts that prevents the second wave with no vaccine"),
    }
    absences = {
        "critical_coverage": _TOO_LEAKY,
        "doses": _TOO_LEAKY,
        "extra_doses": Message("At r0 + r0_rise, no coverage with this vaccine prevents a second wave."),
        "highest_r0": Message("Everyone is fully protected, so no r0 is too high."),
    }

    @classmethod
    def after(cls, cases: "Counts", reporting: float = 1.0, **values: float) -> Self:
        """The model after a first wave of `cases`, which are the share `reporting` of its infections.

        Args:
            cases: The counts of the first wave.
            reporting: The share of its infections that were reported.
            **values: Any parameter of the model but `susceptible`. `population` is by default that of the cases.
        """
        name = spelled("reporting", "--reporting")
        reporting = checked_number(name, reporting, Declaration(low=0, high=1, low_included=False))
        if "susceptible" in values:
            raise InputError("The cases say what share is still susceptible, so do not set susceptible too.")
        population, infected = values.get("population", cases.population), float(cases.series.sum()) / reporting
        if population is None:
            raise InputError(f"The population of these cases is unknown. Give it with {option('population')}.")
        if infected >= population:
            raise InputError(f"At {name} {reporting:g} the cases stand for more infections than people. Raise it.")
        return build(cls, {**values, "population": population, "susceptible": 1 - infected / population})

    def start(self) -> State:
        left = self.susceptible * (1 - self.i0)
        infected, removed = self.susceptible * self.i0, 1 - self.susceptible
        return {"S": (1 - self.coverage) * left, "V": self.coverage * left, "I": infected, "R": removed}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        force = self.r0 * self.gamma * (1 - u.x) ** 2 * y.I
        return [
            infection("S", "I", force * y.S),
            infection("V", "I", self.delta * force * y.V),
            flow("I", "R", self.gamma * y.I),
        ]

    def exposure(self, u: Names) -> Number:
        return 1 - u.x

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"r_t": self.r0 * u.transmission * (1 - u.x) ** 2 * (y.S + self.delta * y.V)}

    def closed_forms(self) -> dict[str, Number]:
        cut = self.coverage * (1 - self.delta)
        exposed = self.susceptible * (1 - cut)
        stock, critical = self.doses_per_person * self.population * self.susceptible, self._critical(self.r0)
        return {
            "r0": self.r0,
            "herd_immunity_threshold": common.threshold(self.r0),
            "r_vaccinated": self.r0 * exposed,
            "critical_coverage": critical,
            "doses": stock * critical,
            "extra_doses": stock * (self._critical(self.r0 + self.r0_rise) - critical),
            **self._wave(spreads=self.r0 * exposed > 1),
            "highest_r0": jnp.where(exposed > 0, 1 / jnp.where(exposed > 0, exposed, 1), jnp.nan),
            "equivalent_cut": cut,
            "critical_cut": common.threshold(self.r0 * self.susceptible),
        }

    def _critical(self, r0: Number) -> Number:
        cut = common.threshold(r0 * self.susceptible)
        return jnp.where(cut <= 1 - self.delta, cut / jnp.where(self.delta < 1, 1 - self.delta, 1), jnp.nan)

    def _wave(self, spreads: Truth) -> dict[str, Number]:
        """In the exposure e = ∫ λ dt: S = s exp(−e), V = v exp(−δ e), and I is all the infected less e/r0."""
        # Where no wave comes, any numbers that make one keep the unused branch finite.
        r0, s = jnp.where(spreads, self.r0, 2.0), jnp.where(spreads, (1 - self.coverage) * self.susceptible, 1.0)
        v, delta = self.coverage * self.susceptible, self.delta

        def infected_per_exposure(e: Number) -> Number:
            return s * exprel(-e) + delta * v * exprel(-delta * e)

        at_peak = monotone_root(lambda e: r0 * (s * jnp.exp(-e) + delta * v * jnp.exp(-delta * e)) - 1, 0.0)
        at_end = jnp.where(spreads, monotone_root(lambda e: r0 * infected_per_exposure(e) - 1, 0.0), 0.0)
        size = at_end / r0
        return {
            "peak_prevalence": jnp.where(spreads, at_peak * (infected_per_exposure(at_peak) - 1 / r0), 0.0),
            "susceptible_after": (1 - self.coverage) * self.susceptible * jnp.exp(-at_end),
            "second_wave_size": size,
            "deaths": self.ifr * size,
        }
