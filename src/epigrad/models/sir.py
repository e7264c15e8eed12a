"""Models in which everyone mixes alike."""

import jax.numpy as jnp

from epigrad.core.arrays import Number, Scalar
from epigrad.core.flows import Flow, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.core.parameters import parameter
from epigrad.errors import unknown_name
from epigrad.messages import Message
from epigrad.models import common


class SIR(Model):
    """The homogeneous epidemic of Kermack and McKendrick.

    new = r0 γ (1 − x)² S I
    S' = −new      I' = new − γ I      R' = γ I
    """

    r0: float = common.r0()
    gamma: float = common.gamma()
    i0: float = common.i0()
    removed0: float = parameter(0.0, "share removed at the start", unit="share of people", at_least=0, below=1)

    def start(self) -> State:
        return {"S": 1 - self.i0 - self.removed0, "I": self.i0, "R": self.removed0}

    def check(self) -> None:
        common.check_shares(i0=self.i0, removed0=self.removed0)

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        new = self.r0 * self.gamma * (1 - u.x) ** 2 * y.S * y.I
        return [infection("S", "I", new), flow("I", "R", self.gamma * y.I)]

    def exposure(self, u: Names) -> Number:
        return 1 - u.x

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"r_t": self.r0 * u.transmission * (1 - u.x) ** 2 * y.S}

    def closed_forms(self) -> dict[str, Number]:
        return common.closed_wave(self.r0, 0.0, self.i0, self.start()["S"])


class SEIR(SIR):
    """`sir` with a latent stage E, which the infected leave at rate σ.

    new = r0 γ (1 − x)² S I
    S' = −new      E' = new − σ E      I' = σ E − γ I      R' = γ I
    """

    sigma: float = common.sigma()

    def start(self) -> State:
        return {"S": 1 - self.i0 - self.removed0, "E": 0.0, "I": self.i0, "R": self.removed0}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        new, removal = super().flows(t, y, u)
        return [infection("S", "E", new.rate), flow("E", "I", self.sigma * y.E), removal]


class SIRD(SIR):
    """`sir` in which the share φ(I) of removals are deaths. It may rise with the load on hospitals.

    new = r0 γ (1 − x)² S I
    S' = −new      I' = new − γ I      R' = (1 − φ) γ I      D' = φ γ I
    ifr_form=polynomial:  φ = ifr + ifr_slope I + ifr_quadratic I², and at most 1
    ifr_form=jones:       φ = 0.15 d / (0.15 d + 0.35), with d = 0.006 + exp(0.06 I) − 1
    """

    ifr: float = common.ifr()
    ifr_slope: float = parameter(0.0, "rise of that share with prevalence", at_least=0)
    ifr_quadratic: float = parameter(0.0, "rise of that share with the square of prevalence", at_least=0)
    ifr_form: str = parameter("polynomial", "the form of φ: polynomial, or jones (which has no parameter)")

    glossary = {"deaths": Message("share of people who die")}

    def fatal_share(self, prevalence: Number) -> Number:
        """φ(I)."""
        if self.ifr_form == "jones":
            dying = 0.15 * (0.006 + jnp.expm1(0.06 * prevalence))
            return dying / (dying + 0.35)
        share = self.ifr + (self.ifr_slope + self.ifr_quadratic * prevalence) * prevalence
        return jnp.where(share > 1, 1.0, share)

    def start(self) -> State:
        return {**super().start(), "D": 0.0}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        new, removal = super().flows(t, y, u)
        fatal = self.fatal_share(y.I)
        return [new, flow("I", "R", (1 - fatal) * removal.rate), flow("I", "D", fatal * removal.rate)]

    def at_end(self, y: Names) -> dict[str, Number]:
        return {"deaths": y.D}

    def check(self) -> None:
        super().check()
        if self.ifr_form not in ("polynomial", "jones"):
            raise unknown_name("ifr_form", self.ifr_form, ("polynomial", "jones"))


class DiscreteSIR(Model):
    """Moridaira's spreadsheet, in head counts and daily steps, with a cut α in contacts.

    new = β (1 − α) (1 − x)² S I      S ← S − new      I ← I + new − γ I      R ← R + γ I
    R_t = β (1 − α) (1 − x)² S / γ

    With rescale_only, as in the paper, α is left out of the run and only rescales its R_t.
    """

    s0: float = parameter(100.0, "susceptible at the start", unit="people", above=0)
    i0: float = parameter(1.0, "infected at the start", unit="people", above=0)
    beta: float = parameter(0.01, "infections by one infected person", unit="per day and susceptible", at_least=0)
    gamma: float = parameter(0.1, "share of the infected who are removed", unit="per day", above=0, at_most=1)
    alpha: float = parameter(0.0, "cut in contacts", at_least=0, at_most=1)
    rescale_only: bool = parameter(False, "leave the cut out of the run, and only rescale R_t by it")

    discrete = True

    def start(self) -> State:
        return {"S": self.s0, "I": self.i0, "R": 0.0}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        new = self._beta * (1 - u.x) ** 2 * y.S * y.I
        return [infection("S", "I", new), flow("I", "R", self.gamma * y.I)]

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"r_t": self.beta * (1 - self.alpha) * u.transmission * (1 - u.x) ** 2 * y.S / self.gamma}

    def closed_forms(self) -> dict[str, Number]:
        everyone = self._beta * (self.s0 + self.i0) / self.gamma
        return {"r0": self._beta * self.s0 / self.gamma, "herd_immunity_threshold": common.threshold(everyone)}

    @property
    def _beta(self) -> float:
        return self.beta if self.rescale_only else self.beta * (1 - self.alpha)
