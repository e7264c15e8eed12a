"""From a posterior to draws that have passed their checks, or a plain record that they have not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from epigrad._xla.compile import BATCH, Compiler, in_batches
from epigrad._xla.mapping import over_rows
from epigrad.core.arrays import Matrix, Vector
from epigrad.errors import SolveError
from epigrad.infer.chains import Chains, Tick
from epigrad.infer.checkpoint import Checkpoint
from epigrad.infer.convergence import Convergence, assess
from epigrad.infer.kernel import Kernel
from epigrad.infer.modes import least_explained
from epigrad.infer.nuts import NUTS
from epigrad.infer.parameter import Values
from epigrad.infer.posterior import Posterior, Target
from epigrad.infer.settings import Settled
from epigrad.infer.start import Start, T, with_modes_from
from epigrad.progress import Progress
from epigrad.results import Json

#: The most by which fixed steps may change the log likelihood of a draw.
SOLVER_TOLERANCE = 0.1
_CHECKED_DRAWS = 12
#: With more unknowns than this, a search for further modes could take longer than the chains do.
_MOST_SEARCHED = 200
#: About the fewest gradients in which NUTS can pass the checks.
_NUTS_NEEDS = 100_000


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
    #: The terms of `log_prior`, by parameter.
    log_priors: dict[str, np.ndarray] = field(default_factory=dict)
    #: Where a later attempt should look for modes: at those that this one knew, and at draws that they do not explain.
    leads: Sequence[np.ndarray] = ()

    @property
    def solved(self) -> bool:
        """Whether the fixed steps agreed with the adaptive solver."""
        return self.solver_error <= tolerance_of(self.target)

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return self.solved and self.convergence.ok

    @property
    def evaluations(self) -> int:
        """How often the density was evaluated for these draws."""
        return int(self.statistics["n_steps"].sum())

    def checks(self) -> Json:
        """The sampler's figures, for a summary."""
        return {
            "max_r_hat": self.convergence.max_r_hat,
            "max_nested_r_hat": self.convergence.max_nested_r_hat,
            "min_ess_bulk": self.convergence.min_ess,
            "min_ess_tail": self.convergence.min_tail_ess,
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


def tolerance_of(target: Target) -> float:
    """A density that is only a proposal, and is corrected later, may have a `solver_tolerance` of its own."""
    return getattr(getattr(target, "density", None), "solver_tolerance", None) or SOLVER_TOLERANCE


def sample(
    prepare: Callable[[int], Start[T]],
    grids: int,
    settings: Settled,
    compiler: Compiler,
    progress: Progress,
    patience: float = np.inf,
) -> Run[T]:
    """Sample on the first of the ever finer `grids` that agrees with the adaptive solver. `prepare` takes its index.

    The start's own kernel runs first, if it has one, and gives way to NUTS if it fails the checks. Whenever draws are
    given up, the modes that they found are kept. A long run is saved as it goes. It resumes if `prepare` gives the very
    same start again. Once an attempt's draws have taken `patience` evaluations of the density, no other follows.
    """
    checkpoints: list[Checkpoint] = []

    def by_chains(start: Start[T], leads: Sequence[np.ndarray]) -> Run[T]:
        kernels = [*filter(None, [start.kernel]), NUTS(start.modes[0].scale)]
        for kernel in kernels:
            if leads:
                start = with_modes_from(start, kernel.energy_of(start.target, compiler), leads)
            run = by_kernel(start, kernel, settings, compiler, progress, checkpoints.append, patience)
            spent = max(run.evaluations, _NUTS_NEEDS) > patience
            # NUTS would settle an interval no sooner, and its shorter chains might only miss what unsettles it.
            if run.convergence.sampled_well or spent or (settings.short and not settings.retries):
                break
            leads = run.leads
        return run

    leads: Sequence[np.ndarray] = ()
    for grid in range(grids):
        last = grid == grids - 1
        progress("Compiling, and finding where to start", 0, 0)
        try:
            start = prepare(grid)
        except SolveError:
            if last:
                raise
            continue
        if not last and _plainly_too_coarse(start, settings, compiler):
            continue
        run = _laplace(start, settings, compiler) if settings.method == "laplace" else by_chains(start, leads)
        progress("Checking the fit", 0, 0)
        errors = compiler.bind(_solver_errors, run.target)(_to_check(run))
        run = replace(run, solver_error=float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max()))
        if run.solved:
            break
        leads = run.leads
    for checkpoint in checkpoints:
        checkpoint.discard()
    return run


def by_kernel(
    start: Start[T],
    kernel: Kernel,
    settings: Settled,
    compiler: Compiler,
    progress: Progress,
    keep: Callable[[Checkpoint], None] | None = None,
    patience: float = np.inf,
) -> Run[T]:
    """One kernel's chains, until they converge. Their checkpoint is discarded, unless it is handed to `keep`."""
    target_accept = max(settings.target_accept, kernel.least_target_accept)
    settings = replace(settings, method=kernel.method, target_accept=target_accept)
    chains = Chains(kernel, start, compiler, settings)
    if chains.checkpoint.resumed:
        progress("Resuming from the draws that an earlier run saved", 0, 0)
    try:
        run = _until_converged(chains, start, settings, compiler, progress, patience)
    finally:
        chains.checkpoint.save_if_begun()
    (keep or Checkpoint.discard)(chains.checkpoint)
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
    compiler.precompile(_solver_errors, target, {name: value[:checked] for name, value in values.items()})
    return values


