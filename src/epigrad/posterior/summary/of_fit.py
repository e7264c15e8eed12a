"""From draws to a finished fit: its summary, tables and ArviZ's groups."""

from collections.abc import Mapping
from dataclasses import asdict, replace

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from epigrad._xla.compile import BATCH, Compiler, in_batches
from epigrad.core.model import Model
from epigrad.core.module import values_of
from epigrad.core.probing import signature
from epigrad.core.transformations.base import axes_of
from epigrad.generative.chance.epidemic import LUCK
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.epidemic import with_fitted
from epigrad.generative.likelihoods import with_moments
from epigrad.generative.observation import Observed
from epigrad.infer.parameter import Values
from epigrad.infer.posterior import Posterior
from epigrad.infer.run import Run
from epigrad.messages import Message
from epigrad.models import CATALOGUE, conventions
from epigrad.models.lookup import name_of
from epigrad.posterior.importance import Correction
from epigrad.posterior.sampling import density_of
from epigrad.posterior.summary import checks, groups
from epigrad.posterior.summary.estimates import estimate, latest_rows
from epigrad.posterior.summary.intervals import parameter_table
from epigrad.posterior.summary.paths import Implied, courses, implications, one_step_ahead
from epigrad.results import Json, Result, quantiles, with_messages


def summarise(
    joint: CompartmentalJoint,
    run: Run[Posterior],
    prior: Values,
    keywords: Json,
    compiler: Compiler,
    correction: Correction | None = None,
) -> Result:
    """The result of one region's run. `keywords` go into its settings. A stochastic run comes with its `correction`."""
    density, rng, shape = density_of(run), run.settings.rng("replicates"), run.log_prior.shape
    draws, some, imply = run.thinned(), run.spread(BATCH), compiler.bind(implications, density)
    compiler.precompile(courses, density, run.thinned(BATCH))
    after, paths = in_batches(imply, draws)
    unfitted = {name: prior[name][:BATCH] for name in draws}
    before = imply(unfitted)[0]
    after, before = ({name: each[name].at(s.rows) for name, s in joint.streams.items()} for each in (after, before))
    predicted, expected = (
        {name: each[name].simulated(s.observation, rng) for name, s in joint.streams.items()}
        for each in (after, before)
    )
    means = {name: each.mean for name, each in after.items()}
    if correction is not None and run.settings.method != "prior":
        # A history that was chosen to fit the counts cannot test them. Each count's prediction from the earlier can.
        for name, ahead in in_batches(compiler.bind(one_step_ahead, density), draws).items():
            means[name], variance, terms = (each[:, joint.streams[name].rows] for each in ahead)
            after[name], predicted[name] = (
                after[name]._replace(log_likelihood=terms),
                with_moments(rng, means[name], variance),
            )

    tables, by_stream, misfits, survey_errors = {}, {}, [], [np.zeros(0)]
    for name, stream in joint.streams.items():
        if stream.counts is None:
            tables[name] = _survey_table(stream, after[name])
            survey_errors.append((tables[name]["expected_q50"] - stream.values).to_numpy() / stream.columns["sd"])
            continue
        tables[name] = _counts_table(stream, after[name].smooth[some], predicted[name][some], expected[name])
        by_stream[name] = checks.predictive_checks(stream.values, means[name][some], predicted[name][some])
        misfits += checks.misfit_warnings(joint, name, by_stream[name])
    misfits += checks.reporting_warnings(density.reporting, run, prior, np.concatenate(survey_errors))
    if run.settings.method == "prior":
        misfits = []
    main = joint.first if joint.first in by_stream else None
    if main and conventions.HETEROGENEITY in density.names and joint.is_of_a_covid_wave:
        alike = run.thinned(BATCH) | {conventions.HETEROGENEITY: 0 * draws[conventions.HETEROGENEITY][some]}
        tables[main]["homogeneous"] = quantiles(imply(alike)[0][main].smooth[:, joint.streams[main].rows])[
            "q50"
        ].T.ravel()

    log_likelihood = sum(each.log_likelihood.reshape(len(each.mean), -1).sum(axis=1) for each in after.values())
    told = {str(density.reporting)} if any(entry["code"] == "implausible_reporting" for entry in misfits) else set()
    values = {name: each for name, each in run.values.items() if name != LUCK}
    prior = {name: each for name, each in prior.items() if name != LUCK}
    estimates = estimate(joint, replace(run, values=values), prior, np.asarray(log_likelihood), told, compiler)
    if correction is not None and run.settings.method not in ("prior", "particle-mcmc"):
        for row in (row for row in estimates.rows.values() if row["ess_bulk"]):
            row["ess_bulk"] = min(row["ess_bulk"], correction.checks.get("ess", run.log_prior.size))

    # R_t can be slow to compute, so only one batch of draws gets it: the same evenly spaced draws of each chain.
    kept = np.unique(np.linspace(0, shape[1] - 1, BATCH // shape[0]).round().astype(int))
    spread = {
        name: value[:, kept].reshape(shape[0] * len(kept), *value.shape[2:]) for name, value in run.values.items()
    }
    signals, series, fall, latest = in_batches(compiler.bind(courses, density), spread)
    rows = estimates.rows | latest_rows(latest, compiler.bind(courses, density)(unfitted)[3], estimates.rows)
    daily = {**series, **{name: path[some] for name, path in paths.items() if name != LUCK}}
    method, substeps = density.epidemic.steps
    steps = Message("{name}, {substeps} a day").format(name=method.__name__, substeps=substeps)
    steps = Message("one a day") if joint.model.discrete else steps
    summary = {
        "kind": "fit",
        "stochastic": joint.stochastic
        or (conventions.takes_chance(joint.model) and conventions.CHANCE in joint.processes),
        "parameters": rows,
        "divergences": run.convergence.divergences,
        "warnings": [
            *checks.convergence_warnings(run),
            *(correction.warnings if correction else []),
            *misfits,
            *estimates.warnings,
            *(entry for stream in joint.streams.values() for entry in stream.warnings),
        ],
        "method": run.settings.method,
        "seed": run.settings.seed,
        "model": {
            "name": name_of(type(density.epidemic.model)),
            "fixed": fixed_values(density.epidemic.model, set(run.values) - set(density.held)),
            **({"strata": dict(axes_of(joint.model))} if axes_of(joint.model) else {}),
            **_signed(joint, run, compiler),
        },
        "priors": {each.name: each.text for each in run.target.parameters if each.law is not None},
        "held": density.held,
        "data": _data(joint),
        "streams": {
            name: {"table": "counts" if name == main else name, **s.about} for name, s in joint.streams.items()
        },
        "varying": joint.describe_processes(),
        **with_messages(absent=estimates.absent),
        "settings": {**asdict(run.settings), **keywords, **with_messages(steps=steps)},
        "checks": {**by_stream.pop(main or "", {}), **by_stream, **run.checks(), "ridge_correlation": estimates.ridge},
        "turn": {name: quantiles(values) for name, values in fall.items()},
    }
    if correction is not None:
        summary["particle_filter"] = correction.checks
    first = {"counts": tables.pop(main)} if main else {}
    tables = {"parameters": parameter_table(rows), **first, "daily": _daily_table(joint, daily), **tables}

    def by_chain(values: Mapping[str, np.ndarray] | Values) -> Values:
        return jax.tree.map(lambda value: value.reshape(shape[0], -1, *value.shape[1:]), dict(values))

    axes = groups.stream_axes(joint)
    found = {
        "posterior": groups.parameters(joint, values),
        "prior": groups.parameters(joint, {name: value[None] for name, value in prior.items()}),
        "observed_data": groups.observed_data(joint),
        "posterior_predictive": groups.dataset(by_chain(predicted), axes),
        "prior_predictive": groups.dataset({name: value[None] for name, value in expected.items()}, axes),
        "log_likelihood": groups.log_likelihood(joint, by_chain({n: each.log_likelihood for n, each in after.items()})),
        "constant_data": groups.constant_data(joint),
        "signals": groups.daily(joint, by_chain({**signals, "r_t": series["r_t"]}), kept),
        **({"paths": groups.daily(joint, by_chain(paths))} if paths else {}),
        **groups.of_sampler(run),
    }
    return Result(summary, tables, found)


def as_fitted(joint: CompartmentalJoint, run: Run[Posterior]) -> CompartmentalJoint:
    """The joint model on the steps that the run took, with the first draw in place of its model's placeholders."""
    density = density_of(run)
    first = with_fitted(density.epidemic.model, {name: draws[0, 0] for name, draws in run.values.items()})
    return replace(joint, density=replace(density, epidemic=replace(density.epidemic, model=first)))


def fixed_values(model: Model, varies: set[str]) -> Json:
    """The model's parameters that are the same in every draw. A network is given by its weights."""
    fixed = {name: value for name, value in values_of(model).items() if name not in varies}
    return {name: ravel_pytree(value)[0] if isinstance(value, eqx.Module) else value for name, value in fixed.items()}


def _signed(joint: CompartmentalJoint, run: Run[Posterior], compiler: Compiler) -> Json:
    """For a user's own model, a numerical signature of its code at the first draw, to detect a later change."""
    model = as_fitted(joint, run).density.epidemic.model
    return {} if type(model) in CATALOGUE.values() else {"signature": compiler.bind(signature, model)()}


def _data(joint: CompartmentalJoint) -> Json:
    """The description of the first stream's counts; or only the window, if that stream is of surveys."""
    blank = dict.fromkeys(("region", "column", "total", "missing", "interval_days", "source", "sha256"))
    window = {"first": joint.timeline.first, "last": joint.timeline.last, "simulated": False, "reading": []}
    simulated = any(stream.counts.simulated for stream in joint.streams.values() if stream.counts is not None)
    own = joint.streams[joint.first].about.get("data", blank | window)
    population = own.get("population") or (joint.population if joint.model.has_population else None)
    return own | {"population": population, "simulated": simulated}


def _counts_table(stream: Observed, smooth: np.ndarray, after: np.ndarray, before: np.ndarray) -> pd.DataFrame:
    """One row for each date, and for each class in turn."""
    columns = {
        "observed": stream.values,
        **quantiles(after, "predicted_", (5, 25, 50, 75, 95)),
        **quantiles(smooth, "mean_"),
        **quantiles(before, "prior_"),
    }
    labels = {"class": np.repeat(stream.classes, len(stream.dates))} if stream.classes else {}
    dates = np.tile(stream.dates, len(stream.classes or [None]))
    return pd.DataFrame({"date": dates, **labels, **{name: column.T.ravel() for name, column in columns.items()}})


def _survey_table(stream: Observed, implied: Implied) -> pd.DataFrame:
    columns = {"observed": stream.values, **stream.columns, **quantiles(implied.mean, "expected_")}
    return pd.DataFrame({"date": stream.dates, **columns})


def _daily_table(joint: CompartmentalJoint, series: Values) -> pd.DataFrame:
    """A path with classes has columns for each, as `z[0]_q50`."""
    days, columns = joint.timeline.days, dict[str, np.ndarray]()
    for name, draws in series.items():
        for index in np.ndindex(draws.shape[2:]):
            columns |= quantiles(draws[:, :days, *index], f"{name}{list(index) if index else ''}_")
    return pd.DataFrame({"date": joint.timeline.dates[:days], **columns})
