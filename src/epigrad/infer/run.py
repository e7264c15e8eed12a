"""From a posterior to draws that have passed their checks, or a plain record that they have not."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from epigrad._xla.compile import BATCH, Compiler, in_batches
from epigrad.core.arrays import Matrix, Vector
from epigrad.errors import SolveError
from epigrad.infer.chains import Chains, Samples
from epigrad.infer.checkpoint import Checkpoint
from epigrad.infer.convergence import Convergence, assess
from epigrad.infer.independent import IndependentChains
from epigrad.infer.lane_program import compile_lanes, suits_lanes
from epigrad.infer.lanes import Lanes
from epigrad.infer.parameter import Values
from epigrad.infer.posterior import Posterior, Target
from epigrad.infer.settings import Settled
from epigrad.infer.start import Start, T
from epigrad.progress import Progress
from epigrad.results import Json

#: The most by which fixed steps may change the log likelihood of a draw.
SOLVER_TOLERANCE = 0.1
_CHECKED_DRAWS = 12


@dataclass(frozen=True)
class Run(Generic[T]):
    """Draws by chain, with the target that they came from and the settings of the last attempt."""

    target: T
    values: dict[str, np.ndarray]
    log_prior: np.ndarray
    statistics: dict[str, np.ndarray]
    convergence: Convergence
    settings: Settled
    modes: int
    attempts: int
    solver_error: float = 0.0

    @property
    def solved(self) -> bool:
        """Whether the fixed steps agreed with the adaptive solver."""
        return self.solver_error <= SOLVER_TOLERANCE

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return self.solved and self.convergence.ok

    def checks(self) -> Json:
        """The sampler's figures, for a summary."""
        return {
            "max_r_hat": self.convergence.max_r_hat,
            "min_ess_bulk": self.convergence.min_ess,
            "divergent_share": self.convergence.divergent_share,
            "solver_error": self.solver_error,
            "modes": self.modes,
            "attempts": self.attempts,
        }

    def spread(self, count: int) -> np.ndarray:
        """`count` evenly spaced indices into the draws of all chains, taken one chain after another."""
        return np.linspace(0, self.log_prior.size - 1, count).round().astype(int)

    def thinned(self, count: int | None = None) -> dict[str, np.ndarray]:
        """The draws at `spread(count)`, or all of them, without the axis of chains."""
        chosen = slice(None) if count is None else self.spread(count)
        return {
            name: value.reshape(self.log_prior.size, *value.shape[2:])[chosen] for name, value in self.values.items()
        }


def sample(
    prepare: Callable[[int], Start[T]],
    grids: int,
    settings: Settled,
    compiler: Compiler,
    progress: Progress,
    lanes_first: bool = False,
) -> Run[T]:
    """Sample on the first of the ever finer `grids` that agrees with the adaptive solver. `prepare` takes its index.

    With `lanes_first`, NUTS runs only if HMC in lanes does not suit the posterior, or fails the checks on it.
    A long run is saved as it goes. It resumes if `prepare` gives the very same start again.
    """
    checkpoints: list[Checkpoint] = []

    def by_chains(kind: type[Chains | Lanes], start: Start[T], settings: Settled) -> Run[T]:
        chains = kind(start, compiler, settings)
        checkpoints.append(chains.checkpoint)
        if chains.checkpoint.resumed:
            progress("Resuming from the draws that an earlier run saved", 0, 0)
        try:
            return _until_converged(chains, start, settings, compiler, progress)
        finally:
            chains.checkpoint.save_if_begun()

    for grid in range(grids):
        last = grid == grids - 1
        progress("Compiling, and finding where to start", 0, 0)
        try:
            start = prepare(grid)
        except SolveError:
            if last:
                raise
            continue
        size = len(start.modes[0].centre)
        in_lanes = lanes_first and len(start.modes) == 1 and suits_lanes(start.target, size)
        if in_lanes:
            compile_lanes(start.target, size, compiler)
        if not last and _plainly_too_coarse(start, settings, compiler):
            continue
        if settings.method == "laplace":
            run = _laplace(start, settings, compiler)
        elif not (in_lanes and (run := by_chains(Lanes, start, _for_lanes(settings))).convergence.ok):
            run = by_chains(Chains, start, settings)
        progress("Checking the fit", 0, 0)
        errors = compiler.bind(_solver_errors, run.target)(_to_check(run))
        run = replace(run, solver_error=float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max()))
        if run.solved:
            break
    for checkpoint in checkpoints:
        checkpoint.discard()
    return run


def sample_independently(start: Start[T], settings: Settled, compiler: Compiler) -> Run[T]:
    """Independence Metropolis, run again for twice as long each time that the checks fail."""
    chains, draws = IndependentChains(start, compiler, settings), settings.draws
    for attempt in range(1, settings.retries + 2):
        settings = replace(settings, method="metropolis", draws=draws * 2 ** (attempt - 1))
        run = _described(start, chains.draw(settings.draws), settings, compiler, attempt)
        if run.ok:
            break
    return run


