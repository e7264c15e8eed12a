"""Vaccines in a population that renews itself (Nakajima). Time is in any one unit."""

import jax.numpy as jnp

from epigrad.core.arrays import Array, Number, Scalar, Truth
from epigrad.core.flows import Flow, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.core.parameters import Unset, parameter
from epigrad.messages import Message
from epigrad.models import common

_RATE = "per unit of time"
_GLOSSARY = {
    "r0": Message("basic reproduction number, with nobody vaccinated"),
    "r_vaccinated": Message("reproduction number in the vaccinated, disease-free state"),
    "critical_coverage": Message("share vaccinated at which r_vaccinated is 1"),
}


class _Renewing(Model):
    beta: float = parameter(22.0, "rate of transmission", unit=_RATE, at_least=0)
    mu: float = parameter(0.01, "rate of death, and of birth", unit=_RATE, above=0)
    nu: float = parameter(Unset(3.0), "rate of recovery", unit=_RATE, at_least=0)

    @property
    def _r0(self) -> float:
        return self.beta / (self.mu + self.nu)


class SIRVaccine(_Renewing):
    """`sir` with births and deaths at rate μ, and a perfect vaccine for the share p of births.

    new = β (1 − x)² S I
    S' = (1 − p) μ − new − μ S      I' = new − (μ + ν) I      R' = ν I − μ R      V' = p μ − μ V
    r0 = β/(μ + ν)      r_vaccinated = (1 − p) r0      critical_coverage = 1 − 1/r0
    """

    p: float = parameter(0.0, "share of births that are vaccinated", at_least=0, at_most=1)
    i0: float = common.i0()

    glossary = _GLOSSARY

    def start(self) -> State:
        return {"S": (1 - self.p) * (1 - self.i0), "I": self.i0, "R": 0.0, "V": self.p * (1 - self.i0)}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        return [
            infection("S", "I", self.beta * (1 - u.x) ** 2 * y.S * y.I),
            flow("I", "R", self.nu * y.I),
            flow(None, "S", (1 - self.p) * self.mu),
            flow(None, "V", self.p * self.mu),
            *(flow(name, None, self.mu * y[name]) for name in "SIRV"),
        ]

    def exposure(self, u: Names) -> Number:
        return 1 - u.x

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"r_t": self._r0 * u.transmission * (1 - u.x) ** 2 * y.S}

    def closed_forms(self) -> dict[str, Number]:
        vaccinated = (1 - self.p) * self._r0
        return {
            "r0": self._r0,
            "herd_immunity_threshold": common.threshold(self._r0),
            "r_vaccinated": vaccinated,
            "critical_coverage": common.threshold(self._r0),
            "endemic_prevalence": (1 - self.p) * common.threshold(vaccinated) * self.mu / (self.mu + self.nu),
        }


class SISV(_Renewing):
    """No immunity from infection, and a leaky vaccine: an epidemic can persist although r_vaccinated is below 1.

    λ = β (1 − x)² I/N      N = S + I + V
    S' = Λ − λ S − (μ + ψ) S + χ ν I
    I' = λ (S + δ V) − (μ + ν) I
    V' = ψ S − δ λ V + (1 − χ) ν I − μ V
    r0 = β/(μ + ν)      r_vaccinated = r0 (μ + δψ)/(μ + ψ)
    """

    chi: float = parameter(1.0, "share of the recovered who return to S and not to V", at_least=0, at_most=1)
    delta: float = common.delta(0.1)
    psi: float = parameter(1.0, "rate at which the susceptible are vaccinated", unit=_RATE, at_least=0)
    births: float | None = parameter(None, "Λ; mu if not given", unit=f"people {_RATE}", above=0)
    i0: float = parameter(0.1, "share infected at the start", above=0, below=1)
    v0: float = parameter(0.3, "share vaccinated at the start", at_least=0, at_most=1)

    glossary = {
        **_GLOSSARY,
        "critical_rate": Message("psi at which r_vaccinated is 1"),
        "critical_beta": Message("beta below which the disease-free state is stable"),
        "fold_beta": Message("beta below which no epidemic can persist"),
    }
    absences = {
        "herd_immunity_threshold": Message("Infection leaves no lasting immunity in this model."),
        **dict.fromkeys(
            ("critical_rate", "critical_coverage"),
            Message("delta · r0 is at least 1, so the disease spreads even if everyone is vaccinated."),
        ),
    }

    def start(self) -> State:
        return {"S": 1 - self.i0 - self.v0, "I": self.i0, "V": self.v0}

    def prevalence(self, y: Names) -> Number:
        return y.I / (y.S + y.I + y.V)

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        force = self.beta * (1 - u.x) ** 2 * self.prevalence(y)
        return [
            infection("S", "I", force * y.S),
            infection("V", "I", self.delta * force * y.V),
            flow("I", "S", self.chi * self.nu * y.I),
            flow("I", "V", (1 - self.chi) * self.nu * y.I),
            flow("S", "V", self.psi * y.S),
            flow(None, "S", self.mu if self.births is None else self.births),
            *(flow(name, None, self.mu * y[name]) for name in "SIV"),
        ]

    def exposure(self, u: Names) -> Number:
        return 1 - u.x

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"r_t": self._r0 * u.transmission * (1 - u.x) ** 2 * (y.S + self.delta * y.V) / (y.S + y.I + y.V)}

    def check(self) -> None:
        common.check_shares(i0=self.i0, v0=self.v0)

    def closed_forms(self) -> dict[str, Number]:
        mu, nu, delta, psi, r0 = self.mu, self.nu, self.delta, self.psi, self._r0
        critical_beta = (mu + nu) * (mu + psi) / (mu + delta * psi)
        excess, stoppable = jnp.maximum(r0 - 1, 0), delta * r0 < 1
        return {
            "r0": r0,
            "herd_immunity_threshold": jnp.nan,
            "r_vaccinated": self.beta / critical_beta,
            "critical_rate": _quotient(excess * mu, 1 - delta * r0, stoppable),
            "critical_coverage": jnp.where(r0 < 1, 0.0, _quotient(excess, r0 * (1 - delta), stoppable & (r0 >= 1))),
            "critical_beta": critical_beta,
            **self._fold(critical_beta),
        }

    def _fold(self, critical_beta: float) -> dict[str, Number]:
        """Where the roots of A i² + B i + C meet. With A = βδμ, B = b − A and A·C = δμ m (critical_beta − β)."""
        mu, nu, chi, delta, psi = self.mu, self.nu, self.chi, self.delta, self.psi
        m, at_threshold = mu * (mu + delta * psi), delta * mu * critical_beta
        b = (mu + nu) * (mu + delta * (mu + psi)) - (mu + delta * psi) * chi * nu - delta * (1 - chi) * nu * (mu + psi)
        backward = at_threshold > b * (1 + 1e-12)
        a = b - 2 * m + 2 * jnp.sqrt(jnp.where(backward, m * (m + at_threshold - b), 1.0))
        return {
            "fold_r": _quotient(a, at_threshold, backward),
            "fold_prevalence": _quotient(a - b, 2 * a, backward),
            "fold_beta": _quotient(a, delta * mu, backward),
        }


def _quotient(numerator: Number, denominator: Number, exists: Truth) -> Array:
    return jnp.where(exists, numerator / jnp.where(exists, denominator, 1.0), jnp.nan)
