"""The policy problems written again in CasADi and solved by IPOPT with multiple shooting. Nothing here uses epigrad.

The tests check epigrad's optima against these, and `policy.py` times them. To be at their best they have one node a
control step, states in logarithms where those span orders of magnitude, exact Hessians, and a simulated first guess.
"""

import hashlib
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from platformdirs import user_cache_path
from scipy.special import roots_genlaguerre

GAMMA = 1 / 6
# Past this many states times controls, a step's Hessian is millions of lines of C, too many for the compiler.
_LARGE = 200


@dataclass
class Shooting:
    """Minimise the mean over draws of ∫ cost, where `rates(t, y, u, p)` gives (y', cost).

    `first` and `parameters` have a row a draw. `along(y, u)` ≤ 0 holds at the start of a step and after each of its
    `checks` parts, and `at_end(y)` ≤ 0 at the horizon. Each part takes `substeps` steps of RK4.
    """

    rates: Callable[..., tuple[Any, Any]]
    first: Any
    low: Sequence[float]
    high: Sequence[float]
    steps: int
    every: float
    substeps: int
    checks: int = 1
    parameters: Any = field(default_factory=lambda: np.zeros((1, 0)))
    along: Callable[..., Any] | None = None
    at_end: Callable[..., Any] | None = None

    def prepare(self, tolerance: float = 1e-8, compiled: bool = False) -> Callable[[Any], tuple[float, Any]]:
        """A function from starting controls, a row a step, to the optimum and its controls.

        `compiled` turns the functions and their derivatives into machine code, which needs gcc.
        """
        first = np.atleast_2d(self.first)
        (draws, size), width = first.shape, len(self.low)
        step = self._step(size, width, in_parts=compiled and size * width > _LARGE)
        times = np.tile(self.every * np.arange(self.steps), draws)[None]
        parameters = np.repeat(self.parameters, self.steps, axis=0).T
        controls, nodes = ca.MX.sym("u", width, self.steps), ca.MX.sym("y", size, self.steps * draws)
        # A step opens where the one before it ended, or else at its draw's first state.
        before = np.arange(self.steps * draws) + draws - 1
        before[:: self.steps] = range(draws)
        openings = ca.horzcat(first.T, nodes)[:, before.tolist()]
        ends, costs, limits = step.map(self.steps * draws)(openings, times, ca.repmat(controls, 1, draws), parameters)
        closing = [self.at_end(nodes[:, (n + 1) * self.steps - 1]) for n in range(draws)] if self.at_end else []
        gaps, limits = ca.vec(ends - nodes), ca.vertcat(ca.vec(limits), *closing)
        problem = {"x": ca.veccat(controls, nodes), "f": ca.sum2(costs) / draws, "g": ca.vertcat(gaps, limits)}
        options = {"print_level": 0, "sb": "yes", "tol": tolerance, "mu_strategy": "adaptive", "max_iter": 1000}
        settings = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
        solver = ca.nlpsol("policy", "ipopt", problem, settings)
        if compiled:
            solver = ca.nlpsol("policy", "ipopt", str(_library(solver)), settings)
        forward = step.mapaccum(self.steps)
        free = np.full(nodes.numel(), np.inf)
        bounds = {
            "lbx": np.append(np.tile(self.low, self.steps), -free),
            "ubx": np.append(np.tile(self.high, self.steps), free),
            "lbg": np.append(np.zeros(gaps.numel()), np.full(limits.numel(), -np.inf)),
            "ubg": 0,
        }

        def solve(start: Any) -> tuple[float, Any]:
            rows = zip(first, self.parameters, strict=True)
            guess = [forward(state, times[:, : self.steps], start.T, values)[0].full().T for state, values in rows]
            found = solver(x0=np.append(start, guess), **bounds)
            best = found["x"].full()[: controls.numel()].reshape(self.steps, width)
            return (float(found["f"]) if solver.stats()["success"] else np.nan), best

        return solve

    def _step(self, size: int, width: int, in_parts: bool = False) -> ca.Function:
        """One expression; or `in_parts`, calls of the rates, whose derivatives are then written out only once."""
        sizes = {"y": size, "t": 1, "u": width, "p": self.parameters.shape[1]}
        y, t, u, p = (ca.SX.sym(name, count) for name, count in sizes.items())
        few = {"max_num_dir": 8}
        rates = ca.Function(
            "rates", [t, y, u, p], [ca.vertcat(*self.rates(t, y, u, p))], {"cse": True, "der_options": few, **few}
        )
        kind, h = ca.MX if in_parts else ca.SX, self.every / self.checks / self.substeps
        opening, t0, u, p = (kind.sym(name, count) for name, count in sizes.items())

        def slope(t: Any, z: Any) -> Any:
            return rates(t, z[:-1], u, p)

        z, limits = ca.vertcat(opening, 0), [self.along(opening, u)] if self.along else []
        for count in range(self.checks * self.substeps):
            t = t0 + count * h
            k1 = slope(t, z)
            k2 = slope(t + h / 2, z + h / 2 * k1)
            k3 = slope(t + h / 2, z + h / 2 * k2)
            z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(t + h, z + h * k3))
            if self.along and (count + 1) % self.substeps == 0:
                limits.append(self.along(z[:-1], u))
        return ca.Function("step", [opening, t0, u, p], [z[:-1], z[-1], ca.vertcat(kind(0, 1), *limits)], {"cse": True})


