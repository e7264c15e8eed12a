"""Measles in an English town before vaccination, after He, Ionides and King (2010). Rates are per day."""

from typing import Any, ClassVar

import epigrad as eg


class Measles(eg.Model):
    r0: float = eg.parameter(above=0, prior="LogNormal(3.5, 0.5)")
    sigma: float = eg.parameter(above=0, prior="LogNormal(-2.2, 0.4)")
    gamma: float = eg.parameter(above=0, prior="LogNormal(-2, 0.5)")
    mixing: float = eg.parameter(above=0, prior="LogNormal(0, 0.03)", doc="the power of the infectious")
    visitors: float = eg.parameter(above=0, prior="LogNormal(0, 1.5)", doc="infectious people from outside")
    noise: float = eg.parameter(above=0, prior="LogNormal(0.3, 0.5)", doc="of a day's transmission")
    susceptible: float = eg.parameter(above=0, below=1, prior="LogNormal(-3.4, 0.5)")
    latent: float = eg.parameter(above=0, below=1, prior="LogNormal(-9.5, 1.5)")
    infectious: float = eg.parameter(above=0, below=1, prior="LogNormal(-9.5, 1.5)")
    size: float = eg.parameter(1e6, above=0, doc="the fit's population")
    #: The people, and the births a year of four years earlier.
    inputs: ClassVar[dict[str, Any]] = {"people": 1e6, "births": 2e4}

    def start(self) -> dict[str, Any]:
        return {"S": self.susceptible, "E": self.latent, "I": self.infectious}

    def flows(self, t: Any, y: Any, u: Any) -> list[Any]:
        force = self.r0 * self.gamma * (self.size * y.I + self.visitors) ** self.mixing / u.people
        return [
            eg.flow(None, "S", u.births / 365.25 / self.size),
            eg.infection("S", "E", force * y.S, noise=self.noise),
            eg.flow("E", "I", self.sigma * y.E),
            eg.flow("I", None, self.gamma * y.I, name="ill"),
            *(eg.flow(name, None, 0.02 / 365.25 * y[name]) for name in "SEI"),
        ]
