"""From draws to a finished fit: tables, checks, warnings and ArviZ's groups."""

from dataclasses import asdict, replace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epigrad.analysis.reproduction import herd_immunity_threshold
from epigrad.analysis.wave import derived_wave
from epigrad.core.compile import BATCH, Compiler
from epigrad.core.dynamics import Dynamics
from epigrad.core.module import values_of
from epigrad.core.solver import Solver
from epigrad.data import Counts
from epigrad.inference import checks
from epigrad.inference.convergence import scalars
from epigrad.inference.design import Design
from epigrad.inference.epidemic import GRIDS, Values
from epigrad.inference.groups import arviz_groups
from epigrad.inference.paths import courses, expectations, replicate
from epigrad.inference.posterior import Posterior
from epigrad.inference.sampling import Run
from epigrad.models.lookup import name_of
from epigrad.results import warning

#: These describe the noise and the bookkeeping, so nobody is warned that they follow their priors.
_NUISANCE = (
    "first_count",
    "dispersion",
    "death_dispersion",
    "drift_scale",
    "earlier_growth",
    "holiday",
    "after_holiday",
)
_DERIVED = ("damping", "cv2_over_reporting", "herd_immunity_threshold", "homogeneous_threshold", "final_size")
_WAVE = ("herd_immunity_threshold", "final_size")


def quantiles(draws: np.ndarray, prefix: str = "", levels: tuple[int, ...] = (5, 50, 95)) -> dict[str, Any]:
    """Quantiles over the first axis, named q05, q50 and so on. Draws for which a value does not exist are left out."""
    with np.errstate(invalid="ignore"):
        finite = np.isfinite(draws)
        if finite.all():
            found = np.quantile(draws, np.array(levels) / 100, axis=0)
        else:
            # A quantity that most draws lack has no interval.
            exists = finite.mean(axis=0) > 0.5
            found = np.nanquantile(np.where(exists, np.where(finite, draws, np.nan), 0), np.array(levels) / 100, axis=0)
            found = np.where(exists, found, np.nan)
    return {f"{prefix}q{level:02d}": value for level, value in zip(levels, found, strict=True)}


def summarise(design: Design, run: Run, prior: Values, programs: Compiler) -> tuple[dict[str, Any], ...]:
    """The summary, tables and groups of a fit."""
    posterior, rng = run.density, run.settings.rng("replicates")
    draws, expect = run.thinned(BATCH), programs.bind(expectations, replace(posterior, frame=None, bend=None))
    prior_draws = {name: prior[name][:BATCH] for name in draws}
    expected, expected_before = expect(draws), expect(prior_draws)
    daily, fall = programs.bind(courses, posterior)(draws)
    found = checks.convergence_warnings(run)

    tables, predictive, series_checks = {}, {}, {}
    for name, counts in design.series.items():
        rows = design.rows(counts)
        now, before = ({key: part[:, rows] for key, part in each[name].items()} for each in (expected, expected_before))
        predictive[name] = (replicate(now, rng), replicate(before, rng))
        tables[name] = _counts_table(counts, now["smooth"], *predictive[name])
        series_checks[name] = checks.predictive_checks(counts.series.to_numpy(), now["mean"], predictive[name][0])
        found += checks.misfit_warnings(name, series_checks[name], design.parts.drift)
    if "cv2" in posterior.names:
        twin = expect(draws | {"cv2": 0 * draws["cv2"]})["cases"]["smooth"][:, design.rows(design.counts)]
        tables["cases"]["homogeneous"] = quantiles(twin)["q50"]

    survey_errors = np.zeros(0)
    if posterior.surveys is not None:
        surveys = {"observed": posterior.surveys.observed, "sd": posterior.surveys.sd}
        tables["surveys"] = pd.DataFrame(
            {"date": design.survey_dates, **surveys, **quantiles(expected["surveys"], "expected_")}
        )
        survey_errors = (tables["surveys"]["expected_q50"].to_numpy() - surveys["observed"]) / surveys["sd"]
    if any(survey.rough for survey in design.parts.surveys):
        message = "A survey gave neither its size nor an interval, so it is weighed like a sample of 1,000 people."
        found.append(warning("rough_survey", f"{message} If you know its size, give it."))
    found += checks.reporting_warnings(run.values["reporting"], prior["reporting"], survey_errors)

    lacking = [name for name in _WAVE if name not in draws]
    waves = [programs.bind(_waves, posterior)(batch) for batch in (draws, prior_draws)] if lacking else []
    log_likelihood = np.sum([expected[name]["log_likelihood"].sum(axis=1) for name in design.series], axis=0)
    if posterior.surveys is not None:
        log_likelihood -= 0.5 * (((expected["surveys"] - surveys["observed"]) / surveys["sd"]) ** 2).sum(axis=1)
    parameters = _parameters(run, prior, log_likelihood, {name: (waves[0][name], waves[1][name]) for name in lacking})
    ridge = np.nan
    if posterior.surveys is None and {"cv2", "reporting"} <= set(posterior.names) and run.values["cv2"].ndim == 2:
        ridge = np.corrcoef(np.log(run.values["cv2"]).ravel(), np.log(run.values["reporting"]).ravel())[0, 1]
    undecided = checks.unidentified(parameters, ridge)
    for name, row in parameters.items():
        row["identified"] = name not in undecided
    reported = [name for name in undecided if name not in _NUISANCE]
    found += checks.identification_warnings(reported, ridge, posterior.surveys is not None)

    days, model = design.days, posterior.epidemic.model
    columns = {
        key: value for name, path in daily.items() for key, value in quantiles(path[:, :days], f"{name}_").items()
    }
    method, substeps = GRIDS[posterior.epidemic.grid]
    summary = {
        "kind": "fit",
        "parameters": parameters,
        "divergences": run.convergence.divergences,
        "warnings": [*found, *(entry for counts in design.series.values() for entry in counts.warnings)],
        "method": run.settings.method,
        "seed": run.settings.seed,
        "model": {
            "name": name_of(type(model)),
            "fixed": {name: value for name, value in values_of(model).items() if name not in design.varying},
        },
        "priors": {unknown.name: unknown.text for unknown in posterior.unknowns},
        "held": posterior.held,
        "data": design.counts.describe(),
        "settings": {
            **asdict(run.settings),
            **design.parts.describe(),
            "steps": f"{method.__name__}, {substeps} a day",
        },
        "checks": {**series_checks.pop("cases"), **series_checks, **run.checks(), "ridge_correlation": ridge},
        "turn": {name: quantiles(values) for name, values in fall.items()},
    }
    tables = {
        "parameters": parameter_table(parameters),
        "counts": tables.pop("cases"),
        "daily": pd.DataFrame({"date": design.dates[:days], **columns}),
        **tables,
    }
    return summary, tables, arviz_groups(design, run, prior, predictive)


