"""The verb `compare`: do the counts need heterogeneity, changing behaviour, both or neither?"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from epigrad._xla.compile import BATCH, Compiler, in_batches
from epigrad.core.model import Model
from epigrad.core.priors import Prior
from epigrad.data import Survey
from epigrad.data.counts import Day
from epigrad.errors import InputError, option
from epigrad.generative import series
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.delays import Delay
from epigrad.generative.epidemic import GRIDS
from epigrad.generative.keywords import Keywords, joint_of
from epigrad.generative.observation import Source
from epigrad.generative.processes import Process
from epigrad.generative.streams import Data, Noise
from epigrad.generative.vaccination import Doses
from epigrad.generative.variants import Variants
from epigrad.infer.posterior import Posterior
from epigrad.infer.run import Run, sample
from epigrad.infer.settings import Sampling, Settled
from epigrad.messages import Message, joined
from epigrad.models.conventions import HETEROGENEITY
from epigrad.posterior.call import MODEL, SAMPLER, Call
from epigrad.posterior.ranking import MAX_PARETO_K, pareto_k, rank, rank_fits
from epigrad.posterior.sampling import Clock, Search, density_of
from epigrad.posterior.summary.paths import implications
from epigrad.progress import Progress, quiet
from epigrad.results import Json, Result, to_json, warning
from epigrad.verbs import verb

_HETEROGENEOUS = Message("heterogeneous")
#: Each candidate's name, whether it is heterogeneous, and whether it has drift.
CANDIDATES = {
    Message("homogeneous"): (False, False),
    _HETEROGENEOUS: (True, False),
    Message("homogeneous + drift"): (False, True),
    Message("heterogeneous + drift"): (True, True),
}
_RUN_IN_DAYS = 28
#: A cv2 of about 1e-9 is as good as 0, and keeps the coordinates and the compiled programs of the other candidates.
_NO_HETEROGENEITY = "LogNormal(-20, 1)"
_MIN_WEIGHT_ESS = 25
#: A predictive score needs fewer good draws than a 90% interval does, so a refit has looser limits than a fit.
_REFIT_R_HAT, _REFIT_DIVERGENT = 1.1, 0.02


@verb(MODEL, SAMPLER)
def compare(
    model: Model | type[Model] | Sequence[Result] | Mapping[str, Result],
    cases: Data | None = None,
    *,
    population: float | None = None,
    priors: Mapping[str, Prior] | None = None,
    generation_time: float | Sequence[float] | None = None,
    full: bool | None = None,
    streams: Mapping[str, Source] | None = None,
    varying: Mapping[str, Process | Sequence[Process]] | None = None,
    observe: str | None = None,
    likelihood: Noise | None = None,
    by: str | None = None,
    start: Day | None = None,
    drift: bool | None = None,
    drift_days: int | None = None,
    fatality_drift: bool | None = None,
    changes: Sequence[Day] | None = None,
    covariates: Mapping[str, pd.Series] | None = None,
    delay: Delay | Sequence[Prior] | Literal[0] | None = None,
    holidays: bool | None = None,
    deaths: Data | None = None,
    death_delay: Delay | Sequence[Prior] | None = None,
    surveys: Sequence[Survey] | None = None,
    survey_margin: float | None = None,
    survey_rise: bool = False,
    doses: Doses | None = None,
    doses_population: float | None = None,
    variants: Variants | None = None,
    method: Literal["auto", "nuts", "laplace", "prior"] = "auto",
    seed: int = 0,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    retries: int | None = None,
    cores: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Rank a model with and without heterogeneity (cv2 = 0), each with and without drift; or rank finished fits.

    The four candidates are scored by leave-future-out cross-validation: after the first four weeks, each count is
    predicted from all that came before it (Bürkner, Gabry and Vehtari 2020). Any survey informs every prediction.
    Finished fits are not refitted, so they are scored by leave-one-out cross-validation instead.

    Args:
        model: A model with a parameter `cv2`. Or fits of the same data, as a list or by name, with no other argument.
        cases: `Counts` or pandas; or a mapping from each class to its counts.
    """
    arguments, progress = dict(locals()), progress or quiet
    if isinstance(model, Mapping | Sequence):
        if cases is not None or vars(Keywords.among(arguments)) != vars(Keywords()):
            raise InputError("Finished fits are ranked as they are. Leave out the cases and the model's options.")
        return rank_fits(model)
    call = Call.of("compare", arguments)
    counts, settings, keywords = (
        series.total(series.as_meant(call.one_region())),
        call.sampling,
        call.keywords.plain_unless_asked().settled(model, call.one_region()),
    )
    if HETEROGENEITY not in model.declarations():
        raise InputError("compare needs a model with heterogeneity, a parameter named cv2, such as network.")
    if keywords.has_own_walk:
        raise InputError(
            f"compare adds and removes the walk in transmission itself. Leave yours out, and give "
            f"{option('drift_days')}."
        )
    if settings.method not in ("auto", "nuts"):
        raise InputError(
            f"compare needs NUTS: any other method is too rough for its scores. Leave {option('method')} out."
        )
    run_in = np.searchsorted(counts.series.index, counts.starts[0] + pd.Timedelta(days=_RUN_IN_DAYS))
    first = max(int(run_in), series.MIN_COUNTS)
    scored = (np.arange(len(counts)) >= first) & counts.series.notna().to_numpy()
    if scored.sum() < 5:
        raise InputError(f"compare needs at least 5 counts after the first {_RUN_IN_DAYS} days. Widen the window.")
    pointwise, refits, doubtful = {}, {}, []
    with Clock() as clock:
        joints = {
            name: joint_of(model, call.one_region(), _candidate(keywords, *features), clock.compiler)
            for name, features in CANDIDATES.items()
        }
        density = joints[_HETEROGENEOUS].density
        if HETEROGENEITY not in density.names and not np.any(getattr(density.epidemic.model, HETEROGENEITY)):
            raise InputError("cv2 is held at 0, so there is no heterogeneity to compare. Give it a prior.")
        for name, joint in joints.items():

            def tick(done: int, name: str = name) -> None:
                progress(f"Scoring {name}", done - first, len(counts) - first)

            scores, runs = leave_future_out(joint, first, settings, clock.compiler, tick)
            pointwise[str(name)], refits[str(name)] = scores[scored], len(runs)
            doubtful += [] if all(map(_usable, runs)) else [name]

    ranking = rank(pointwise)
    ranking["refits"] = ranking["model"].map(refits)
    rejected = set(ranking["model"][ranking["rejected"]])
    verdict = {question: _answer(rejected, place) for place, question in enumerate(("heterogeneity", "drift"))}
    found = counts.warnings
    if doubtful:
        message = Message(
            "Do not use this ranking: fits of {doubtful} did not converge. Raise {draws_option} and {warmup_option}."
        ).format(
            doubtful=joined(doubtful, Message("joined|{a}, {b}")),
            draws_option=option("draws"),
            warmup_option=option("warmup"),
        )
        found.append(warning("not_converged", message))
    if verdict["heterogeneity"] == "undecided":
        found.append(_cannot_choose(bool(keywords.surveys)))
    summary = {
        "kind": "comparison",
        "models": ranking.to_dict("records"),
        "best": ranking["model"][0],
        "verdict": verdict,
        "warnings": found,
        "seed": settings.seed,
        "data": counts.describe(),
        "settings": keywords.describe(),
        **clock.seconds(),
    }
    tables = {"ranking": ranking, "pointwise": pd.DataFrame({"date": counts.series.index[scored], **pointwise})}
    return Result(to_json(summary), tables, call=call)


