"""The exact posterior of a short series, where the linear noise filter fails (Andrieu, Doucet and Holenstein 2010)."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.compile import Compiler, in_batches
from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.generative.chance.density import FilteredDensity, by_particles
from epigrad.generative.chance.epidemic import LUCK
from epigrad.generative.chance.particles import Filtered
from epigrad.infer.parameter import Parameter, Values
from epigrad.infer.posterior import Posterior
from epigrad.infer.pseudo_marginal import PseudoMarginal
from epigrad.infer.run import Run, by_kernel
from epigrad.infer.start import Start
from epigrad.progress import Progress

_SEED = "_seed"


class ParticlePosterior(eqx.Module):
    """A posterior whose likelihood is a particle filter's. The vector's last entry decides the filter's seed."""

    posterior: Posterior
    particles: int = eqx.field(static=True)

    @property
    def parameters(self) -> list[Parameter]:
        return self.posterior.parameters

    def log_density(self, free: Vector) -> Array:
        density, (values, log_jacobian) = self.posterior.density, self.posterior.constrain(free[:-1])
        assert isinstance(density, FilteredDensity)
        found = density.filtered(values, _seed(free), self.particles).log_likelihoods.sum()
        return sum(density.log_priors(values).values(), found + log_jacobian)

    def describe(self, free: Vector) -> tuple[Values, Values]:
        values, log_priors = self.posterior.describe(free[:-1])
        return values | {_SEED: _seed(free)}, log_priors

    def solver_error(self, values: Values) -> Array:
        return jnp.zeros(())


def by_particle_mcmc(
    run: Run[Posterior],
    density: FilteredDensity,
    particles: int,
    patience: float,
    compiler: Compiler,
    progress: Progress,
) -> tuple[Run[Posterior], Filtered]:
    """Chains that start among the draws of an approximate `run`; and the filter's pass at each distinct draw."""
    posterior = replace(run.target, normals=None, shear=None, bend=None)
    free = in_batches(compiler.bind(_unconstrained, posterior), run.thinned())
    free = free[np.isfinite(free).all(axis=1)]
    kernel, mode = PseudoMarginal.of(np.pad(free, [(0, 0), (0, 1)]))
    start = Start(ParticlePosterior(posterior, particles), [mode], kernel)
    settings = replace(run.settings, draws=min(run.settings.draws, 1000))
    exact = by_kernel(start, kernel, settings, compiler, progress, patience=patience)
    draws = exact.thinned()
    seeds, rows, copies = np.unique(draws.pop(_SEED), return_index=True, return_inverse=True)
    distinct = {name: each[rows] for name, each in draws.items()}
    found = by_particles(density, distinct, seeds, particles, compiler, run.settings.cores)
    values = {name: each for name, each in exact.values.items() if name != _SEED}
    values[LUCK] = np.asarray(found.luck)[copies].reshape(*exact.log_prior.shape, -1)
    return replace(exact, target=run.target, values=values), found  # type: ignore[arg-type, return-value]


def _seed(free: Vector) -> Array:
    return jnp.abs(free[-1] * 2.0**48).astype(jnp.int64)


def _unconstrained(posterior: Posterior, draws: Values) -> Matrix:
    return jax.vmap(posterior.unconstrain)(draws)
