"""Each quantity's interval, and whether the data or the prior decided it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from epigrad._xla.compile import BATCH, Compiler, in_parallel
from epigrad.analysis.quantities import absence
from epigrad.core.arrays import Number
from epigrad.core.inputs import stem
from epigrad.core.model import Model
from epigrad.core.priors import NamedFamily
from epigrad.core.signals import measurable
from epigrad.core.transformations.stratified import labelled
from epigrad.errors import option
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.density import CURVE
from epigrad.generative.epidemic import with_fitted
from epigrad.infer.convergence import scalars
from epigrad.infer.parameter import Parameter, Values
from epigrad.infer.posterior import Posterior, Target
from epigrad.infer.run import Run
from epigrad.messages import CLAUSES, COMMAS, Message, joined, verbatim
from epigrad.models import conventions
from epigrad.posterior.sampling import density_of
from epigrad.posterior.summary.paths import cheap_outcomes, waves
from epigrad.posterior.summary.sensitivity import SENSITIVE, sensitivity
from epigrad.results import Json, quantiles, warning

#: Limits on the width of the posterior's 90% interval over the prior's. Below the first the data decide a quantity, and
#: above the second they do not. Between the two, its sensitivity to the prior settles it.
_NARROW, _WIDE = 1 / 3, 0.7
_RIDGE_CORRELATION = 0.9
#: A posterior median conflicts with its prior if less than this share of the prior lies beyond it (3.5 sd for a
#: normal).
_CONFLICT = 2e-4
#: Below this, heterogeneity hardly moves the threshold and the final size.
_SLIGHT_CV2 = 0.1
_TOO_SLOW = Message("It is slow to compute for a model of this size. eg.outcomes(fit.draws(200)) gives it.")
_BELOW, _ABOVE = Message("below"), Message("above")


@dataclass(frozen=True)
class Estimates:
    """A summary's `parameters`, the correlation along the ridge, why any quantity is absent, and the warnings."""

    rows: dict[str, Json]
    ridge: float
    absent: dict[str, Message]
    warnings: list[Json]


def estimate(
    joint: CompartmentalJoint,
    run: Run[Posterior],
    prior: Values,
    log_likelihood: np.ndarray,
    told: set[str],
    compiler: Compiler,
) -> Estimates:
    """Each quantity's interval and diagnostics, with the warnings about them.

    `log_likelihood` has a value for every draw. `told` names the parameters whose conflict with their prior another
    warning already reports.
    """
    rows, informed = _rows(run, prior, log_likelihood, compiler), run.settings.method != "prior"
    by_name = {parameter.name: parameter for parameter in joint.density.parameters}
    first = with_fitted(joint.model, {name: draws[0, 0] for name, draws in run.values.items()})
    absent = {name: _absence(first, name) for name, row in rows.items() if np.isnan(row["q50"])}
    surveyed = any(stream.about["kind"] == "survey" for stream in joint.streams.values())
    pair, ridge = run.target.reparameterisation.leading, np.nan
    if informed and len(pair) == 2 and not surveyed:
        with np.errstate(invalid="ignore", divide="ignore"):
            ridge = np.corrcoef([np.log(run.values[name]).ravel() for name in pair])[0, 1]
    minor = {name for name, each in by_name.items() if each.traits.nuisance}
    tested = [each for name, each in by_name.items() if name in joint.given or name not in minor] if informed else []
    conflicts = {name: side for each in tested for name, side in conflicts_of(each, rows, prior).items()}
    by_label = {
        f"{name}[{place}]": f"{name}[{label}]"
        for name, (_, labels) in labelled(type(joint.model)).items()
        for place, label in enumerate(labels)
    }
    rows = {by_label.get(name, name): row for name, row in rows.items()}
    conflicts, absent = ({by_label.get(name, name): why for name, why in each.items()} for each in (conflicts, absent))
    undecided = left_to_priors(rows, pair, ridge) if informed else set(rows)
    for name, row in rows.items():
        row["identified"] = name not in undecided and name not in absent

    found = [
        warning("no_such_quantity", Message("{name} has no value. {reason}").format(name=name, reason=reason))
        for name, reason in absent.items()
    ]
    absent |= {name: _TOO_SLOW for name in _to_solve(joint.model, run) if name not in rows}
    if defiant := {name: side for name, side in conflicts.items() if name not in told}:
        found.append(conflict_warning(defiant, rows))
        # A quantity derived from a parameter in conflict is as wide as its prior too, but not because the data are
        # silent.
        undecided = {name for name in undecided - set(defiant) if stem(name) in by_name}
    if informed and (names := [name for name in rows if name in undecided and stem(name) not in minor]):
        wave = joint.is_of_a_covid_wave
        found.append(identification_warning(names, pair, ridge * wave, joint.density.reporting, surveyed or not wave))
    return Estimates(rows, ridge, absent, found)


