"""Many regions in one hierarchical fit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from epigrad._xla.compile import Compiler
from epigrad.core.parameters import Declaration
from epigrad.core.priors import Prior, parse_prior
from epigrad.errors import InputError, SolveError, option, unknown_name
from epigrad.generative import series
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.epidemic import GRIDS
from epigrad.generative.keywords import Keywords, joint_of
from epigrad.generative.pooled import SPREAD, Hierarchy, PooledJoint, PooledPosterior
from epigrad.generative.varying import listed
from epigrad.infer.modes import climb, energy
from epigrad.infer.parameter import Parameter, Values
from epigrad.infer.run import Run, convergence_of, sample
from epigrad.infer.settings import Sampling
from epigrad.infer.start import Start
from epigrad.posterior.call import Call
from epigrad.posterior.result import PooledFit
from epigrad.posterior.sampling import Clock, Search
from epigrad.posterior.summary import checks
from epigrad.posterior.summary.groups import dataset, of_sampler
from epigrad.posterior.summary.intervals import parameter_table
from epigrad.posterior.summary.of_fit import as_fitted, summarise
from epigrad.progress import Progress
from epigrad.results import Json, Result, quantiles, to_json

#: The keywords that hold data, and so may differ between regions.
REGIONAL = ("covariates", "deaths", "surveys", "doses", "doses_population", "variants", "streams", "varying")
#: Regions are expected to differ by about this share of the prior's own spread.
_USUAL_SPREAD = 0.25


def fit_pooled(
    call: Call, regions: list[series.Read], regional: Mapping[str, Mapping[str, object]], progress: Progress
) -> PooledFit:
    """The hierarchical fit of several regions. `regional` holds each one's own keywords."""
    names, common = region_names(regions, regional), call.keywords
    if common.deaths is not None or common.surveys or common.streams:
        raise InputError(
            "Deaths, surveys and streams belong to one region each. In a pooled fit, give them in `regional`."
        )
    if call.sampling.method == "prior":
        raise InputError(f"{option('method', 'prior')} shows the priors of one region. Look at one of them alone.")
    spreads = {name: prior for name, prior in common.priors.items() if name.endswith(SPREAD)}
    priors = {name: prior for name, prior in common.priors.items() if name not in spreads}
    each = [
        _of_region(replace(common, priors=priors), regional.get(name, {})).settled(call.model, cases)
        for name, cases in zip(names, regions, strict=True)
    ]
    with Clock() as clock:
        joints = [joint_of(call.model, *region, clock.compiler) for region in zip(regions, each, strict=True)]
        if not all(each.density.nearly_counted for each in joints):
            # The regions share one program.
            joints = [replace(each, density=replace(each.density, nearly_counted=None)) for each in joints]
        run, prior = _draw(joints, spreads, call.sampling, clock.compiler, progress)
        sampling = clock.working()
        result, fitted = _summarise(
            dict(zip(names, joints, strict=True)), run, prior, each[0].describe(), clock.compiler
        )
    return PooledFit(to_json(result.summary | clock.seconds(sampling)), result.tables, result.groups, fitted, call=call)


def region_names(
    regions: list[series.Read], regional: Mapping[str, Mapping[str, object]], options: Sequence[str] = REGIONAL
) -> list[str]:
    """The regions' names, once these and the keywords in `regional` are checked."""
    names = [series.total(cases).region or "" for cases in regions]
    if len(names) < 2 or len(set(names) - {""}) < len(names):
        raise InputError("Pooling needs the Counts of at least two regions, each with a name of its own.")
    for name, own in regional.items():
        if name not in names:
            raise unknown_name("pooled region", name, names)
        if other := set(own) - set(options):
            raise unknown_name("regional option", min(other), options)
    return names


def _of_region(common: Keywords, own: Mapping[str, object]) -> Keywords:
    """The region's keywords replace the common ones, but its processes are added to those."""
    merged, varying = Keywords.among(vars(common) | dict(own)), dict(common.varying)
    for target, processes in merged.varying.items() if own.get("varying") else ():
        varying[target] = [*(listed(target, varying[target]) if target in varying else []), *listed(target, processes)]
    return replace(merged, varying=varying)