def _library(solver: ca.Function) -> Path:
    """The solver's functions as machine code. That can take minutes, so it is kept under the digest of its source."""
    code = ca.CodeGenerator("policy")
    for function in (solver.oracle(), *map(solver.get_function, solver.get_function())):
        code.add(function)
    source, command = code.dump(), ["gcc", "-O1", "-fPIC", "-shared", "-x", "c", "-", "-lm"]
    library = user_cache_path("epigrad-benchmarks", ensure_exists=True) / "ipopt.so"
    library = library.with_stem("ipopt-" + hashlib.sha256(repr((source, command)).encode()).hexdigest()[:16])
    if not library.exists():
        subprocess.run([*command, "-o", library.with_suffix(".part")], input=source, text=True, check=True)
        library.with_suffix(".part").replace(library)
    return library


def _loss(t: Any, income: Any, prevalence: Any, vsl: float = 34, discount: float = 1.04) -> Any:
    return ca.exp(-discount * t / 365) * (income + 0.0068 * GAMMA * prevalence * 365 * vsl)


def lockdown(
    weeks: int, r0: Any = 2.5, cv2: Any = 1.0, i0: Any = 1e-4, cap: float | None = None, **prices: float
) -> Shooting:
    """States (log S, log M, log I). Lists of `r0`, `cv2` and `i0` are draws."""
    r0, cv2, i0 = np.broadcast_arrays(*map(np.atleast_1d, (r0, cv2, i0)))

    def rates(t: Any, y: Any, u: Any, p: Any) -> tuple[Any, Any]:
        (log_s, log_m, log_i), (r, c) = ca.vertsplit(y), ca.vertsplit(p)
        contacts = r * GAMMA * (1 - u) ** 2
        hazard = contacts / (1 + c) * ca.exp(c * log_s + log_m)
        growth = contacts * ca.exp((1 + 2 * c) * log_s) - GAMMA, hazard * ca.exp(log_s - log_i) - GAMMA
        return ca.vertcat(-hazard, *growth), _loss(t, u**2, ca.exp(log_i), **prices)

    first = np.log(np.stack([1 - i0, (1 + cv2) * i0, i0], axis=1))
    grid = {"substeps": 2} if cap is None else {"substeps": 1, "checks": 7, "along": lambda y, u: y[2] - np.log(cap)}
    return Shooting(rates, first, [0], [0.8], weeks, 7, parameters=np.stack([r0, cv2], axis=1), **grid)


def selective(incomes: Sequence[float] = (1, 1, 1)) -> Shooting:
    """States (S, log I) by class."""
    a, p = np.array([3.0, 6, 12]), np.array([0.25, 0.5, 0.25])
    beta = 2.5 * GAMMA / np.sum(a * (a - 1) * p)

    def rates(t: Any, y: Any, z: Any, _: Any) -> tuple[Any, Any]:
        infected = ca.exp(y[3:])
        new = beta * (a - z) * y[:3] * ca.dot(a - 1 - z, infected)
        return ca.vertcat(-new, new / infected - GAMMA), _loss(t, ca.dot(p * incomes, (z / a) ** 2), ca.sum1(infected))

    return Shooting(rates, np.append(p * (1 - 1e-4), np.log(1e-4 * p)), [0, 0, 0], a - 1, 104, 7, substeps=3)


