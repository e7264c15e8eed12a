"""The verb `fit`."""

import time
from dataclasses import fields
from typing import Any

import numpy as np

from epigrad.core.model import Model
from epigrad.data import Counts, read_counts
from epigrad.errors import unknown_name
from epigrad.inference.design import Design, design, on_grid
from epigrad.inference.epidemic import Values
from epigrad.inference.geometry import prior_draws, survey
from epigrad.inference.parts import Parts
from epigrad.inference.programs import Programs
from epigrad.inference.result import FITTED_MODELS, Fit
from epigrad.inference.sampler import Progress
from epigrad.inference.sampling import Run, Sampling, sample
from epigrad.inference.summary import summarise
from epigrad.results import to_json


def fit(
    model: Model | type[Model],
    cases: Any,
    *,
    population: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Fit:
    """Fit `model` to `cases`, which are `Counts` or pandas, by NUTS.

    A parameter is fitted when it has a prior: one in `priors`, one written in the model in place of a number, or
    the model's own for a parameter left at its default. Any other is held at its value.

    The statistical model takes `priors`, `drift`, `drift_days`, `covariates`, `delay`, `holidays`, `deaths`,
    `death_delay`, `surveys`, `survey_margin`, `survey_rise`, `doses` and `doses_population`. The sampler takes
    `method`, `seed`, `chains`, `warmup`, `draws`, `target_accept`, `retries` and `cores`. `progress` is called with
    (stage, done, total).
    """
    parts, settings = split_options(options)
    clock = Clock()
    made = design(model, as_counts(cases, population), parts, clock.programs)
    run, prior = draw_posterior(made, settings, clock.programs, progress or quiet)
    sampling = clock.working()
    summary, tables, groups = summarise(made, run, prior, clock.programs)
    summary["seconds"] = {"compile": clock.programs.seconds, "sampling": sampling, "report": clock.working() - sampling}
    FITTED_MODELS[summary["model"]["name"]] = type(made.posterior.epidemic.model)
    return Fit(to_json(summary), tables, groups)


def draw_posterior(made: Design, settings: Sampling, programs: Programs, progress: Progress) -> tuple[Run, Values]:
    """Checked draws of the posterior, and draws of the prior."""
    progress("Compiling, and finding where to start", 0, 0)
    prior, starts = programs.bind(prior_draws, made.posterior)(settings.rng("prior").integers(2**62, dtype=np.int64))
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
    if "deaths" in parts:
        parts["deaths"] = as_counts(parts["deaths"], None)
    return Parts(**parts), Sampling(**settings)


def as_counts(cases: Any, population: float | None) -> Counts:
    """`cases` as they are if they are already counts and need no new population."""
    return cases if isinstance(cases, Counts) and population is None else read_counts(cases, population=population)


def quiet(stage: str, done: int, total: int) -> None:
    """Show no progress."""


class Clock:
    """Wall time, apart from that spent compiling."""

    def __init__(self) -> None:
        self.programs, self._began = Programs(), time.perf_counter()

    def working(self) -> float:
        """Seconds so far, less compilation."""
        return time.perf_counter() - self._began - self.programs.seconds