def _plainly_too_coarse(start: Start[Target], settings: Settled, compiler: Compiler) -> bool:
    """Whether the solver's fixed steps already fail their check near the mode, so that sampling would be wasted."""
    mode = start.modes[0]
    noise = settings.rng("grid").normal(size=(len(start.target.parameters) + _CHECKED_DRAWS, len(mode.centre)))
    values = in_batches(compiler.bind(_describe, start.target), mode.centre + noise @ mode.scale.T)[0]
    return bool(np.median(compiler.bind(_solver_errors, start.target)(values)) > tolerance_of(start.target) / 2)


def _until_converged(
    chains: Chains, start: Start[T], settings: Settled, compiler: Compiler, progress: Progress, patience: float
) -> Run[T]:
    """Retry until the checks pass: double the draws if they are too few, and shorten the steps if they are too long.

    Chains go on from their earlier draws, unless their kernel must be tuned again.
    """
    kept: dict[str, np.ndarray] = {}
    for attempt in range(1, settings.retries + 2):
        count = settings.draws // 2 if kept else settings.draws
        stage = "Sampling" if attempt == 1 else f"Sampling, attempt {attempt}"
        tick = _ticker(progress, stage, count + (0 if kept else settings.warmup))
        if not kept:
            chains.warm_up(settings, tick)
        new = chains.draw(count, tick)
        kept = {name: np.concatenate([kept[name], new[name]], axis=1) for name in new} if kept else new
        draws, sub_chains = chains.joined(kept, settings.draws)
        run = _described(start, draws, settings, compiler, attempt, sub_chains)
        if run.convergence.ok or attempt > settings.retries or run.evaluations > patience:
            break
        if run.convergence.needs_more_draws:
            settings = replace(settings, draws=2 * settings.draws)
        if run.convergence.needs_smaller_steps:
            settings = replace(settings, target_accept=1 - (1 - settings.target_accept) / 3)
        if run.convergence.needs_smaller_steps or chains.kernel.retunes:
            kept, before = {}, start
            start = with_modes_from(start, chains.energy, run.leads)
            # A kernel that retunes learns of the modes from its own last trace.
            if start is not before and not chains.kernel.retunes:
                chains.start_at(start.modes, settings.chains)
    return run


def _laplace(start: Start[T], settings: Settled, compiler: Compiler) -> Run[T]:
    rng, modes = settings.rng("laplace"), start.modes
    chosen = rng.choice(len(modes), settings.chains * settings.draws, p=softmax([mode.log_mass for mode in modes]))
    free = rng.normal(size=(len(chosen), len(modes[0].centre)))
    for number, mode in enumerate(modes):
        free[chosen == number] = mode.centre + free[chosen == number] @ mode.scale.T
    return _described(start, {"z": free.reshape(settings.chains, settings.draws, -1)}, settings, compiler, 1)


def _ticker(progress: Progress, stage: str, total: int) -> Tick:
    done = 0
    progress(stage, 0, total)

    def tick(count: int) -> None:
        nonlocal done
        done += count
        progress(stage, min(done, total), total)

    return tick


def _described(
    start: Start[T],
    draws: dict[str, np.ndarray],
    settings: Settled,
    compiler: Compiler,
    attempts: int,
    sub_chains: np.ndarray | None = None,
) -> Run[T]:
    shape, statistics = draws["z"].shape[:2], {name: each for name, each in draws.items() if name != "z"}
    flat = in_batches(compiler.bind(_describe, start.target), draws["z"].reshape(shape[0] * shape[1], -1))
    values, log_priors = jax.tree.map(lambda array: array.reshape(*shape, *array.shape[1:]), flat)
    convergence = convergence_of(start.target, values, statistics, sub_chains)
    log_prior, leads = sum(log_priors.values(), np.zeros(shape)), []
    if "lp" in draws and draws["z"].shape[2] <= _MOST_SEARCHED:
        leads = [*(mode.centre for mode in start.modes), *least_explained(start.modes, draws["z"], draws["lp"])]
    run = Run(start.target, values, log_prior, statistics, convergence, settings, len(start.modes), attempts)
    return replace(run, log_priors=log_priors, leads=leads)


def convergence_of(
    target: Target,
    values: dict[str, np.ndarray],
    statistics: dict[str, np.ndarray],
    sub_chains: np.ndarray | None = None,
) -> Convergence:
    """The checks on all that the chains must agree on."""
    exempt = {parameter.name for parameter in target.parameters if parameter.traits.interchangeable}
    judged = {name: draws for name, draws in values.items() if name not in exempt}
    return assess(judged, statistics.get("diverging"), sub_chains)


def _describe(target: Target, free: Matrix) -> tuple[Values, Values]:
    return over_rows(target.describe, free)


def _to_check(run: Run[Target]) -> dict[str, np.ndarray]:
    """The draws with the largest value of each parameter, where steps are likeliest to fail, and some others."""
    flat, count = run.thinned(), run.log_prior.size
    largest = [np.argmax(flat[each.name].reshape(count, -1).max(axis=1)) for each in run.target.parameters]
    chosen = np.append(largest, run.spread(_CHECKED_DRAWS))
    return {name: value[chosen] for name, value in flat.items()}


def _solver_errors(target: Target, values: Values) -> Vector:
    return jnp.abs(jax.lax.map(target.solver_error, values))
