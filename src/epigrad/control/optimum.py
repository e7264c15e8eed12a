"""An optimum that JAX can differentiate: its value by the envelope theorem, and its policy implicitly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from epigrad.control import cautions
from epigrad.control.descent import outcome
from epigrad.control.instance import Instance
from epigrad.control.optimize import checked_effort, transcribed
from epigrad.control.problem import Problem
from epigrad.control.risk import MEAN
from epigrad.control.scoring import sign_of
from epigrad.control.setup import Setup
from epigrad.control.shares import Controls, Shares
from epigrad.control.solve import Solution, solve
from epigrad.core.arrays import Array, Matrix, Scalar, Vector
from epigrad.core.model import Model
from epigrad.errors import InputError, SolveError

#: A share this near to a bound rests on it, and a limit whose multiplier is this share of the largest binds.
_RESTING, _BINDING = 1e-5, 1e-6


class Optimum(NamedTuple):
    """The best schedule's `objective`, and its `controls` with a row for each step."""

    objective: Scalar
    controls: Controls


def optimum(problem: Problem, *, starts: int | None = None, seed: int = 0) -> Optimum:
    """The best schedule for a problem on one model and with no peak cost, as a function that JAX can differentiate.

    It gives the `objective` and the `controls`. `jax.grad` and `jax.jacobian` give their first derivatives with respect
    to every parameter of the problem and its model, allowing for the change in the best policy. The derivatives hold
    for changes so small that the same bounds and limits stay active.

    A search that does not converge raises `SolveError`. The search is driven from Python, so it cannot run under
    `jax.jit` or `jax.vmap`.

    Args:
        problem: A problem on a model, such as `Lockdown(Network(r0=r0))`.
        starts: How many starting policies to search from; 8 unless given.
        seed: For the random starting policies.
    """
    effort = checked_effort(problem, starts, seed, None, None)
    if not isinstance(problem.model, Model) or type(problem).peak_cost is not Problem.peak_cost:
        raise InputError(
            "optimum takes a problem on one model, with no peak cost. Any other plan has its `derivatives`."
        )
    leaves, structure = jax.tree.flatten(problem)
    traced = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    flat, unflatten = ravel_pytree([leaves[place] for place in traced])

    def problem_at(numbers: Vector) -> Problem:
        moved = dict(zip(traced, unflatten(jnp.asarray(numbers)), strict=True))
        return jax.tree.unflatten(structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)])

    def solved(numbers: Vector) -> tuple[Solution, Optimum]:
        if isinstance(numbers, jax.core.Tracer):
            raise InputError("optimum has first derivatives only, and cannot run under jax.jit or jax.vmap.")
        solution = solve(transcribed(Setup.of(jax.device_get(problem_at(numbers))), MEAN), effort)
        for doubt in (*cautions.of_solution(solution), *cautions.of_flatness(solution)):
            raise SolveError(doubt["message"])
        return solution, jax.tree.map(jnp.asarray, Optimum(solution.score.objective, solution.score.controls))

    @jax.custom_jvp
    def best(numbers: Vector) -> Optimum:
        return solved(numbers)[1]

    @best.defjvp
    def _(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Optimum, Optimum]:
        solution, found = solved(primals[0])
        slopes = _slopes(solution, problem_at, primals[0])
        return found, jax.tree.map(lambda slope: jnp.asarray(slope) @ tangents[0], slopes)

    return best(flat)


def _slopes(solution: Solution, problem_at: Callable[[Vector], Problem], numbers: Vector) -> Optimum:
    """The derivatives with respect to `numbers`, on the last axis, by differentiating the optimality conditions."""
    shares, terms, substeps = solution.shares, solution.best.terms, solution.nlp.substeps
    multipliers = terms.scale * np.maximum(terms.multipliers + terms.penalty * solution.best.outcome.excess, 0)[0]
    free = np.flatnonzero(np.minimum(shares, 1 - shares) > _RESTING)
    binding = np.flatnonzero(multipliers > _BINDING * multipliers.max(initial=0))

    def placed(point: Vector) -> tuple[Instance, Shares]:
        problem = problem_at(point[len(free) :])
        moved = jnp.ravel(shares).at[free].set(point[: len(free)]).reshape(shares.shape)
        return Instance.of(problem, problem.adopt(problem.model)), moved

    def lagrangian(point: Vector) -> tuple[Scalar, Vector]:
        found = outcome(*placed(point), substeps)
        return found.losses[0] + multipliers @ found.excess[0], found.excess[0, binding]

    @jax.jit
    def derivatives(point: Vector) -> tuple[Vector, Matrix, Matrix, dict[str, Array]]:
        gradient = jax.grad(lagrangian, has_aux=True)
        controls = jax.jacfwd(lambda point: Instance.policy(*placed(point)))(point)
        return gradient(point)[0], *jax.jacfwd(gradient)(point), controls

    count = len(free)
    gradient, hessian, limits, controls = jax.device_get(derivatives(np.append(np.ravel(shares)[free], numbers)))
    # Late steps are discounted to almost nothing, so each is measured against its own curvature.
    unit = 1 / np.sqrt(np.abs(hessian.diagonal()[:count]) + 1e-300)
    rows = limits[:, :count] * unit
    size = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    matrix = np.block(
        [[unit[:, None] * hessian[:count, :count] * unit, (rows / size).T], [rows / size, np.zeros((len(rows),) * 2)]]
    )
    pushes = np.concatenate([unit[:, None] * hessian[:count, count:], limits[:, count:] / size])
    # A limit is checked both as one step ends and as the next begins, so some rows repeat.
    moves = -unit[:, None] * np.linalg.lstsq(matrix, pushes, rcond=1e-10)[0][:count]
    whole = np.concatenate([moves, np.eye(len(numbers))])
    return Optimum(
        sign_of(solution.nlp.instance) * gradient[count:], {name: each @ whole for name, each in controls.items()}
    )
