"""The fit of a trend model."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epigrad._xla.compile import BATCH, Compiler
from epigrad.data import Counts
from epigrad.errors import InputError
from epigrad.generative import series
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.keywords import Keywords
from epigrad.generative.trend.declare import declare
from epigrad.generative.trend.density import TrendDensity
from epigrad.generative.trend.history import history_warnings, in_weeks
from epigrad.generative.trend.joint import TrendJoint
from epigrad.generative.trend.weeks import RightTruncation
from epigrad.infer.convergence import scalars
from epigrad.infer.posterior import Posterior
from epigrad.infer.run import Run, prior_as_run, sample
from epigrad.infer.settings import Sampling
from epigrad.infer.start import start_from_prior
from epigrad.models.lookup import name_of
from epigrad.models.trend import Trend
from epigrad.posterior.call import Call
from epigrad.posterior.result import Fit
from epigrad.posterior.sampling import PRIOR_DRAWS, Clock
from epigrad.posterior.summary import estimates
from epigrad.posterior.summary.checks import convergence_warnings
from epigrad.posterior.summary.groups import dataset, of_sampler
from epigrad.posterior.summary.intervals import parameter_table
from epigrad.posterior.summary.of_fit import fixed_values
from epigrad.progress import Progress
from epigrad.results import Json, quantiles, to_json

#: In a short window, a few odd weeks can give several modes, so the search is repeated. Years of counts leave one mode,
#: and make each search slow.
_TRIES, _SHORT = 4, 64


def is_trend(model: object) -> bool:
    """Tell whether this is a trend model or the class of one."""
    return issubclass(model if isinstance(model, type) else type(model), Trend)


@dataclass(frozen=True)
class SampledTrend:
    """A trend's joint model and its draws. `counts` are corrected for reporting artefacts."""

    counts: Counts
    joint: TrendJoint
    run: Run[Posterior]
    warnings: list[Json]
    #: The keys `settings` and `checks`.
    summary: Json

    @classmethod
    def of(
        cls,
        model: Any,
        published: Counts,
        keywords: Keywords,
        settings: Sampling,
        compiler: Compiler,
        progress: Progress,
        seasonal: bool = False,
        late: RightTruncation | None = None,
    ) -> "SampledTrend":
        """Declare the model on all of these counts, and sample it."""
        if keywords.holidays is None:
            keywords = replace(keywords, holidays=published.in_japan)
        counts, weeks = in_weeks(published, late)
        found = history_warnings(weeks, seasonal)
        joint = replace(declare(model, weeks, keywords, seasonal), conditioned=settings.method != "prior")
        run = draw(joint.density, settings, compiler, progress)
        # Nothing is integrated in steps, and the sampler moves freely between modes, so neither can be at fault.
        checks = (
            run.checks() | {"solver_error": None} | ({"modes": None} if run.settings.method == "metropolis" else {})
        )
        summary = {"settings": {**asdict(run.settings), **keywords.describe()}, "checks": checks}
        return cls(counts, joint, run, [*convergence_warnings(run), *found], summary)

    @property
    def listed(self) -> dict[str, tuple[np.ndarray, str]]:
        """The draws and the prior's text of each fitted number that has a row in a summary."""
        draws = self.run.thinned()
        return {
            name: (values, each.text)
            for each in self.run.target.parameters
            if each.traits.listed
            for name, values in scalars({each.name: draws[each.name]}, draw_axes=1)
        }


def draw(density: TrendDensity, settings: Sampling, compiler: Compiler, progress: Progress) -> Run[Posterior]:
    """Sample the posterior, or with the method "prior" the prior."""
    posterior, settled = Posterior(density), settings.settled(hard=False)
    if settled.method == "prior":
        prior = density.sample_prior(settings.rng("prior"), settled.chains * settled.draws)
        return prior_as_run(posterior, prior, settled)
    tries = _TRIES if len(density.observations.total) <= _SHORT else 1
    return sample(lambda _: start_from_prior(posterior, settings, compiler, tries), 1, settled, compiler, progress)


def fit_trend(call: Call, progress: Progress) -> Fit:
    """Fit a trend to the whole weeks that end on the last count."""
    published = series.total(call.one_region(), complete=True)
    if published.kind == "stock":
        raise InputError("A trend is of weekly totals, which a stock does not have. Fit a model with compartments.")
    with Clock() as clock:
        sampled = SampledTrend.of(call.model, published, call.keywords, call.sampling, clock.compiler, progress)
        sampling, joint, run, weeks = clock.working(), sampled.joint, sampled.run, sampled.joint.weeks
        draws = PosteriorDraws(run.thinned(), np.arange(run.log_prior.size), run.settings.seed)
        replay = joint.simulate(draws, joint.window[-1])
        prior = joint.density.sample_prior(run.settings.rng("prior"), PRIOR_DRAWS)
        before, scores = dict(scalars(prior, draw_axes=1)), replay.log_likelihood[run.spread(BATCH)]
        rows = {
            name: estimates.row_of(name, each, before[name], run, scores) for name, (each, _) in sampled.listed.items()
        }
        undecided = estimates.left_to_priors(rows, (), np.nan)
        counts = {
            "date": weeks.ends,
            "observed": weeks.totals / np.maximum(weeks.share, 1e-9),
            **quantiles(np.column_stack([replay.totals(week) for week in range(len(weeks.ends))]), "predicted_"),
            **quantiles(replay.weekly_expected, "mean_"),
        }
    summary = {
        "kind": "trend",
        "growth": quantiles(replay.latest_growth),
        "parameters": {name: row | {"identified": name not in undecided} for name, row in rows.items()},
        "divergences": run.convergence.divergences,
        "warnings": [*sampled.warnings, *sampled.counts.warnings],
        "method": run.settings.method,
        "seed": run.settings.seed,
        "observe": call.keywords.observe,
        "model": {"name": name_of(type(joint.model)), "fixed": fixed_values(joint.model, set(joint.density.names))},
        "priors": {each.name: each.text for each in run.target.parameters if each.law is not None},
        "held": joint.density.held,
        "data": sampled.counts.describe(),
        "varying": joint.describe_processes(),
        **sampled.summary,
        **clock.seconds(sampling),
    }
    axes, names = {name: [axis] for name, axis in joint.axes.items()}, joint.density.names
    groups = {
        "posterior": dataset({name: run.values[name] for name in names}, axes),
        "prior": dataset({name: prior[name][None] for name in names}, axes),
        **of_sampler(run),
    }
    tables = {"parameters": parameter_table(summary["parameters"]), "counts": pd.DataFrame(counts)}
    return Fit(to_json(summary), tables, groups, joint, call=call)
