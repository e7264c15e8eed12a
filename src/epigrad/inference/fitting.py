"""The verb `fit`, and what the other verbs share with it."""

import time
from dataclasses import fields, replace
from typing import Any, Self, overload

from threadpoolctl import threadpool_limits

from epigrad.core.compile import Compiler
from epigrad.core.model import Model
from epigrad.data import Counts, read_counts, read_deaths
from epigrad.errors import InputError, unknown_name
from epigrad.inference.design import Design, design, on_grid
from epigrad.inference.epidemic import Values
from epigrad.inference.geometry import draw_prior, survey
from epigrad.inference.parts import Parts
from epigrad.inference.pooling import SPREAD, draw_pooled, summarise_pooled
from epigrad.inference.result import Fit, PooledFit
from epigrad.inference.sampling import Run, Sampling, sample
from epigrad.inference.summary import quantiles, summarise
from epigrad.progress import Progress, quiet
from epigrad.results import to_json

_REGIONAL = ("covariates", "deaths", "surveys", "doses", "doses_population")


@overload
def fit(model: Model | type[Model], cases: list[Any], **options: Any) -> PooledFit: ...  # type: ignore[overload-overlap]
@overload
def fit(model: Model | type[Model], cases: Any, **options: Any) -> Fit: ...
def fit(
    model: Model | type[Model],
    cases: Any,
    *,
    population: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Fit | PooledFit:
    """Fit `model` to `cases`, which are `Counts` or pandas, by NUTS.

    A parameter is fitted when it has a prior: one in `priors`, one written in the model in place of a number, or
    the model's own for a parameter left at its default. Any other is held at its value.

    The statistical model takes `priors`, `drift`, `drift_days`, `covariates`, `delay`, `holidays`, `deaths`,
    `death_delay`, `surveys`, `survey_margin`, `survey_rise`, `doses` and `doses_population`. The sampler takes
    `method`, `seed`, `chains`, `warmup`, `draws`, `target_accept`, `retries` and `cores`. `progress` is called with
    (stage, done, total).

    A list of `Counts` pools their regions in one hierarchical fit; `regional` then maps a region's name to its own
    covariates, deaths, surveys or doses.
    """
    if options.get("drift_days") is not None and not options.get("drift"):
        raise InputError("--drift-days spaces the knots of the drift. Give --drift too, or leave it out.")
    if isinstance(cases, list | tuple):
        return _fit_pooled(model, [as_counts(each, population) for each in cases], progress or quiet, options)
    parts, settings = split_options(options)
    with Clock() as clock:
        made = design(model, as_counts(cases, population), parts, clock.programs)
        run, prior = draw_posterior(made, settings, clock.programs, progress or quiet)
        sampling = clock.working()
        summary, tables, groups = summarise(made, run, prior, clock.programs)
        if parts.surveys:
            alone = design(model, made.counts, replace(parts, surveys=()), clock.programs)
            summary["without_surveys"] = _intervals(alone, settings, clock.programs, progress or quiet)
    return Fit(to_json(summary | clock.seconds(sampling)), tables, groups, type(made.posterior.epidemic.model))


def _intervals(made: Design, settings: Sampling, programs: Compiler, progress: Progress) -> dict[str, Any] | None:
    """The intervals from the counts alone, which show what the surveys add; None if that fit does not converge."""
    run, _ = draw_posterior(made, settings, programs, lambda _, *count: progress("Fitting the counts alone", *count))
    if not (run.convergence.ok and run.solved):
        return None
    return {name: quantiles(draws.ravel()) for name, draws in run.values.items() if draws.ndim == 2}


def _fit_pooled(
    model: Model | type[Model], regions: list[Counts], progress: Progress, options: dict[str, Any]
) -> PooledFit:
    names = [counts.region or "" for counts in regions]
    if len(names) < 2 or len(set(names) - {""}) < len(names):
        raise InputError("Pooling needs the Counts of at least two regions, each with a name of its own.")
    regional = options.pop("regional", None) or {}
    for name, own in regional.items():
        if name not in names:
            raise unknown_name("pooled region", name, names)
        if other := set(own) - set(_REGIONAL):
            raise unknown_name("regional option", min(other), _REGIONAL)
    common, settings = split_options(options)
    if common.deaths is not None or common.surveys:
        raise InputError("Deaths and surveys belong to one region each. In a pooled fit, give them in `regional`.")
    spreads = {name: prior for name, prior in common.priors.items() if name.endswith(SPREAD)}
    priors = {name: prior for name, prior in common.priors.items() if name not in spreads}
    with Clock() as clock:
        parts = [replace(split_options(options | regional.get(name, {}))[0], priors=priors) for name in names]
        designs = [design(model, counts, own, clock.programs) for counts, own in zip(regions, parts, strict=True)]
        run, prior = draw_pooled(designs, spreads, settings, clock.programs, progress)
        sampling = clock.working()
        summary, tables, groups = summarise_pooled(designs, run, prior, clock.programs)
    return PooledFit(to_json(summary | clock.seconds(sampling)), tables, groups)


def draw_posterior(made: Design, settings: Sampling, programs: Compiler, progress: Progress) -> tuple[Run, Values]:
    """Checked draws of the posterior, and draws of the prior."""
    progress("Compiling, and finding where to start", 0, 0)
    prior, starts = draw_prior(made.posterior, settings, programs)
    settings = settings.settled(hard=made.parts.drift)
    return sample(
        lambda grid: survey(on_grid(made.posterior, grid), programs, starts), settings, programs, progress
    ), prior


def split_options(options: dict[str, Any]) -> tuple[Parts, Sampling]:
    """The keywords that describe the statistical model, and those of the sampler. None stands for the default."""
    names = [[field.name for field in fields(kind)] for kind in (Parts, Sampling)]
    for name in options:
        if name not in (known := [*names[0], *names[1]]):
            raise unknown_name("option of a fit", name, known)
    parts, settings = ({name: options[name] for name in group if options.get(name) is not None} for group in names)
    if not isinstance(parts.get("deaths"), Counts | None):
        parts["deaths"] = read_deaths(parts["deaths"])
    return Parts(**parts), Sampling(**settings)


def as_counts(cases: Any, population: float | None) -> Counts:
    """`cases` as they are if they are already counts and need no new population."""
    return cases if isinstance(cases, Counts) and population is None else read_counts(cases, population=population)


class Clock:
    """Times a piece of work apart from its compilation, and meanwhile keeps BLAS to one thread.

    The matrices are tiny, and idle BLAS threads spin on the cores that the chains need.
    """

    def __enter__(self) -> Self:
        self.programs, self._began = Compiler(), time.perf_counter()
        self._limits = threadpool_limits(1, user_api="blas")
        return self

    def __exit__(self, *error: object) -> None:
        self._limits.restore_original_limits()

    def working(self) -> float:
        """Seconds so far, less compilation."""
        return time.perf_counter() - self._began - self.programs.seconds

    def seconds(self, sampling: float) -> dict[str, dict[str, float]]:
        """A summary's `seconds`, of which `sampling` came before the summary was drawn up."""
        return {
            "seconds": {"compile": self.programs.seconds, "sampling": sampling, "summary": self.working() - sampling}
        }
