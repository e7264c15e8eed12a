"""From the draws of regions together to a finished fit."""

from dataclasses import asdict
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from epigrad._xla.compile import BATCH, Compiler
from epigrad.core.arrays import Array, Matrix
from epigrad.generative.epidemic import with_fitted
from epigrad.generative.regions.counts import ENOUGH, RegionalCounts
from epigrad.generative.regions.declare import Declared
from epigrad.generative.regions.density import BY_REGION, REPORTING, SHARED, RegionalDensity
from epigrad.generative.regions.distance import OF_DRIFT, correlations, decorrelated
from epigrad.generative.regions.exact import FIRST_ERROR, LOCAL, REPORTING_STEPS
from epigrad.generative.regions.filter import Course
from epigrad.generative.regions.posterior import RegionalPosterior
from epigrad.generative.regions.replicates import replicated
from epigrad.generative.regions.transition import GRIDS
from epigrad.infer.convergence import scalars
from epigrad.infer.parameter import Values
from epigrad.infer.run import Run
from epigrad.messages import Message
from epigrad.models import conventions
from epigrad.models.lookup import name_of
from epigrad.posterior.summary import estimates
from epigrad.posterior.summary import regional_checks as checks
from epigrad.posterior.summary.checks import convergence_warnings, in_regions
from epigrad.posterior.summary.groups import dataset, of_sampler
from epigrad.posterior.summary.intervals import parameter_table
from epigrad.posterior.summary.of_fit import fixed_values
from epigrad.results import Json, Result, quantiles, warning, with_messages

_CURVE_DAYS = np.arange(0, 366, 5)
_FILTERED = Message(
    "Each region's own drift is integrated out by an extended Kalman filter on the logs of weekly counts, which "
    "approximates the exact model. A week after one with fewer than {enough} cases corrects the filter but is not "
    'scored. On a few regions, together = "exact" fits the model itself.'
).format(enough=ENOUGH)


def summarise(
    declared: Declared, run: Run[RegionalPosterior], prior: Values, keywords: Json, compiler: Compiler
) -> Result:
    """`keywords` go into the settings."""
    density, weeks, rng = run.target.density, declared.weeks, run.settings.rng("replicates")
    some, exact = run.thinned(BATCH), density.exact
    by_name, log_likelihood, surveyed, curve, followed = compiler.bind(_implied, density)(some)
    course = Course(**by_name)
    prior = prior | compiler.bind(_derived, density)(prior)
    rows, doubts = _estimates(declared, run, prior, np.asarray(log_likelihood))

    replicates = compiler.bind(_replicates, density)(some, rng.integers(2**31, size=BATCH))
    spread, found = checks.spread(weeks, np.asarray(replicates))
    if not exact:
        errors = np.mean(course.errors, axis=0)
        if density.km is not None:
            correlation = correlations(
                density.km, density.populations, {name: np.median(some[name]) for name in OF_DRIFT}
            )
            errors = decorrelated(errors, np.mean(course.loadings, axis=0), np.asarray(correlation))
        found |= checks.of_errors(np.where(weeks.scored, errors, np.nan), rng)
    further = {name: _stream(weeks, declared.joint.streams[name], rng, *each) for name, each in followed.items()}
    found |= {name: checks.of_stream(density.streams[name], *followed[name]) for name in further}
    tables = {
        "parameters": parameter_table(rows),
        **(
            {}
            if curve is None
            else {"protection": pd.DataFrame({"day": _CURVE_DAYS, **quantiles(curve, "protection_")})}
        ),
        "counts": _counts(weeks, course, rng),
        "shared": pd.DataFrame({"date": weeks.ends, **quantiles(np.exp(course.shared), "transmission_")}),
        "spread": spread,
        **{_table_of(name): table for name, table in further.items()},
    }
    regions = _regions(declared, run, course)
    by_region = {name: parameter_table(own["parameters"]) for name, own in regions.items()}
    tables["regions"] = pd.concat(by_region, names=["region", None]).reset_index("region").reset_index(drop=True)
    survey_errors = np.zeros(0)
    if density.surveys is not None:
        tables["surveys"] = pd.DataFrame(
            {
                "region": [each.region or "all" for each in declared.surveys],
                "date": pd.to_datetime([each.survey.first for each in declared.surveys]),
                "observed": density.surveys.observed,
                "sd": density.surveys.sd,
                **quantiles(surveyed, "expected_"),
            }
        )
        bias = np.median(some["survey_bias"]) / (keywords["survey_margin"] or 1)
        survey_errors = np.append((np.median(surveyed, axis=0) - density.surveys.observed) / density.surveys.sd, bias)

    steps = Message("Runge-Kutta, {count} a week").format(count=GRIDS[density.grid])
    summary = {
        "kind": "together",
        "parameters": rows,
        "divergences": run.convergence.divergences,
        "warnings": [
            *convergence_warnings(run),
            *checks.misfit_warnings(found, survey_errors),
            *doubts,
            *([] if exact else [warning("approximate", _FILTERED)]),
            *in_regions({name: own["warnings"] for name, own in regions.items()}),
        ],
        "regions": regions,
        "method": run.settings.method,
        "approximation": None if exact else "extended Kalman filter",
        "seed": run.settings.seed,
        "model": {"name": name_of(type(density.model)), "fixed": _fixed(run)},
        "held": density.held,
        "simulated": any(counts.simulated for counts in weeks.regions.values()),
        "window": {"first": weeks.timeline.first, "last": weeks.timeline.last, "weeks": len(weeks.ends)},
        "priors": {each.name: each.text for each in run.target.parameters if each.law is not None},
        "delay": declared.joint.delay,
        "further_streams": {
            name: {key: each for key, each in about.items() if key != "observed"} | {"table": _table_of(name)}
            for name, about in declared.joint.streams.items()
        },
        "varying": declared.joint.describe_processes(),
        "settings": {
            **asdict(run.settings),
            **keywords,
            **with_messages(steps=steps),
        },
        "checks": found | run.checks(),
    }
    return Result(summary, tables, _groups(declared, run, prior))


