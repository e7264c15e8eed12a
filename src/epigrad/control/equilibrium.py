"""The equilibrium of people who look ahead but ignore the harm to others, and the subsidy that mends it.

In equilibrium nobody gains by leaving everyone's policy. It is found by pseudo-transient continuation (Kelley and Keyes
1998): implicit steps along the gradient of one person's loss, which lengthen into Newton's as that gradient vanishes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy.optimize import minimize

from epigrad._xla.compile import in_parallel
from epigrad.control.descent import projected_gradient
from epigrad.control.person import loss_and_slope
from epigrad.control.scoring import Score, score_shares
from epigrad.control.shares import Controls, Shares
from epigrad.control.solve import Effort, Solution
from epigrad.messages import Message
from epigrad.results import Json, warning

#: The most that anyone may gain by a deviation, as a share of the costs; and the projected gradient that is aimed for.
_GAIN, _STATIONARY = 1e-6, 1e-7
_ITERATIONS, _LONGEST_MOVE, _NUDGE = 200, 0.1, 1e-6
#: A share of 1 can leave a person no exposure, by which their own risk would be divided.
_HIGHEST = 1 - 1e-9
_Person = Callable[[Shares, Shares], tuple[float, Shares]]
_loss_and_slope = jax.jit(loss_and_slope, static_argnames=("risk", "substeps"))


@dataclass(frozen=True)
class Equilibrium:
    """Its `score` by the planner's loss, the largest `gain` that was found from a deviation, and the `subsidy`."""

    score: Score
    gain: float
    stationarity: float
    scale: float
    subsidy: Controls

    def summary(self) -> Json:
        evidence = {"gain_from_deviation": self.gain, "projected_gradient": self.stationarity}
        own = {"objective": self.score.objective, "controls": self.score.controls, **evidence}
        return {"equilibrium": own, "subsidy": self.subsidy}

    def warnings(self) -> list[Json]:
        if self.gain <= _GAIN * self.scale and np.isfinite(self.score.loss):
            return []
        message = Message(
            "No equilibrium was found: at the last try, a person could still gain {gain:.2g} by acting otherwise than "
            "everyone. There may be none in which all act alike. A cost that rises faster with the control often gives "
            "one."
        ).format(gain=self.gain)
        return [warning("not_converged", message)]


def find_equilibrium(planner: Solution, effort: Effort) -> Equilibrium:
    """The equilibrium that people reach from taking no care. There may be others."""
    nlp = replace(planner.nlp, substeps=2 * planner.nlp.substeps)
    # Where the planner's grid steps by the day, so must this.
    substeps = nlp.substeps * (nlp.instance[0].problem.horizon().checks if planner.score.run.daily.any() else 1)
    weights, instance = np.broadcast_to(nlp.weights * nlp.sizes, nlp.idle.shape), jax.device_put(nlp.instance)

    def person(own: Shares, others: Shares) -> tuple[float, Shares]:
        given = np.minimum(own, _HIGHEST), np.minimum(others, _HIGHEST)
        value, slope = nlp.run(
            _loss_and_slope, instance, *given, scale=np.float64(planner.scale), risk=nlp.risk, substeps=substeps
        )
        return float(value), np.asarray(slope)

    shares, stationarity = _continued(person, nlp.idle, weights, min(_ITERATIONS, nlp.max_iterations), effort)
    starts = shares, nlp.idle, np.full_like(shares, 0.9)
    gain = person(shares, shares)[0] - min(in_parallel(lambda own: _least(person, own, shares, weights), starts))
    found = score_shares(planner.nlp, shares, effort.solver)
    return Equilibrium(found, planner.scale * max(gain, 0), stationarity, planner.scale, _subsidy(person, planner))


def _continued(person: _Person, shares: Shares, weights: Shares, most: int, effort: Effort) -> tuple[Shares, float]:
    def at(shares: Shares) -> tuple[np.ndarray, float]:
        slope = person(shares, shares)[1]
        return np.ravel(slope / weights), float(projected_gradient(shares, slope, weights))

    def column(place: int) -> np.ndarray:
        nudge = _NUDGE * (np.arange(shares.size) == place) * np.where(shares.ravel() < 0.5, 1, -1)
        return (at(shares + nudge.reshape(shares.shape))[0] - slope) / nudge[place]

    (slope, distance), pace, columns = at(shares), 0.1, dict[int, np.ndarray]()
    for iteration in range(most):
        effort.progress("Finding the equilibrium", iteration, 0)
        if not distance > _STATIONARY:
            break
        flat = shares.ravel()
        free = np.flatnonzero(~(((flat <= 0) & (slope >= 0)) | ((flat >= 1) & (slope <= 0))))
        columns |= zip(new := [k for k in free.tolist() if k not in columns], in_parallel(column, new), strict=True)
        jacobian = np.transpose([columns[place][free] for place in free.tolist()])
        move = np.zeros(shares.size)
        move[free] = -np.linalg.solve(np.eye(len(free)) / pace + jacobian, slope[free])
        move = np.clip(flat + move, 0, 1) - flat
        length = min(1, _LONGEST_MOVE / max(np.abs(move).max(), 1e-300))
        shares = shares + length * move.reshape(shares.shape)
        later, nearer = at(shares)
        # The Jacobian costs a gradient for each control, so it is kept while it predicts the change of the slope.
        change = (later - slope)[free]
        error = np.linalg.norm(change - length * jacobian @ move[free]) / (np.linalg.norm(change) + 1e-300)
        columns = columns if error < 0.3 else {}
        pace *= 0.5 if nearer > 1.2 * distance or length < 1 else 3 if error < 0.5 else 1
        slope, distance = later, nearer
    return shares, distance


def _least(person: _Person, own: Shares, others: Shares, weights: Shares) -> float:
    """The least loss that a person can reach from their `own` shares."""
    unit = np.sqrt(weights).ravel()

    def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = person((point / unit).reshape(own.shape), others)
        return value, np.ravel(slope) / unit

    bounds, options = np.transpose([0 * unit, unit]), {"ftol": 1e-13, "gtol": 1e-7, "maxiter": 300}
    return minimize(scaled, own.ravel() * unit, jac=True, bounds=bounds, method="L-BFGS-B", options=options).fun


def _subsidy(person: _Person, planner: Solution) -> Controls:
    """For each unit of a control and of time, what makes the planner's path meet a person's first-order conditions."""
    instance, shares = planner.nlp.instance, planner.shares
    horizon, slope = instance[0].problem.horizon(), planner.scale * person(shares, shares)[1]
    # A person who presses on the same bound as the planner needs none.
    slope = np.where(((shares < 1e-6) & (slope > 0)) | ((shares > 1 - 1e-6) & (slope < 0)), 0.0, slope)
    rate = float(horizon.discount) * horizon.every
    lasting = horizon.every * (-np.expm1(-rate) / rate if rate else 1.0) * np.exp(-rate * np.arange(horizon.steps))
    found, first = {}, 0
    for name, (low, high, _) in instance.bounds().items():
        own = (slope[:, first : first + low.size] / lasting[:, None]).reshape(-1, *low.shape)
        found[name], first = own / np.where(high > low, high - low, np.inf), first + low.size
    return found