def _draw(
    joints: Sequence[CompartmentalJoint],
    spreads: Mapping[str, Prior],
    settings: Sampling,
    compiler: Compiler,
    progress: Progress,
) -> tuple[Run[PooledPosterior], list[Values]]:
    """Checked draws of the joint posterior, and each region's draws of its unpooled prior. `spreads` are priors."""
    forms = {(jax.tree.structure(each.density), *map(np.shape, jax.tree.leaves(each.density))) for each in joints}
    if len(forms) > 1:
        raise InputError("Pooled regions need windows of similar length, the same kind of counts, and the same parts.")
    searches, first = [Search(joint, settings, compiler) for joint in joints], joints[0]
    shared = {*first.density.epidemic.model.declarations(), first.streams[first.first].about["scale"]}
    centres = tuple(each for each in first.density.parameters if each.name in shared and not each.shape)
    usual = {each.name: _USUAL_SPREAD * np.nanstd(each.unconstrain(searches[0].prior[each.name])) for each in centres}
    defaults: dict[str, Prior] = {name + SPREAD: f"LogNormal(log({spread:.2g}), 0.5)" for name, spread in usual.items()}
    if unused := set(spreads) - set(defaults):
        raise InputError(f"{min(unused)} is not the spread of a pooled parameter. Those are {', '.join(defaults)}.")
    priors = defaults | dict(spreads)
    widths = tuple(Parameter.of(name, parse_prior(name, prior), Declaration(low=0)) for name, prior in priors.items())

    def prepare(grid: int) -> Start[PooledPosterior]:
        alone = [search.near_prior(grid) for search in searches]
        pooled = PooledPosterior(
            Hierarchy(centres, widths), jax.tree.map(lambda *leaves: np.stack(leaves), *(each.target for each in alone))
        )
        start = np.concatenate([np.zeros(2 * len(centres)), *(each.modes[0].centre for each in alone)])
        scale = block_diag(0.1 * np.eye(2 * len(centres)), *(each.modes[0].scale for each in alone))
        mode = climb(compiler.bind(energy, pooled), start, scale)
        if mode is None:
            raise SolveError(
                "The pooled model could not be solved where the regions fit alone. Check the spreads' priors."
            )
        return Start(pooled, [mode])

    run = sample(prepare, len(GRIDS), settings.settled(hard=True), compiler, progress)
    return run, [search.prior for search in searches]


def _summarise(
    joints: Mapping[str, CompartmentalJoint],
    run: Run[PooledPosterior],
    priors: list[Values],
    keywords: Json,
    compiler: Compiler,
) -> tuple[Result, PooledJoint]:
    """The common values, and each region checked as a fit of its own is."""
    pooled, fits, fitted = run.target, {}, {}
    for place, ((region, joint), prior) in enumerate(zip(joints.items(), priors, strict=True)):
        values = {name: draws[:, :, place] for name, draws in run.values.items() if name not in pooled.hierarchy.common}
        target = jax.tree.map(lambda leaf, place=place: leaf[place], pooled.regions)
        convergence = convergence_of(target, values, run.statistics)
        alone: Any = replace(run, target=target, values=values, convergence=convergence)
        fit = summarise(joint, alone, prior, keywords, compiler)
        fitted[region] = as_fitted(joint, alone)
        # Paths are large, and are needed only to stand in for the code of a user's process.
        kept = ("posterior", "observed_data", *["paths"] * joint.has_own_process)
        fits[region] = replace(fit, groups={name: fit.groups[name] for name in kept})

    def decided(name: str) -> bool:
        return (
            np.mean([fit.summary["parameters"][name.rpartition("_")[0]]["identified"] for fit in fits.values()]) > 0.5
        )

    diagnostics = run.convergence
    common = {
        name: {
            **quantiles(run.values[name].ravel()),
            "ess_bulk": diagnostics.ess.get(name),
            "r_hat": diagnostics.r_hat.get(name),
            "identified": decided(name),
        }
        for name in pooled.hierarchy.common
    }
    notes = checks.in_regions({region: fit.summary["warnings"] for region, fit in fits.items()})
    example = next(iter(fits.values())).summary
    summary = {
        "kind": "pooled",
        "parameters": common,
        "divergences": diagnostics.divergences,
        "warnings": [*checks.convergence_warnings(run), *notes],
        "regions": {
            region: {key: fit.summary[key] for key in ("parameters", "turn", "data", "streams", "warnings")}
            for region, fit in fits.items()
        },
        **{key: example[key] for key in ("method", "seed", "model", "held")},
        "simulated": any(fit.summary["data"]["simulated"] for fit in fits.values()),
        "priors": {name: each.text for name, each in pooled.hierarchy.common.items()},
        "settings": example["settings"] | asdict(run.settings),
        "checks": run.checks(),
    }
    tables = {"parameters": parameter_table(common)}
    for name, source in {"regions": "parameters", "counts": "counts", "daily": "daily"}.items():
        stacked = pd.concat({region: fit.tables[source] for region, fit in fits.items()}, names=["region", None])
        tables[name] = stacked.reset_index(level="region").reset_index(drop=True)
    groups = {
        name: xr.concat(
            [fit.groups[name] for fit in fits.values()], pd.Index(list(fits), name="region", dtype=object), join="outer"
        )
        for name in kept
    }
    groups |= {name: groups[name].transpose("chain", "draw", ...) for name in groups.keys() & {"paths"}}
    groups["posterior"] = (
        groups["posterior"]
        .merge(dataset({name: run.values[name] for name in common}, {}))
        .transpose("chain", "draw", ...)
    )
    groups |= of_sampler(run, pooled.hierarchy.common)
    return Result(summary, tables, groups), PooledJoint(fitted, pooled.hierarchy)
