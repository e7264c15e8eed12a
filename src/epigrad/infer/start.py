"""Preparing a posterior for the chains: its modes, and the coordinates that straighten it about them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from epigrad._xla.compile import Compiler
from epigrad._xla.mapping import over_rows
from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.infer.independence_metropolis import MOST_UNKNOWNS, IndependenceMetropolis
from epigrad.infer.kernel import Kernel
from epigrad.infer.modes import NEGLIGIBLE, Energy, Mode, are_apart, climb, energy_of, find_modes, heaviest_first
from epigrad.infer.multistart_bfgs import multistart_bfgs
from epigrad.infer.parameter import Values, sample_prior
from epigrad.infer.posterior import Posterior, Target
from epigrad.infer.reparameterisation import Compensation
from epigrad.infer.settings import AUTO, Sampling
from epigrad.infer.vectorised_hmc import VectorisedHMC, compile_hmc, energies_of, suits_hmc
from epigrad.infer.walk_tuning import with_flat_maps, with_normals

T = TypeVar("T", bound=Target, covariant=True)

_TRIES, _COMPENSATED_TRIES, _SCREENED = 8, 3, 100
#: How far each start in turn is moved along the ridge, on a logit scale.
_ALONG_RIDGE = (0, 0, -6, 0, 0, -4, 0, -8)
_MOST_BEND = 1.0
#: A walk's scale makes no funnel if it is above the first, and the sd of its logarithm is below the second.
_PLAIN_SCALE, _KNOWN_SCALE = 0.05, 0.12
#: The unbounded coordinate at which a noise starts. For a dispersion it is 0.6.
_WIDE = -0.5


@dataclass(frozen=True)
class Start(Generic[T]):
    """A target, and normal approximations to those of its modes that matter, the heaviest first."""

    target: T
    modes: list[Mode]
    #: A kernel that suits the target, to try before NUTS.
    kernel: Kernel | None = None


def with_starts(posterior: Posterior, prior: Values) -> tuple[Values, Matrix]:
    """The prior draws with their derived quantities; and points made from them, to start the search for modes."""
    calm = dict(prior)
    for parameter in posterior.parameters:
        if parameter.traits.start != "prior":
            free = jnp.full(parameter.free_shape, _WIDE if parameter.traits.start == "wide" else 0.0)
            calm[parameter.name] = 0 * prior[parameter.name] + parameter.constrain(free)[0]
    # With compensation, steps of 0 in the vector are those that follow the data.
    return prior | over_rows(posterior.density.derived, prior), _unconstrained(posterior, calm)


def find_start(posterior: Posterior, compiler: Compiler, starts: np.ndarray, hmc: bool = False) -> Start[Posterior]:
    """Search from `starts`, which are in the coordinates of a posterior with no `normals` and no `bend`.

    With `hmc`, propose vectorised HMC where it suits, and search by its program where that can be done.
    """
    hmc = hmc and suits_hmc(posterior, posterior.size)
    start = _search(posterior, compiler, starts, hmc)
    if not hmc or len(start.modes) > 1:
        return start
    compile_hmc(start.target, posterior.size, compiler)
    return replace(start, kernel=VectorisedHMC.of(start.modes[0].scale))


def with_metropolis(start: Start[Posterior]) -> Start[Posterior]:
    """Propose independence Metropolis, which needs no gradient, if the unknowns are few."""
    suits = start.target.size <= MOST_UNKNOWNS and not _has_walk(start.target)
    return replace(start, kernel=IndependenceMetropolis.of(start.modes)) if suits else start


def start_from_prior(posterior: Posterior, settings: Sampling, compiler: Compiler, tries: int) -> Start[Posterior]:
    """Climb from the prior's centre and its draws, and propose independence Metropolis if the unknowns are few."""
    prior = sample_prior(posterior.density.parameters, posterior.density.held, settings.rng("prior"), _SCREENED)
    starts = np.asarray(compiler.bind(_unconstrained, posterior)(prior))
    modes = find_modes(energy_of(posterior, compiler), np.vstack([starts.mean(axis=0), starts]), tries)
    if settings.method != AUTO or posterior.size > MOST_UNKNOWNS:
        return Start(posterior, modes)
    # A component as wide as the prior finds the modes that were missed.
    broad = Mode(starts.mean(axis=0), np.diag(1 / starts.var(axis=0)), np.inf)
    return Start(posterior, modes, IndependenceMetropolis.of([*modes, broad]))


def with_modes_from(start: Start[T], energy: Energy, points: Sequence[np.ndarray]) -> Start[T]:
    """With the further modes that lie uphill of the points. If there are none that matter, it is `start` itself."""
    if any(parameter.traits.interchangeable for parameter in start.target.parameters):
        return start
    # With a walk, the start's mode is only an approximation. So it is measured here, and its own peak is not new.
    known = [replace(mode, energy=float(energy(mode.centre)[0])) for mode in start.modes]
    modes = list(known)
    for point in points:
        found = None if any(mode.is_near(point) for mode in modes) else climb(energy, point, modes[0].scale, modes)
        if found and all(are_apart(energy, found, mode) for mode in modes):
            modes.append(found)
    modes = _weighty(heaviest_first(modes))
    return start if set(map(id, modes)) <= set(map(id, known)) else replace(start, modes=modes)


