"""The density that a fit samples: priors, an epidemic and its observations, over one unbounded vector."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.inference.coordinates import Frame, Ridge, drift_unit, node_weights
from epigrad.inference.epidemic import Epidemic, Values
from epigrad.inference.observation import Reports, Surveys
from epigrad.inference.priors import Unknown

LEAD = ("cv2", "reporting")


class Posterior(eqx.Module):
    """One region's posterior. All data are leaves, so one compiled program serves every region and window.

    The vector holds drift_scale, then the `LEAD`, then the other unknowns, then the drift's steps.
    """

    unknowns: tuple[Unknown, ...]
    held: Values
    epidemic: Epidemic
    reports: dict[str, Reports]
    surveys: Surveys | None
    frame: Frame | None
    ridge: Ridge | None
    #: How far each later coordinate moves with the ridge's fall in log R. In a wave that only declines, a higher r0
    #: can offset a greater fall, and that valley would otherwise curve.
    bend: Any = None

    @property
    def names(self) -> list[str]:
        return [unknown.name for unknown in self.unknowns]

    @property
    def steps(self) -> int:
        """How many steps the drift has."""
        return 0 if self.epidemic.drift_basis is None else self.epidemic.drift_basis.shape[-1]

    @property
    def size(self) -> int:
        return sum(unknown.size for unknown in self.unknowns) + self.steps

    @property
    def lead(self) -> slice:
        """Where the `LEAD` lies in the vector."""
        first = int("drift_scale" in self.names)
        return slice(first, first + sum(name in LEAD for name in self.names))

    def constrain(self, free: Any) -> tuple[Values, Any]:
        """Every parameter's value, held ones too, and the log Jacobian."""
        values, log_jacobian = dict(self.held), 0.0
        if self.lead.start:
            values["drift_scale"], log_jacobian = self.unknowns[0].constrain(free[0])
        lead, rest = free[self.lead], free[self.lead.stop :]
        if self.frame is not None:
            weights = node_weights(jnp.log(values["drift_scale"]))
            lead, term = self.frame.lead(weights, lead)
            log_jacobian += term
        lead_values, term = self.lead_values(lead)
        values, log_jacobian = values | lead_values, log_jacobian + term
        if self.frame is not None:
            rest, term = self.frame.rest(weights, rest, self.depletion_steps(lead))
            log_jacobian += term
        if self.bend is not None:
            rest = rest + self.bend * jax.nn.softplus(lead[0])
        for unknown in self.unknowns[self.lead.stop :]:
            block, rest = rest[: unknown.size].reshape(unknown.shape), rest[unknown.size :]
            values[unknown.name], term = unknown.constrain(block + _offset(unknown.name, values))
            log_jacobian += term
        if self.steps:
            unit = drift_unit(values["drift_scale"])
            values["drift"], log_jacobian = unit * rest, log_jacobian + self.steps * jnp.log(unit)
        return values, log_jacobian

    def unconstrain(self, values: Values) -> Any:
        """The inverse of `constrain` with no frame and no bend."""
        blocks = {u.name: u.unconstrain(values[u.name]) - _offset(u.name, values) for u in self.unknowns}
        if self.ridge is not None:
            blocks["cv2"], blocks["reporting"] = self.ridge.coordinates(values["cv2"], values["reporting"])
        if self.steps:
            blocks["drift"] = values["drift"] / drift_unit(values["drift_scale"])
        return jnp.concatenate([jnp.ravel(block) for block in blocks.values()])

    def lead_values(self, lead: Any) -> tuple[Values, Any]:
        """cv2 and reporting, where they are fitted, and the log Jacobian."""
        if self.ridge is not None:
            cv2, reporting, log_jacobian = self.ridge.values(lead[0], lead[1])
            return {"cv2": cv2, "reporting": reporting}, log_jacobian
        pairs = {unknown.name: unknown.constrain(lead[k]) for k, unknown in enumerate(self.unknowns[self.lead])}
        return {name: pair[0] for name, pair in pairs.items()}, sum(pair[1] for pair in pairs.values())

    def depletion_steps(self, lead: Any) -> Any:
        """The steps of drift that mimic the depletion at these lead coordinates."""
        values = {"cv2": getattr(self.epidemic.model, "cv2", 0.0), **self.held, **self.lead_values(lead)[0]}
        return self.frame.depletion_steps(values["cv2"], values["reporting"])  # type: ignore[union-attr]

    def log_priors(self, values: Values) -> dict[str, Any]:
        """Each unknown's log prior, and that of the drift's steps given their scale."""
        terms = {unknown.name: jnp.sum(unknown.prior.log_prob(values[unknown.name])) for unknown in self.unknowns}
        if self.steps:
            terms["drift"] = jax.scipy.stats.norm.logpdf(values["drift"], 0, values["drift_scale"]).sum()
        return terms

    def log_top_prior(self, values: Values) -> Any:
        """The log prior that power-scaling varies: all of it but the random walk, which is part of the model."""
        return sum(term for name, term in self.log_priors(values).items() if name != "drift")

    def derived(self, values: Values) -> Values:
        """What follows from the parameters at no cost. A parameter named cv2 is taken to be the CV² of activity."""
        model = self.epidemic.model_at(values)
        closed = model.closed_forms()
        found: Values = {name: closed[name] for name in ("herd_immunity_threshold", "final_size") if name in closed}
        if self.epidemic.seeding != "none":
            found["i0"] = model.i0  # type: ignore[attr-defined]
        if (cv2 := getattr(model, "cv2", None)) is not None:
            found |= {"damping": (1 + 2 * cv2) / values["reporting"], "cv2_over_reporting": cv2 / values["reporting"]}
        if (r0 := closed.get("r0", getattr(model, "r0", None))) is not None:
            found["homogeneous_threshold"] = 1 - 1 / jnp.maximum(r0, 1)
        return found

    def solver_error(self, values: Values) -> Any:
        """The log likelihood on fixed steps, less that from a tight adaptive solve."""
        return self.log_likelihood(values) - self.log_likelihood_of(values, self.epidemic.run_adaptively(values))

    def log_likelihood(self, values: Values) -> Any:
        """The log likelihood of all observations, up to a constant."""
        return self.log_likelihood_of(values, self.epidemic.infections(values))

    def log_likelihood_of(self, values: Values, infections: Any) -> Any:
        """The same for given daily infections."""
        people = self.epidemic.population * infections
        total = sum(reports.log_likelihood(values, people).sum() for reports in self.reports.values())
        return total if self.surveys is None else total + self.surveys.log_likelihood(values, infections).sum()

    def log_density(self, free: Any) -> Any:
        """The log posterior density of the vector, up to a constant."""
        values, log_jacobian = self.constrain(free)
        log_likelihood = self.log_likelihood_of(values, self.epidemic.infections_to_sample(values))
        return log_jacobian + sum(self.log_priors(values).values()) + log_likelihood

    def sample_prior(self, rng: np.random.Generator, count: int) -> Values:
        """Values drawn from the prior, with the draws on the first axis."""
        values = {name: np.broadcast_to(value, (count, *np.shape(value))) for name, value in self.held.items()}
        values |= {unknown.name: unknown.sample(rng, count) for unknown in self.unknowns}
        if self.steps:
            values["drift"] = values["drift_scale"][:, None] * rng.normal(size=(count, self.steps))
        return values


def _offset(name: str, values: Values) -> Any:
    # Deaths fix fatality / reporting, so that ratio is the coordinate.
    return jnp.log(values["reporting"]) if name == "fatality" else 0.0
