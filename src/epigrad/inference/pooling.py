"""Many regions in one hierarchical fit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from epigrad.core.compile import Compiler
from epigrad.core.parameters import Declaration
from epigrad.errors import InputError, SolveError
from epigrad.inference import checks
from epigrad.inference.convergence import assess
from epigrad.inference.design import Design, on_grid
from epigrad.inference.epidemic import Values
from epigrad.inference.geometry import Geometry, draw_prior, survey
from epigrad.inference.groups import dataset
from epigrad.inference.modes import climb, energy
from epigrad.inference.posterior import Posterior
from epigrad.inference.priors import Unknown, parse_prior
from epigrad.inference.sampling import Run, Sampling, sample
from epigrad.inference.summary import parameter_table, quantiles, summarise
from epigrad.progress import Progress
from epigrad.results import warning

SPREAD = "_spread"
#: Regions are expected to differ by about this share of the prior's own spread.
_USUAL_SPREAD = 0.25


class Pooled(eqx.Module):
    """Regions whose model parameters and reporting are normal, on their unbounded scales, about common centres.

    A centre has the parameter's prior. The vector holds the centres, the spreads, and then each region's vector.
    """

    centres: tuple[Unknown, ...]
    spreads: tuple[Unknown, ...]
    #: Every leaf has the regions on its first axis.
    regions: Posterior

    @property
    def common(self) -> dict[str, Unknown]:
        return {f"{unknown.name}_centre": unknown for unknown in self.centres} | {u.name: u for u in self.spreads}

    @property
    def names(self) -> list[str]:
        return self.regions.names

    def constrain(self, free: Any) -> tuple[Values, Any]:
        """The common values, each region's with the regions on the first axis, and the log Jacobian."""
        blocks = free[len(self.common) :].reshape(len(self.regions.epidemic.days), -1)
        values, log_jacobians = jax.vmap(Posterior.constrain)(self.regions, blocks)
        log_jacobian = log_jacobians.sum()
        for place, (name, unknown) in enumerate(self.common.items()):
            values[name], term = unknown.constrain(free[place])
            log_jacobian += term
        return values, log_jacobian

    def log_density(self, free: Any) -> Any:
        values, total = self.constrain(free)
        priors = self._each(Posterior.log_priors, values)
        for unknown in self.centres:
            own = unknown.unconstrain(values[unknown.name])
            centre, spread = unknown.unconstrain(values[f"{unknown.name}_centre"]), values[unknown.name + SPREAD]
            priors[unknown.name] = jax.scipy.stats.norm.logpdf(own, centre, spread).sum() - unknown.constrain(own)[1]
        total += self.log_top_prior(values) + sum(term.sum() for term in priors.values())
        return total + self._each(Posterior.log_likelihood, values).sum()

    def log_top_prior(self, values: Values) -> Any:
        return sum(unknown.prior.log_prob(values[name]) for name, unknown in self.common.items())

    def derived(self, values: Values) -> Values:
        return self._each(Posterior.derived, values)

    def solver_error(self, values: Values) -> Any:
        return jnp.abs(self._each(Posterior.solver_error, values)).max()

    def _each(self, method: Any, values: Values) -> Any:
        return jax.vmap(method)(
            self.regions, {name: value for name, value in values.items() if name not in self.common}
        )