def _unconstrained(posterior: Posterior, values: Values) -> Matrix:
    return jax.vmap(posterior.unconstrain)(values)


def _search(posterior: Posterior, compiler: Compiler, starts: np.ndarray, hmc: bool) -> Start[Posterior]:
    if posterior.reparameterisation.compensation is not None:
        return _compensated(posterior, posterior.reparameterisation.compensation, compiler, starts)
    if posterior.reparameterisation.walk is not None:
        straightened, approximation = with_normals(posterior, compiler, starts, hmc)
        return Start(straightened, [approximation])
    posterior = _unbent(posterior)
    if hmc:
        modes = _weighty(multistart_bfgs(energies_of(posterior, posterior.size, compiler), starts))
    else:
        modes = _weighty(find_modes(energy_of(posterior, compiler), starts, _TRIES))
    if any(parameter.traits.interchangeable for parameter in posterior.parameters):
        # Such modes are mostly copies of each other, and chains in different copies could not share their tuning.
        modes = modes[:1]
    return Start(posterior, modes) if posterior.bend is None else _bent(posterior, modes)


def far_along_ridge(posterior: Posterior, starts: np.ndarray) -> np.ndarray:
    """The starts, with some moved far along the ridge, if the posterior has one and no walk.

    A wave can often be explained a second way: people are nearly alike, and nearly all are infected but few reported.
    That mode lies far out in the priors' tails, where draws seldom lead, and yet it can hold most of the mass.
    """
    if posterior.reparameterisation.ridge is None or _has_walk(posterior):
        return starts
    return starts + np.outer(np.resize(_ALONG_RIDGE, len(starts)), np.eye(posterior.size)[1])


def target_for_hmc(posterior: Posterior) -> Posterior | None:
    """Give a posterior of the form that vectorised HMC will sample, if that is known before the search."""
    if posterior.reparameterisation.compensation is not None or not suits_hmc(posterior, posterior.size):
        return None
    return with_flat_maps(posterior) if _has_walk(posterior) else _unbent(posterior)


def _has_walk(posterior: Posterior) -> bool:
    return posterior.reparameterisation.compensation is not None or posterior.reparameterisation.walk is not None


def _unbent(posterior: Posterior) -> Posterior:
    """With a `bend` of zero where it will get one, so that nothing compiles again when it does."""
    bends = posterior.reparameterisation.ridge is not None and posterior.size > 2
    return replace(posterior, bend=np.zeros(posterior.size - 2)) if bends else posterior


def _compensated(
    posterior: Posterior, compensation: Compensation, compiler: Compiler, starts: np.ndarray
) -> Start[Posterior]:
    """Search twice: compensating along the smoothed counts, and then along the curve that this fitted."""

    def modes_of(posterior: Posterior, tries: int) -> list[Mode]:
        height = energy_of(posterior, compiler)
        likeliest = sorted(starts[:_SCREENED], key=lambda start: float(height(start)[0]))
        return find_modes(height, np.array(likeliest), tries)

    first = modes_of(posterior, 1)[0]
    curve, scale = compiler.bind(_course_and_scale, posterior)(first.centre)
    posterior = replace(
        posterior,
        reparameterisation=replace(posterior.reparameterisation, compensation=compensation.along(np.asarray(curve))),
    )
    if posterior.reparameterisation.walk is not None and not (
        scale > _PLAIN_SCALE and first.scale[0, 0] < _KNOWN_SCALE
    ):
        straightened, approximation = with_normals(posterior, compiler, starts)
        return Start(straightened, [approximation])
    return Start(posterior, _weighty(modes_of(posterior, _COMPENSATED_TRIES)))


def _weighty(modes: list[Mode]) -> list[Mode]:
    """Those whose mass is not negligible beside that of the first, which is the heaviest."""
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(NEGLIGIBLE)]


def _course_and_scale(posterior: Posterior, free: Vector) -> tuple[Array | None, Array]:
    compensation, values = posterior.reparameterisation.compensation, posterior.constrain(free)[0]
    return None if compensation is None else compensation.curve(posterior.density, values), values[
        posterior.parameters[0].name
    ]


def _bent(posterior: Posterior, modes: list[Mode]) -> Start[Posterior]:
    """The posterior with the bend that its heaviest mode shows, and the modes in the new coordinates."""
    precision, across = modes[0].precision, modes[0].centre[0]
    slope = -np.linalg.solve(precision[2:, 2:], precision[2:, 0])
    # The noise grows on both sides of the best fit, so its slope says nothing of the valley.
    follows = np.concatenate([np.full(each.size, each.traits.start != "wide") for each in posterior.parameters[2:]])
    bend = follows * np.clip(slope / expit(across), -_MOST_BEND, _MOST_BEND)
    moved = []
    for mode in modes:
        jacobian = np.eye(posterior.size)
        jacobian[2:, 0] = bend * expit(mode.centre[0])
        centre = mode.centre - np.append([0, 0], bend * np.logaddexp(0, mode.centre[0]))
        moved.append(Mode(centre, jacobian.T @ mode.precision @ jacobian, mode.energy))
    return Start(replace(posterior, bend=bend), moved)