def latest_rows(latest: Values, prior: Values, rows: Mapping[str, Json]) -> dict[str, Json]:
    """R_t and the rate of growth on the last day. Only some draws have them, so they have no diagnostics."""
    found = {}
    for name in (name for name in ("r_t", "growth_rate") if name not in rows):
        draws = np.asarray(latest[name][np.isfinite(latest[name])])
        if 2 * len(draws) > len(latest[name]) and draws.any():
            ratio = width_ratio(draws, np.asarray(prior[name]))
            found[name] = quantiles(draws) | dict.fromkeys(
                ("ess_bulk", "r_hat", "prior_sensitivity", "likelihood_sensitivity")
            )
            found[name] |= {"width_ratio": ratio, "identified": bool(ratio <= _WIDE)}
    return found


def _to_solve(model: Model, run: Run[Posterior]) -> list[str]:
    """The outcomes of a wave that the model has, but not in closed form."""
    lacking = [name for name in conventions.WAVE if name not in run.values]
    return lacking if lacking and "homogeneous_threshold" in run.values and "prevalence" in measurable(model) else []


def _absence(model: Model, name: str) -> Message:
    reason = absence(model, name)
    # A user's model gives its reason in the user's own words, which stand for both languages.
    return reason if isinstance(reason, Message) else verbatim(reason)


def _rows(run: Run[Posterior], prior: Values, log_likelihood: np.ndarray, compiler: Compiler) -> dict[str, Json]:
    density, model = density_of(run), density_of(run).epidemic.model
    listed = [each.name for each in run.target.parameters if each.traits.listed]
    hidden = {*density.names, *density.held, conventions.SEED, CURVE}
    derived = [name for name in run.values if name not in hidden and name not in conventions.DERIVED]
    order = [*model.declarations(), *run.target.reparameterisation.leading, *listed]
    names = [*(name for name in dict.fromkeys(order) if name in listed), *derived]
    names += [name for name in conventions.DERIVED if name in run.values]
    flat, chosen = run.thinned(), run.spread(BATCH)
    before = dict(scalars({name: np.asarray(prior[name]) for name in names}, 1))
    samples = {name: (draws, before[name]) for name, draws in scalars({name: flat[name] for name in names}, 1)}
    # Without a closed form each of these takes a solve, so only some draws get them, and they have no diagnostics.
    if lacking := [name for name in _to_solve(model, run) if name in cheap_outcomes(model)]:
        both = {name: np.concatenate([draws, prior[name][:BATCH]]) for name, draws in run.thinned(BATCH).items()}
        # A call into compiled code cannot be interrupted, so each is short.
        batches = [{name: draws[rows] for name, draws in both.items()} for rows in np.arange(2 * BATCH).reshape(-1, 25)]
        solved = in_parallel(compiler.bind(waves, density), batches, run.settings.cores)
        found = {name: np.concatenate([each[name] for each in solved]) for name in lacking}
        samples |= {name: (each[:BATCH], each[BATCH:]) for name, each in found.items()}

    log_likelihood = np.nan_to_num(log_likelihood, nan=np.nanmin(log_likelihood))[chosen]
    rows = {name: row_of(name, *sample, run, log_likelihood) for name, sample in samples.items()}
    place = {name: number for number, name in enumerate(conventions.DERIVED)}
    return {name: rows[name] for name in sorted(rows, key=lambda name: place.get(name, -1))}


def row_of(name: str, draws: np.ndarray, prior: np.ndarray, run: Run[Target], log_likelihood: np.ndarray) -> Json:
    """One quantity's interval and diagnostics.

    `log_likelihood` is at the draws `run.spread(BATCH)`; `draws` may be all or those.
    """
    row: Json = {
        **quantiles(draws),
        "ess_bulk": run.convergence.ess.get(name),
        "r_hat": run.convergence.r_hat.get(name),
    }
    row |= dict.fromkeys(("prior_sensitivity", "likelihood_sensitivity", "width_ratio"), np.nan)
    chosen, log_prior = run.spread(BATCH), run.log_prior.ravel()
    few, log_prior = (draws[chosen], log_prior) if len(draws) == len(log_prior) else (draws, log_prior[chosen])
    if run.settings.method != "prior" and np.isfinite(draws).all() and np.ptp(few) > 0:
        row["prior_sensitivity"] = sensitivity(draws, log_prior)
        row["likelihood_sensitivity"] = sensitivity(few, log_likelihood)
        row["width_ratio"] = width_ratio(draws, prior)
    return row