def _implied(density: RegionalDensity, draws: Values) -> tuple[Json, Array, Array, Array | None, Json]:
    """By draw: the course, the log likelihood, the surveys' shares, the protection curve and the streams."""

    def one(values: Values) -> tuple[Json, Array, Array, Array | None, Json]:
        course, surveyed = density.run(values)[0], cast(Array, jnp.zeros(0))
        if density.surveys is not None:
            reporting = density.weeks(values).reporting
            surveyed = density.surveys.expected(course, reporting, values["survey_bias"])
        curve = conventions.protection(with_fitted(density.model, values), _CURVE_DAYS)
        followed = {name: each[:2] for name, each in density.followed(values, course).items()}
        return course._replace(signals={})._asdict(), density.log_likelihood(values, course), surveyed, curve, followed

    return jax.lax.map(one, draws)


def _derived(density: RegionalDensity, draws: Values) -> Values:
    return jax.vmap(density.derived)(draws)


def _replicates(density: RegionalDensity, draws: Values, seeds: Array) -> Matrix:
    return jax.lax.map(lambda each: replicated(density, *each), (draws, seeds))


def _estimates(
    declared: Declared, run: Run[RegionalPosterior], prior: Values, log_likelihood: np.ndarray
) -> tuple[dict[str, Json], list[Json]]:
    """The rows of `parameters`, with the protections first, and what to warn of them."""
    fitted, flat = {each.name: each for each in run.target.density.parameters}, run.thinned()
    names = [name for name in conventions.PROTECTIONS if name in prior]
    names += [name for name, each in fitted.items() if each.traits.listed]
    names += [name for name in prior if name not in {*names, *fitted, *run.target.density.held, BY_REGION}]
    before = dict(scalars({name: np.asarray(prior[name]) for name in names}, 1))
    after = scalars({name: flat[name] for name in names}, 1)
    rows = {name: estimates.row_of(name, draws, before[name], run, log_likelihood) for name, draws in after}
    undecided = estimates.left_to_priors(rows, (), np.nan)
    if REPORTING in undecided and not declared.surveys and REPORTING not in declared.priors:
        # Counts fix only the protection for each reported case.
        undecided |= set(conventions.PROTECTIONS) & set(rows)
    for name, row in rows.items():
        row["identified"] = name not in undecided
    minor = {name for name, each in fitted.items() if each.traits.nuisance}
    tested = [each for name, each in fitted.items() if name in declared.priors or name not in minor]
    conflicts = {name: side for each in tested for name, side in estimates.conflicts_of(each, rows, prior).items()}
    found = [estimates.conflict_warning(conflicts, rows)] if conflicts else []
    if told := [name for name in rows if name in undecided - set(conflicts) and name.partition("[")[0] not in minor]:
        found.append(estimates.identification_warning(told, (), np.nan, REPORTING, bool(declared.surveys)))
    return rows, found


