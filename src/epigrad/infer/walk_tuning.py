"""Estimating the maps of `ConditionalNormals`, at one value of the walk's scale (a node) after another."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax, stdtrit

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.errors import InputError
from epigrad.infer.modes import Energy, Mode, at_rows, climb, compile_energy, energy_of, find_modes, given, lower_factor
from epigrad.infer.posterior import Posterior
from epigrad.infer.shear import Shear
from epigrad.infer.shear_tuning import measured_shear
from epigrad.infer.vectorised_hmc import VectorisedHMC
from epigrad.infer.walk_coordinates import NODES, ConditionalNormals, step_unit

#: The search begins where the walk is free enough to follow any data, and works outwards from there.
_FIRST_NODE = len(NODES) - 2
_POINTS, _LATTICE, _SCREENED = 233, (1, 144), 100
#: How far a node's log mass may fall below the best one's before the search stops going that way.
_REMOTE = 15


@dataclass(frozen=True)
class _Node:
    """The posterior at one scale of the walk.

    It holds the mean and spread of the leading parameters, and the mode and spread of the rest given that mean.
    """

    lead_centre: np.ndarray
    lead_scale: np.ndarray
    rest_centre: np.ndarray
    rest_scale: np.ndarray
    log_mass: float


def with_normals(
    posterior: Posterior, compiler: Compiler, starts: np.ndarray, hmc: bool = False
) -> tuple[Posterior, Mode]:
    """The posterior in these coordinates, and a normal approximation to it there.

    With `hmc`, the search takes its gradients from that sampler's program, which spares another.
    """

    def energy(of: Posterior) -> Energy:
        return VectorisedHMC.of(np.eye(of.size)).energy_of(of, compiler) if hmc else energy_of(of, compiler)

    flat = with_flat_maps(posterior)
    if not hmc:
        compile_energy(flat, flat.size, compiler)
    compile_search(flat, compiler)
    scales = np.asarray(compiler.bind(_node_coordinates, flat)())
    usable = np.flatnonzero(np.isfinite(scales))
    if not len(usable):
        name = posterior.parameters[0].name
        raise InputError(f"The prior of {name} is too narrow to sample. Hold {name} at a number instead.")
    first = usable[np.argmin(np.abs(usable - _FIRST_NODE))]
    starts = starts[np.isfinite(starts).all(axis=1)]
    leads, full = starts[:, posterior.lead], energy(flat)
    low, centre, high = np.quantile(leads, [0.16, 0.5, 0.84], axis=0)
    heads = np.tile(np.median(starts[:, : posterior.lead.start], axis=0), (len(NODES), 1))
    heads[:, 0] = scales
    of_rest = given(full, np.append(heads[first], centre))
    # From a start that is far from the data, wild steps can reach a false mode. So begin from the likeliest.
    screened = starts[:_SCREENED, posterior.lead.stop :]
    likeliest = screened[np.argsort(at_rows(of_rest, screened)[0], kind="stable")]
    rest = min(find_modes(of_rest, likeliest, 3), key=lambda mode: mode.energy)
    if (mimicry := flat.reparameterisation.mimicry) is not None:
        curve = compiler.bind(_curve, flat)(np.concatenate([heads[first], centre, rest.centre]))
        flat = replace(
            flat, reparameterisation=replace(flat.reparameterisation, mimicry=mimicry.along(np.asarray(curve)))
        )
    measure = _Measurer(flat, full, compiler)

    rest_centre = np.column_stack([rest.centre, np.zeros((len(rest.centre), posterior.mimicking))])
    guess = _Node(centre, np.diag(high - low) / 2, rest_centre, rest.scale, -np.inf)
    nodes = {first: measure(guess, NODES[first], heads[first])}
    for direction in (-1, 1):
        node = first + direction
        while node in usable and nodes[node - direction].log_mass > max(n.log_mass for n in nodes.values()) - _REMOTE:
            nodes[node] = measure(nodes[node - direction], NODES[node], heads[node])
            node += direction

    # A node that was not measured borrows from the nearest that was.
    nearest = [nodes[min(nodes, key=lambda measured: abs(measured - node))] for node in range(len(NODES))]
    maps = {name: np.stack([getattr(node, name) for node in nearest]) for name in vars(guess) if name != "log_mass"}
    places, weights = scales[list(nodes)], softmax([node.log_mass for node in nodes.values()])
    mean = weights @ places
    precision = block_diag(1 / (weights @ (places - mean) ** 2 + 0.2**2), np.eye(posterior.size - 1))
    approximation = Mode(np.append(mean, np.zeros(posterior.size - 1)), precision, 0.0)
    straightened = replace(flat, normals=ConditionalNormals(**maps))
    if flat.shear is None:
        return straightened, approximation
    shear = measured_shear(energy(straightened), approximation, starts)
    return replace(straightened, shear=shear), Mode(np.zeros(posterior.size), np.eye(posterior.size), 0.0)


def compile_search(flat: Posterior, compiler: Compiler) -> None:
    """Start compiling, on another core, what `with_normals` needs for a posterior `with_flat_maps`."""
    assert flat.normals is not None
    leads = np.zeros((_POINTS, flat.normals.lead_centre.shape[1]))
    compiler.precompile(_along_valley, flat, np.zeros(flat.lead.start), flat.normals.rest_centre[0], leads)


class _Measurer:
    """Measures one node, from a guess such as its neighbour."""

    def __init__(self, flat: Posterior, full: Energy, compiler: Compiler) -> None:
        self._energy, self._steps = full, flat.mimicking
        self._along_valley = compiler.bind(_along_valley, flat)
        leads = flat.lead.stop - flat.lead.start
        # Even points with heavy tails, so that the lead is found although it has moved since the last node.
        # They are a Fibonacci lattice under Student's t with 3 degrees of freedom.
        uniform = (np.outer(np.arange(_POINTS), _LATTICE[:leads]) % _POINTS + 0.5) / _POINTS
        self._points = stdtrit(3, uniform)
        self._log_proposal = -2 * np.log1p(self._points**2 / 3).sum(axis=1)

    def __call__(self, node: _Node, log_scale: float, head: np.ndarray) -> _Node:
        for _ in range(3):
            before = node.lead_centre
            node = self._rest(node, log_scale, head)
            node = self._lead(self._lead(node, head), head)
            if np.linalg.norm(np.linalg.solve(node.lead_scale, node.lead_centre - before)) < 0.5:
                break
        return node

    def _rest(self, node: _Node, log_scale: float, head: np.ndarray) -> _Node:
        steps = self._along_valley(head, node.rest_centre, node.lead_centre + 0 * self._points)[1][0]
        of_rest = given(self._energy, np.append(head, node.lead_centre))
        mode = climb(of_rest, node.rest_centre @ np.append(1, steps), node.rest_scale)
        if mode is None:
            return node
        # The leading parameters act on the likelihood as the steps do, but the steps' prior does not see them.
        unit = step_unit(np.exp(log_scale))
        first = len(mode.centre) - self._steps
        likelihood = mode.precision[:, first:].copy()
        likelihood[first:] -= np.eye(self._steps) * (unit / np.exp(log_scale)) ** 2
        response = -np.linalg.solve(mode.precision, likelihood) / unit
        return replace(
            node, rest_centre=np.column_stack([mode.centre - response @ steps, response]), rest_scale=mode.scale
        )

    def _lead(self, node: _Node, head: np.ndarray) -> _Node:
        """The lead's moments by importance sampling, with the rest at its centre."""
        leads = node.lead_centre + self._points @ node.lead_scale.T
        log_weights = self._along_valley(head, node.rest_centre, leads)[0] - self._log_proposal
        if not np.isfinite(log_weights).any():
            return replace(node, log_mass=-np.inf)
        log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
        weights = softmax(log_weights)
        centre, gaps = weights @ leads, leads - weights @ leads
        # Where few points carry the weight, keep some of the old spread so that it cannot collapse.
        root = np.hstack([np.sqrt(weights) * gaps.T, np.sqrt(0.1 * weights @ weights) * node.lead_scale])
        log_mass = logsumexp(log_weights) + sum(
            np.log(np.diag(factor)).sum() for factor in (node.lead_scale, node.rest_scale)
        )
        return replace(node, lead_centre=centre, lead_scale=lower_factor(root), log_mass=log_mass)


