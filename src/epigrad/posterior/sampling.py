"""Where the statistical model meets the sampler."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self, cast

import numpy as np
from threadpoolctl import threadpool_limits

from epigrad._xla.compile import Compiler
from epigrad.generative.chance.density import FilteredDensity
from epigrad.generative.chance.epidemic import LONG
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.density import JointDensity
from epigrad.generative.epidemic import GRIDS
from epigrad.infer.parameter import Values
from epigrad.infer.posterior import Posterior
from epigrad.infer.run import Run, compile_checks, prior_as_run, sample
from epigrad.infer.settings import Sampling
from epigrad.infer.start import Start, far_along_ridge, find_start, target_for_hmc, with_metropolis, with_starts
from epigrad.infer.vectorised_hmc import compile_hmc
from epigrad.infer.walk_tuning import compile_search
from epigrad.progress import Progress
from epigrad.results import Json

PRIOR_DRAWS = 1000
#: The cost of a filter's gradient, over that of its value.
_GRADIENT = 4


class Search:
    """Draws from the prior. Called with the index of a solver's grid, it searches from them for the modes."""

    def __init__(
        self, joint: CompartmentalJoint, settings: Sampling, compiler: Compiler, count: int = PRIOR_DRAWS
    ) -> None:
        self.density, self.reparameterisation, self._compiler = joint.density, joint.reparameterisation, compiler
        draws = joint.density.sample_prior(settings.rng("prior"), count)
        self.prior, self._starts = compiler.bind(with_starts, Posterior(self.density, self.reparameterisation))(draws)

    def __call__(self, grid: int, hmc: bool = False) -> Start[Posterior]:
        posterior = self.posterior(grid)
        return find_start(posterior, self._compiler, far_along_ridge(posterior, np.asarray(self._starts)), hmc)

    def near_prior(self, grid: int) -> Start[Posterior]:
        """The search from the prior's draws alone, for a region that others will pull towards them."""
        return find_start(self.posterior(grid), self._compiler, np.asarray(self._starts))

    def posterior(self, grid: int) -> Posterior:
        """The posterior on that grid, before the search has tuned its coordinates."""
        return Posterior(self.density.on_grid(grid), self.reparameterisation)


def draw(
    joint: CompartmentalJoint,
    settings: Sampling,
    compiler: Compiler,
    progress: Progress,
    needed_next: Sequence[Callable[[Any, Values], object]] = (),
) -> tuple[Run[Posterior], Values]:
    """Checked draws of the posterior, and draws of the prior. The method "prior" gives the prior in its place.

    The functions `needed_next`, of the density and a batch of draws, may be compiled while the sampler is.
    """
    progress("Compiling, and finding where to start", 0, 0)
    # A filter over years gains nothing by running chains side by side, and its posterior is close to normal.
    long = settings.allows_hmc and joint.stochastic and joint.timeline.days > LONG
    search, hmc = Search(joint, settings, compiler), settings.allows_hmc and not long
    target = target_for_hmc(search.posterior(0)) if hmc else None
    if target is not None and compile_hmc(target, target.size, compiler):
        if target.normals is not None:
            compile_search(target, compiler)
        values = compile_checks(target, target.size, compiler)
        for function in needed_next:
            compiler.precompile(function, target.density, values)
    settled = settings.settled(
        hard=any(each.traits.scale or each.traits.interchangeable for each in joint.density.parameters)
    )
    if settled.method != "prior":
        prepare = (lambda grid: with_metropolis(search(grid))) if long else partial(search, hmc=hmc)
        patience = np.inf
        if isinstance(joint.density, FilteredDensity) and settings.retries is None:
            patience = joint.density.patience * (_GRADIENT if long else 1)
        return sample(prepare, len(GRIDS), settled, compiler, progress, patience), search.prior
    prior = Search(joint, settled, compiler, settled.chains * settled.draws).prior
    # A prior reaches far faster epidemics than a posterior does, so it takes finer steps.
    target = Posterior(joint.density.on_grid(2), search.reparameterisation)
    return prior_as_run(target, prior, settled), search.prior


def density_of(run: Run[Posterior]) -> JointDensity:
    """The joint density, on the grid that the run took."""
    return cast(JointDensity, run.target.density)


class Clock:
    """Times a piece of work apart from its compilation, and meanwhile keeps BLAS to one thread.

    The matrices are tiny, and idle BLAS threads spin on the cores that the chains need.
    """

    def __enter__(self) -> Self:
        self.compiler, self._began = Compiler(), time.perf_counter()
        self._limits = threadpool_limits(1, user_api="blas")
        return self

    def __exit__(self, *error: object) -> None:
        self._limits.restore_original_limits()

    def working(self) -> float:
        """Seconds so far, less compilation."""
        return time.perf_counter() - self._began - self.compiler.seconds

    def seconds(self, sampling: float | None = None) -> Json:
        """The summary's `seconds`. If `sampling` is given, the rest of the working time is put down to the summary."""
        spent = (
            {"sampling": self.working()}
            if sampling is None
            else {"sampling": sampling, "summary": self.working() - sampling}
        )
        return {"seconds": {"compile": self.compiler.seconds, **spent}}