def _counts(weeks: RegionalCounts, course: Course, rng: np.random.Generator) -> pd.DataFrame:
    """Each week's count beside its prediction from the weeks before and the shared path."""
    predicted = np.exp(course.log_expected + np.sqrt(course.variance) * rng.normal(size=np.shape(course.variance)))
    columns = {
        "observed": weeks.counts,
        **quantiles(np.maximum(predicted - 0.5, 0), "predicted_"),
        **quantiles(course.ever_infected, "ever_infected_"),
        **quantiles(np.exp(course.local), "local_transmission_"),
    }
    return _by_region(weeks, columns)


def _stream(
    weeks: RegionalCounts, about: Json, rng: np.random.Generator, mean: Array, concentration: Array
) -> pd.DataFrame:
    """A further stream's counts, beside their prediction from the cases and from its own earlier weeks."""
    predicted = rng.poisson(rng.gamma(concentration, np.asarray(mean) / concentration))
    columns = {"observed": about["observed"], **quantiles(mean, "mean_"), **quantiles(predicted, "predicted_")}
    return _by_region(weeks, columns)


def _table_of(stream: str) -> str:
    return stream if stream == "deaths" else f"stream_{stream}"


def _by_region(weeks: RegionalCounts, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    labels = {"region": np.repeat(weeks.names, len(weeks.ends)), "date": np.tile(weeks.ends, len(weeks.names))}
    return pd.DataFrame({**labels, **{name: column.T.ravel() for name, column in columns.items()}})


def _regions(declared: Declared, run: Run[RegionalPosterior], course: Course) -> dict[str, Json]:
    """`ever_infected` is the share infected within the window."""
    found = {REPORTING: run.thinned()[BY_REGION], conventions.EVER_INFECTED: course.ever_infected[:, -1]}
    return {
        name: {
            "parameters": {quantity: quantiles(draws[:, place]) for quantity, draws in found.items()},
            "data": counts.describe(),
            "warnings": [*counts.warnings, *declared.warnings.get(name, ())],
        }
        for place, (name, counts) in enumerate(declared.weeks.regions.items())
    }


def _fixed(run: Run[RegionalPosterior]) -> Json:
    varies = {conventions.SEED, *run.values} - set(run.target.density.held)
    return fixed_values(run.target.density.model, varies)


def _groups(declared: Declared, run: Run[RegionalPosterior], prior: Values) -> dict[str, xr.Dataset]:
    region, week = ("region", declared.weeks.names), ("date", declared.weeks.ends)
    axes = {name: [axis] for name, axis in declared.joint.axes.items()}
    axes |= {
        SHARED: [week],
        BY_REGION: [region],
        FIRST_ERROR: [region],
        LOCAL: [week, region],
        REPORTING_STEPS: [week, region],
    }
    held = run.target.density.held
    return {
        "posterior": dataset({name: draws for name, draws in run.values.items() if name not in held}, axes),
        "prior": dataset({name: draws[None] for name, draws in prior.items() if name not in held}, axes),
        "observed_data": xr.Dataset({"cases": (("date", "region"), declared.weeks.counts)}, dict([week, region])),
        **of_sampler(run),
    }