def rollout(weeks: int, dose_cost: float, max_doses: float, stock: float, max_psi: float) -> Shooting:
    """The gamma distribution of cv2 = 1 by Gauss and Laguerre. S_k = S_k(0) exp(−a_k Λ − Ψ), so the states are
    (Λ, Ψ, log M, log I, doses so far) and V by class."""
    a, p = roots_genlaguerre(10, 0)

    def susceptible(y: Any) -> Any:
        return p * (1 - 1e-4 * a) * ca.exp(-a * y[0] - y[1])

    def rates(t: Any, y: Any, u: Any, _: Any) -> tuple[Any, Any]:
        s, v, psi = susceptible(y), y[5:], u[1]
        force = 2.5 * GAMMA / 2 * (1 - u[0]) ** 2 * ca.exp(y[2])
        new, doses = force * a * (s + 0.3 * v), psi * ca.sum1(s)
        growth = ca.dot(a, new) * ca.exp(-y[2]) - GAMMA, ca.sum1(new) * ca.exp(-y[3]) - GAMMA
        dy = ca.vertcat(force, psi, *growth, doses, psi * s - 0.3 * force * a * v)
        return dy, _loss(t, u[0] ** 2 + dose_cost * doses, ca.exp(y[3]))

    first = np.concatenate([[0, 0, np.log(2e-4), np.log(1e-4), 0], 0 * a])
    limits = {
        "along": lambda y, u: u[1] * ca.sum1(susceptible(y)) / max_doses - 1,
        "at_end": lambda y: y[4] / stock - 1,
    }
    return Shooting(rates, first, [0, 0], [0.8, max_psi], weeks, 7, substeps=4, **limits)


def by_age(weeks: int, contacts: Any, shares: Any, ifr: Any, max_doses: float = 0.005, stock: float = 0.4) -> Shooting:
    """`rollout` on a contact matrix. The states are S, V and log I by age, and the doses so far."""
    ages = len(shares)
    rate = 2.5 * GAMMA / np.abs(np.linalg.eigvals(contacts)).max()

    def rates(t: Any, y: Any, u: Any, _: Any) -> tuple[Any, Any]:
        s, v, infected, psi = y[:ages], y[ages : 2 * ages], ca.exp(y[2 * ages : -1]), u[1:]
        force, doses = rate * (1 - u[0]) ** 2 * ca.mtimes(contacts, infected / shares), ca.dot(psi, s)
        dy = ca.vertcat(-(force + psi) * s, psi * s - 0.3 * force * v, force * (s + 0.3 * v) / infected - GAMMA, doses)
        return dy, _loss(t, u[0] ** 2 + 0.5 * doses, ca.dot(ifr, infected) / 0.0068)

    seeds = 1e-4 * contacts.sum(axis=1) * shares / (contacts.sum(axis=1) @ shares)
    first = np.concatenate([shares - seeds, 0 * shares, np.log(seeds), [0]])
    limits = {"along": lambda y, u: ca.dot(u[1:], y[:ages]) / max_doses - 1, "at_end": lambda y: y[-1] / stock - 1}
    return Shooting(rates, first, [0] * (ages + 1), [0.8] + [0.02] * ages, weeks, 7, substeps=3, **limits)


def growth_population() -> Shooting:
    """States (k, log L)."""

    def rates(t: Any, y: Any, u: Any, _: Any) -> tuple[Any, Any]:
        output = y[0] ** 0.3
        welfare = ca.exp(y[1] - 0.05 * t) * ca.log((1 - u[0]) * output / 1.55)
        return ca.vertcat(u[0] * output - u[1] * y[0], u[1]), -welfare

    return Shooting(rates, [10.0, 0], [0, -0.03], [0.9, 0.03], 200, 1, substeps=1)


def growth_treatment() -> Shooting:
    """States (K, I)."""

    def rates(t: Any, y: Any, u: Any, _: Any) -> tuple[Any, Any]:
        output = y[0] ** 0.3 * (1 - y[1]) ** 0.7
        welfare = ca.exp(-0.05 * t) * ca.log((1 - u[0]) * output - 0.2 * y[1] - u[1] ** 2)
        return ca.vertcat(u[0] * output, (3 * (1 - y[1]) - 1.51 - u[1]) * y[1]), -welfare

    return Shooting(rates, [5, 0.1], [0, 0], [0.9, 3], 60, 1, substeps=3)


def growth_vaccination() -> Shooting:
    """States (K, S, log I), with V the rest."""

    def rates(t: Any, y: Any, u: Any, _: Any) -> tuple[Any, Any]:
        s, i = y[1], ca.exp(y[2])
        v = 1 - s - i
        output = y[0] ** 0.3 * v**0.7
        welfare = ca.exp(-0.05 * t) * ca.log((1 - u[0]) * output - 0.2 * u[1] * s - u[1] ** 2)
        ds = 0.01 - 6 * s * i - (0.01 + u[1]) * s + 3 * i
        return ca.vertcat(u[0] * output, ds, 6 * (s + 0.1 * v) - 3.01), -welfare

    return Shooting(rates, [5, 0.6, np.log(0.1)], [0, 0], [0.9, 3], 60, 1, substeps=3)