def with_flat_maps(posterior: Posterior) -> Posterior:
    """With maps that do nothing, with the shapes of those to come, so that both share a compiled program."""
    nodes, leads, rest = len(NODES), len(posterior.reparameterisation.leading), posterior.size - posterior.lead.stop
    normals = ConditionalNormals(
        np.zeros((nodes, leads)),
        np.tile(np.eye(leads), (nodes, 1, 1)),
        np.zeros((nodes, rest, 1 + posterior.mimicking)),
        np.tile(np.eye(rest), (nodes, 1, 1)),
    )
    shear = Shear.flat(posterior.size) if posterior.reparameterisation.delay else None
    return replace(posterior, normals=normals, shear=shear)


def _node_coordinates(posterior: Posterior) -> Vector:
    return posterior.parameters[0].unconstrain(np.exp(NODES))


def _curve(posterior: Posterior, free: Vector) -> Array | None:
    mimicry = posterior.reparameterisation.mimicry
    return None if mimicry is None else mimicry.curve(posterior.density, posterior.constrain(free)[0])


def _along_valley(posterior: Posterior, head: Vector, rest_centre: Matrix, leads: Matrix) -> tuple[Vector, Matrix]:
    """For each lead, the log density with the rest at its centre, and the steps that mimic it."""

    def one(lead: Vector) -> tuple[Array, Vector]:
        steps = posterior.mimicking_steps(lead)
        free = jnp.concatenate([head, lead, rest_centre @ jnp.append(1.0, steps)])
        return replace(posterior, normals=None, shear=None).log_density(free), steps

    return jax.vmap(one)(leads)