def prior_as_run(target: Posterior, prior: Values, settings: Settled) -> Run[Posterior]:
    """Draws of the prior, split into chains, for the method "prior". There must be chains × draws of them."""
    shape = (settings.chains, settings.draws)
    values = {name: np.reshape(draws, (*shape, *draws.shape[1:])) for name, draws in prior.items()}
    return Run(target, values, np.zeros(shape), {}, assess(values, None), settings, modes=0, attempts=0)


def compile_checks(target: Target, size: int, compiler: Compiler) -> Values:
    """Start compiling what checks a run. Returns a batch of values with the shapes that draws will have."""
    values = compiler.bind(_describe, target)(np.zeros((BATCH, size)))[0]
    checked = len(target.parameters) + _CHECKED_DRAWS
    compiler.ahead(_solver_errors, target, {name: value[:checked] for name, value in values.items()})
    return values


def _for_lanes(settings: Settled) -> Settled:
    """The settings for HMC. A rejection wastes its whole trajectory, so it aims at a higher acceptance rate."""
    target = max(settings.target_accept, 0.93)
    return replace(settings, method="hmc", target_accept=target, retries=min(settings.retries, 2))


def _plainly_too_coarse(start: Start[Target], settings: Settled, compiler: Compiler) -> bool:
    """Whether the solver's fixed steps already fail their check near the mode, so that sampling would be wasted."""
    mode = start.modes[0]
    noise = settings.rng("grid").normal(size=(len(start.target.parameters) + _CHECKED_DRAWS, len(mode.centre)))
    values = in_batches(compiler.bind(_describe, start.target), mode.centre + noise @ mode.scale.T)[0]
    return bool(np.median(compiler.bind(_solver_errors, start.target)(values)) > SOLVER_TOLERANCE / 2)


def _until_converged(
    chains: Chains | Lanes, start: Start[T], settings: Settled, compiler: Compiler, progress: Progress
) -> Run[T]:
    """The chains, tried again with smaller steps after divergences, and run on for longer after slow mixing."""
    earlier: Samples | None = None
    for attempt in range(1, settings.retries + 2):
        stage = "Sampling" if attempt == 1 else f"Sampling, attempt {attempt}"
        tick = _ticker(progress, stage, settings.draws + (0 if earlier else settings.warmup))
        if earlier is None:
            chains.warm_up(settings.warmup, settings.target_accept, tick)
        samples = chains.draw(settings.draws, tick).after(earlier)
        settings = replace(settings, draws=samples.free.shape[1])
        run = _described(start, samples, settings, compiler, attempt)
        if run.convergence.ok or attempt > settings.retries:
            break
        earlier = None if run.convergence.diverged else samples
        if run.convergence.diverged:
            draws = settings.draws * (1 if run.convergence.mixed else 2)
            settings = replace(settings, draws=draws, target_accept=1 - (1 - settings.target_accept) / 3)
    return run


def _laplace(start: Start[T], settings: Settled, compiler: Compiler) -> Run[T]:
    rng, modes = settings.rng("laplace"), start.modes
    chosen = rng.choice(len(modes), settings.chains * settings.draws, p=softmax([mode.log_mass for mode in modes]))
    free = rng.normal(size=(len(chosen), len(modes[0].centre)))
    for number, mode in enumerate(modes):
        free[chosen == number] = mode.centre + free[chosen == number] @ mode.scale.T
    return _described(start, Samples(free.reshape(settings.chains, settings.draws, -1), {}), settings, compiler, 1)


def _ticker(progress: Progress, stage: str, total: int) -> Callable[[int], None]:
    done = 0
    progress(stage, 0, total)

    def tick(count: int) -> None:
        nonlocal done
        done += count
        progress(stage, done, total)

    return tick


def _described(start: Start[T], samples: Samples, settings: Settled, compiler: Compiler, attempts: int) -> Run[T]:
    shape = samples.free.shape[:2]
    flat = in_batches(compiler.bind(_describe, start.target), samples.free.reshape(shape[0] * shape[1], -1))
    values, log_prior = jax.tree.map(lambda array: array.reshape(*shape, *array.shape[1:]), flat)
    convergence = convergence_of(start.target, values, samples.statistics)
    return Run(start.target, values, log_prior, samples.statistics, convergence, settings, len(start.modes), attempts)


def convergence_of(target: Target, values: dict[str, np.ndarray], statistics: dict[str, np.ndarray]) -> Convergence:
    """The checks on all that the chains must agree on."""
    exempt = {parameter.name for parameter in target.parameters if parameter.traits.interchangeable}
    return assess({name: draws for name, draws in values.items() if name not in exempt}, statistics.get("diverging"))


def _describe(target: Target, free: Matrix) -> tuple[Values, Vector]:
    return jax.vmap(target.describe)(free)


def _to_check(run: Run[Target]) -> dict[str, np.ndarray]:
    """The draws with the largest value of each parameter, where steps are likeliest to fail, and some others."""
    flat, count = run.thinned(), run.log_prior.size
    largest = [np.argmax(flat[each.name].reshape(count, -1).max(axis=1)) for each in run.target.parameters]
    chosen = np.append(largest, run.spread(_CHECKED_DRAWS))
    return {name: value[chosen] for name, value in flat.items()}


def _solver_errors(target: Target, values: Values) -> Vector:
    return jnp.abs(jax.lax.map(target.solver_error, values))