def _cannot_choose(surveyed: bool) -> Json:
    finding = Message("The data cannot tell whether heterogeneity is needed.")
    surveys = option("surveys", flag="--survey")
    remedy = Message("An antibody survey ({surveys}) would help.").format(surveys=surveys)
    if surveyed:
        remedy = Message("Behaviour can explain the turn as well.")
    return warning("cannot_choose", joined([finding, remedy]))


def _candidate(keywords: Keywords, heterogeneous: bool, drift: bool) -> Keywords:
    priors = {name: prior for name, prior in keywords.priors.items() if drift or name != "drift_scale"}
    return replace(
        keywords, drift=drift, priors=priors if heterogeneous else priors | {HETEROGENEITY: _NO_HETEROGENEITY}
    )


def _answer(rejected: set[str], place: int) -> str:
    """Something is needed only if every candidate without it is rejected."""
    for has_it, answer in ((False, "needed"), (True, "rejected")):
        if all(name in rejected for name, features in CANDIDATES.items() if features[place] == has_it):
            return answer
    return "undecided"


def leave_future_out(
    joint: CompartmentalJoint, first: int, settings: Sampling, compiler: Compiler, tick: Callable[[int], None]
) -> tuple[np.ndarray, list[Run[Posterior]]]:
    """The log predictive probability of each count from the `first` on, given earlier data; and the fits made.

    To avoid a fit for every day, one fit's draws are importance-weighted by the likelihood of each later day's data.
    The model is refitted once those weights become too uneven.
    """
    dates = joint.streams[joint.first].dates
    scores, runs, seen = np.full(len(dates), np.nan), [], first
    while seen < len(dates):
        tick(seen)
        runs.append(_refit(joint.until(dates[seen - 1]), settings, compiler))
        whole = joint.density.on_grid(density_of(runs[-1]).epidemic.grid)
        implied = in_batches(compiler.bind(implications, whole), runs[-1].thinned(2 * BATCH))[0]
        counts, news = arrivals(joint, {name: each.log_likelihood for name, each in implied.items()})
        log_weights = np.zeros(len(counts))
        while seen < len(dates) and _reliable(log_weights):
            scores[seen] = logsumexp(log_weights + counts[:, seen]) - logsumexp(log_weights)
            log_weights, seen = log_weights + news[:, seen], seen + 1
    tick(seen)
    return scores, runs