def width_ratio(draws: np.ndarray, prior: np.ndarray) -> float:
    """The width of the 90% interval over the prior's, on a log or logit scale where the range calls for one."""
    prior = prior[np.isfinite(prior)]
    if not len(prior):
        return np.nan
    ends = np.array([np.quantile(values, [0.05, 0.95]) for values in (draws, prior)])
    if ends.min() > 0:
        ends = logit(ends) if max(prior.max(), draws.max()) < 1 else np.log(ends)
    widths = np.diff(ends).ravel()
    return float(widths[0] / widths[1]) if widths[1] > 0 else np.nan


def left_to_priors(rows: Mapping[str, Json], pair: tuple[str, ...], ridge: float) -> set[str]:
    """The quantities that the prior decided, and not the data.

    Those are the ones whose interval barely narrowed, that are still wide and sensitive to the prior, or that lie on a
    ridge.
    """
    names = {
        name
        for name, row in rows.items()
        if row["width_ratio"] > _WIDE or (row["width_ratio"] > _NARROW and row["prior_sensitivity"] > SENSITIVE)
    }
    if ridge > _RIDGE_CORRELATION:
        names |= set(pair)
    # Counts fix only a combination of the two, so the first is no better known than the second, however narrow its
    # interval.
    if len(pair) == 2 and pair[1] in names and rows[pair[0]]["prior_sensitivity"] > SENSITIVE:
        names.add(pair[0])
    if any(stem(name) == conventions.HETEROGENEITY and rows[name]["q95"] > _SLIGHT_CV2 for name in names):
        names |= {name for name in conventions.WAVE if name in rows and not np.isnan(rows[name]["q50"])}
    return names


def conflicts_of(parameter: Parameter, rows: Mapping[str, Json], prior: Values) -> dict[str, Message]:
    """The entries whose median lies far "below" or "above" their prior."""
    entries = dict(scalars({parameter.name: np.asarray(prior[parameter.name])}, 1))
    if not parameter.traits.listed:
        return {}
    medians = np.reshape([rows[name]["q50"] for name in entries], parameter.shape)
    if isinstance(parameter.law, NamedFamily):
        law = parameter.law
        low, high = (law.cdf(ends) for ends in (_or(parameter.low, -np.inf), _or(parameter.high, np.inf)))
        shares = np.ravel((law.cdf(medians) - low) / (high - low))
        below, above = shares < _CONFLICT, shares > 1 - _CONFLICT
    else:
        draws = np.array(list(entries.values()))
        below, above = medians.ravel() < draws.min(axis=1), medians.ravel() > draws.max(axis=1)
    return {name: _BELOW if b else _ABOVE for name, b, a in zip(entries, below, above, strict=True) if b or a}


def _or(end: Number | None, otherwise: float) -> Number:
    return otherwise if end is None else end


def conflict_warning(sides: Mapping[str, Message], rows: Mapping[str, Json]) -> Json:
    each = [
        Message("{name} comes out at {median:.3g}, far {side} its prior").format(
            name=name, median=rows[name]["q50"], side=side
        )
        for name, side in sides.items()
    ]
    conflicts, priors = joined(each, CLAUSES), option("priors", flag="--prior")
    message = Message(
        "The data and the priors disagree: {conflicts}. Such an estimate is a compromise that neither of them "
        "supports. Check the prior's units and source, widen it with {priors}, or look for what the model lacks."
    ).format(conflicts=conflicts, priors=priors)
    return warning("prior_conflict", message, quantities=list(sides))


def identification_warning(
    names: list[str], pair: tuple[str, ...], ridge: float, reporting: str | None, surveyed: bool
) -> Json:
    priors, surveys = option("priors", flag="--prior"), option("surveys", flag="--survey")
    finding = Message("estimates|The data do not decide {names}: other priors would give other values.").format(
        names=joined(names, COMMAS)
    )
    remedy = Message("Set a prior from other evidence ({priors}).").format(priors=priors)
    if reporting in names and not surveyed:
        remedy = Message(
            "Add an antibody survey ({surveys}), which pins {reporting}, or set a prior from other evidence ({priors})."
        ).format(surveys=surveys, reporting=reporting, priors=priors)
    on_ridge = [_on_a_ridge(pair, ridge, reporting)] if ridge > _RIDGE_CORRELATION else []
    return warning("not_identified", joined([finding, *on_ridge, remedy]), quantities=names)


def _on_a_ridge(pair: tuple[str, ...], ridge: float, reporting: str | None) -> Message:
    formula = f"(1 + 2 {pair[0]}) / {pair[1]}"
    known = Message("damping, which is {formula}").format(formula=formula) if pair[1] == reporting else formula
    return Message(
        "{first_pair} and {second_pair} lie on a ridge (correlation {ridge:.3f}); counts tell only of {known}."
    ).format(first_pair=pair[0], second_pair=pair[1], ridge=ridge, known=known)
