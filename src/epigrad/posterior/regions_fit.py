"""The fit of regions together."""

from collections.abc import Mapping
from dataclasses import replace

from epigrad.data import Counts
from epigrad.errors import InputError, option
from epigrad.generative.regions.counts import RegionalCounts
from epigrad.generative.regions.declare import declare
from epigrad.generative.regions.posterior import RegionalPosterior
from epigrad.generative.regions.start import find_start
from epigrad.generative.regions.transition import GRIDS
from epigrad.infer.run import sample
from epigrad.posterior.call import Call
from epigrad.posterior.result import PooledFit
from epigrad.posterior.sampling import PRIOR_DRAWS, Clock
from epigrad.posterior.summary.of_regions import summarise
from epigrad.progress import Progress
from epigrad.results import to_json

#: Each chain's draws in the first attempt. A gradient is slow here, and a retry adds more where they are needed.
_DRAWS = 500


def fit_together(
    call: Call,
    regions: Mapping[str, Counts],
    regional: Mapping[str, Mapping[str, object]],
    together: bool | str,
    progress: Progress,
) -> PooledFit:
    """`regional` holds each region's own keywords."""
    if call.sampling.method == "prior":
        raise InputError(f"{option('method', 'prior')} shows the priors of one region. Look at one of them alone.")
    call = replace(call, further={"regional": regional, "together": together})
    settings = replace(call.sampling.settled(hard=False), draws=call.sampling.draws or _DRAWS)
    with Clock() as clock:
        compiler = clock.compiler
        settled = call.keywords.settled(call.model, next(iter(regions.values())))
        given = replace(call.keywords, priors=settled.priors)
        declared = declare(call.model, RegionalCounts.of(regions), given, regional, compiler, together == "exact")
        settled.require_generation_time()
        density = declared.joint.density
        prior = density.sample_prior(settings.rng("prior"), PRIOR_DRAWS)
        run = sample(
            lambda grid: find_start(RegionalPosterior(density.on_grid(grid)), prior, compiler),
            len(GRIDS) - 1,
            settings,
            compiler,
            progress,
        )
        sampling = clock.working()
        keywords = {"surveys": len(declared.surveys), "survey_margin": call.keywords.survey_margin}
        keywords["generation_time"] = settled.describe()["generation_time"]
        result = summarise(declared, run, prior, keywords, compiler)
    joint = replace(declared.joint, density=run.target.density)
    return PooledFit(to_json(result.summary | clock.seconds(sampling)), result.tables, result.groups, joint, call=call)