def arrivals(joint: CompartmentalJoint, terms: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Two log likelihoods, by draw and date of the first stream.

    The first is that of the first stream's count. The second is that of every stream's counts since the previous date.
    """
    dates, arrived = joint.streams[joint.first].dates, {}
    for name, stream in joint.streams.items():
        if stream.counts is not None:
            own = np.nan_to_num(terms[name][:, stream.rows], nan=-1e6)
            when = dates.searchsorted(stream.dates)[:, None] == np.arange(len(dates))
            arrived[name] = own.reshape(*own.shape[:2], -1).sum(axis=2) @ when
    return arrived[joint.first], np.sum(list(arrived.values()), axis=0)


def _reliable(log_weights: np.ndarray) -> bool:
    ess = np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights))
    return bool(ess >= _MIN_WEIGHT_ESS and (ess > len(log_weights) / 4 or pareto_k(log_weights) <= MAX_PARETO_K))


def _refit(joint: CompartmentalJoint, settings: Sampling, compiler: Compiler) -> Run[Posterior]:
    search = Search(joint, settings, compiler)

    def attempt(settings: Settled) -> Run[Posterior]:
        return sample(search, len(GRIDS), settings, compiler, quiet)

    short = replace(settings, warmup=settings.warmup or 60, draws=settings.draws or 250, retries=0)
    run = attempt(short.settled(hard=False))
    return run if _usable(run) else attempt(replace(settings, retries=2).settled(hard=True))


def _usable(run: Run[Posterior]) -> bool:
    mixed = run.convergence.max_r_hat <= _REFIT_R_HAT and run.convergence.divergent_share <= _REFIT_DIVERGENT
    return run.solved and mixed