def parameter_table(parameters: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """One row for each quantity."""
    columns = ["q05", "q50", "q95", "ess_bulk", "r_hat", "identified"]
    return pd.DataFrame.from_dict(parameters, orient="index")[columns].rename_axis("name").reset_index()


def _counts_table(counts: Counts, smooth: np.ndarray, after: np.ndarray, before: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "date": counts.series.index,
            "observed": counts.series.to_numpy(),
            **quantiles(after, "predicted_", (5, 25, 50, 75, 95)),
            **quantiles(smooth, "mean_"),
            **quantiles(before, "prior_"),
        }
    )


def _waves(posterior: Posterior, values: Values) -> dict[str, Any]:
    """The threshold and final size of a model that has no closed form for them."""
    solver = Solver(rtol=1e-6, max_steps=4096, adjoint=diffrax.ForwardMode())

    def one(values: Values) -> dict[str, Any]:
        model = posterior.epidemic.model_at(values)
        wave, _, ok = derived_wave(Dynamics.of(model), solver)
        threshold = herd_immunity_threshold(model, solver)
        return {"herd_immunity_threshold": threshold, "final_size": jnp.where(ok, wave["final_size"], jnp.nan)}

    return jax.lax.map(one, values)


def _parameters(
    run: Run, prior: Values, log_likelihood: np.ndarray, thinned: dict[str, tuple[np.ndarray, np.ndarray]]
) -> dict[str, dict[str, Any]]:
    """Each quantity's interval, diagnostics and dependence on the prior. `thinned` ones have no diagnostics."""
    own = list(run.density.epidemic.model.declarations())
    names = [name for name in dict.fromkeys([*own, "reporting", *run.density.names]) if name in run.density.names]
    names = [name for name in (*names, *_DERIVED) if name in run.values and name != "weekday"]
    before = dict(scalars({name: prior[name] for name in names}, 1))
    chosen = run.spread(BATCH)
    rows = {}
    everything = [
        (name, draws.ravel(), before[name]) for name, draws in scalars({name: run.values[name] for name in names})
    ]
    for name, draws, prior_draws in [*everything, *((name, *pair) for name, pair in thinned.items())]:
        few = draws if name in thinned else draws[chosen]
        row = {**quantiles(draws), "ess_bulk": run.convergence.ess.get(name), "r_hat": run.convergence.r_hat.get(name)}
        row |= dict.fromkeys(("prior_sensitivity", "likelihood_sensitivity", "width_ratio"), np.nan)
        if np.isfinite(draws).all() and np.ptp(few) > 0:
            log_prior = run.log_prior.ravel()[chosen if name in thinned else slice(None)]
            row["prior_sensitivity"] = checks.sensitivity(draws[None], log_prior[None])
            row["likelihood_sensitivity"] = checks.sensitivity(
                few[None], np.nan_to_num(log_likelihood, nan=np.nanmin(log_likelihood))[None]
            )
            row["width_ratio"] = checks.width_ratio(draws, prior_draws)
        rows[name] = row
    return {
        name: rows[name] for name in sorted(rows, key=lambda name: _DERIVED.index(name) if name in _DERIVED else -1)
    }