def draw_pooled(
    designs: Sequence[Design], spreads: Mapping[str, Any], settings: Sampling, programs: Compiler, progress: Progress
) -> tuple[Run, list[Values]]:
    """Checked draws of the joint posterior, and each region's draws of its unpooled prior. `spreads` are priors."""
    if (
        len({jax.tree.structure(made.posterior) for made in designs}) > 1
        or len({len(made.dates) for made in designs}) > 1
    ):
        raise InputError("Pooled regions need windows of similar length, the same kind of counts, and the same parts.")
    priors, starts = zip(*(draw_prior(made.posterior, settings, programs) for made in designs), strict=True)
    first = designs[0].posterior
    shared = {*first.epidemic.model.declarations(), "reporting"}
    centres = tuple(unknown for unknown in first.unknowns if unknown.name in shared and not unknown.shape)
    defaults = {
        unknown.name
        + SPREAD: f"LogNormal(log({_USUAL_SPREAD * np.nanstd(unknown.unconstrain(priors[0][unknown.name])):.2g}), 0.5)"
        for unknown in centres
    }
    if unused := set(spreads) - set(defaults):
        raise InputError(f"{min(unused)} is not the spread of a pooled parameter. Those are {', '.join(defaults)}.")
    widths = tuple(
        Unknown.of(name, parse_prior(name, text), Declaration(low=0))
        for name, text in (defaults | dict(spreads)).items()
    )

    def prepare(grid: int) -> Geometry:
        alone = [
            survey(on_grid(made.posterior, grid), programs, start) for made, start in zip(designs, starts, strict=True)
        ]
        pooled = Pooled(
            centres, widths, jax.tree.map(lambda *leaves: np.stack(leaves), *(each.density for each in alone))
        )
        start = np.concatenate([np.zeros(2 * len(centres)), *(each.modes[0].centre for each in alone)])
        scale = block_diag(0.1 * np.eye(2 * len(centres)), *(each.modes[0].scale for each in alone))
        mode = climb(programs.bind(energy, pooled), start, scale)
        if mode is None:
            raise SolveError(
                "The pooled model could not be solved where the regions fit alone. Check the spreads' priors."
            )
        return Geometry(pooled, [mode])

    return sample(prepare, settings.settled(hard=True), programs, progress), list(priors)


def summarise_pooled(designs: Sequence[Design], run: Run, priors: list[Values], programs: Compiler) -> tuple[Any, ...]:
    """The summary, tables and groups: the common values, and each region checked as a fit of its own is."""
    pooled, regions = run.density, [made.counts.region or "" for made in designs]
    fits = {}
    for place, (region, made, prior) in enumerate(zip(regions, designs, priors, strict=True)):
        values = {name: draws[:, :, place] for name, draws in run.values.items() if name not in pooled.common}
        density = jax.tree.map(lambda leaf, place=place: leaf[place], pooled.regions)
        alone = replace(
            run, density=density, values=values, convergence=assess(values, run.statistics.get("diverging"))
        )
        fits[region] = summarise(made, alone, prior, programs)

    def decided(name: str) -> bool:
        return np.mean([fit[0]["parameters"][name.rpartition("_")[0]]["identified"] for fit in fits.values()]) > 0.5

    diagnostics = run.convergence
    common = {
        name: {
            **quantiles(run.values[name].ravel()),
            "ess_bulk": diagnostics.ess.get(name),
            "r_hat": diagnostics.r_hat.get(name),
            "identified": decided(name),
        }
        for name in pooled.common
    }
    by_code: dict[str, dict[str, str]] = {}
    for region, fit in fits.items():
        for entry in fit[0]["warnings"]:
            if entry["code"] not in ("not_converged", "approximate"):
                by_code.setdefault(entry["code"], {})[region] = entry["message"]
    notes = [
        warning(
            code,
            f"In {len(found)} of {len(fits)} regions. {next(iter(found))}, for one: {next(iter(found.values()))}",
            regions=list(found),
        )
        for code, found in by_code.items()
    ]
    example = next(iter(fits.values()))[0]
    summary = {
        "kind": "pooled",
        "parameters": common,
        "divergences": diagnostics.divergences,
        "warnings": [*checks.convergence_warnings(run), *notes],
        "regions": {
            region: {key: fit[0][key] for key in ("parameters", "turn", "data", "warnings")}
            for region, fit in fits.items()
        },
        **{key: example[key] for key in ("method", "seed", "model", "held")},
        "simulated": any(made.counts.simulated for made in designs),
        "priors": {name: unknown.text for name, unknown in pooled.common.items()},
        "settings": example["settings"] | asdict(run.settings),
        "checks": run.checks(),
    }
    tables = {"parameters": parameter_table(common)}
    for name, source in {"regions": "parameters", "counts": "counts", "daily": "daily"}.items():
        stacked = pd.concat({region: fit[1][source] for region, fit in fits.items()}, names=["region", None])
        tables[name] = stacked.reset_index(level="region").reset_index(drop=True)
    groups = {
        name: xr.concat(
            [fit[2][name] for fit in fits.values()], pd.Index(regions, name="region", dtype=object), join="outer"
        )
        for name in ("posterior", "observed_data")
    }
    groups["posterior"] = (
        groups["posterior"].merge(dataset({name: run.values[name] for name in common})).transpose("chain", "draw", ...)
    )
    return summary, tables, groups | ({"sample_stats": dataset(run.statistics)} if run.statistics else {})
