"""Building a posterior from a model, counts and the optional parts. All input is checked here, before any tracing."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from epigrad.core.compile import Compiler
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model
from epigrad.core.module import as_arrays, build, check_single_numbers, values_of, with_values
from epigrad.core.parameters import Declaration, Unset, checked_number, is_distribution
from epigrad.core.simulate import MAX_DAYS
from epigrad.data import Counts, japan
from epigrad.errors import InputError, unknown_name
from epigrad.inference import parts as arrays
from epigrad.inference.coordinates import Ridge
from epigrad.inference.epidemic import Epidemic, seed_rate
from epigrad.inference.observation import Reports
from epigrad.inference.parts import DAY, Parts
from epigrad.inference.posterior import LEAD, Posterior
from epigrad.inference.priors import Unknown, parse_prior

MIN_DAYS, MIN_COUNTS = 14, 4
_POSITIVE = Declaration(low=0, low_included=False)
_SHARE = Declaration(low=0, high=1, low_included=False)


@dataclass(frozen=True)
class Design:
    """A posterior with what it was made from. `dates` are those of its padded daily arrays."""

    posterior: Posterior
    counts: Counts
    parts: Parts
    dates: pd.DatetimeIndex

    @property
    def days(self) -> int:
        """The length of the window."""
        return (self.counts.series.index[-1] - self.dates[0]).days + 1

    @property
    def series(self) -> dict[str, Counts]:
        """The counts behind each of the posterior's reports."""
        if self.parts.deaths is None:
            return {"cases": self.counts}
        return {"cases": self.counts, "deaths": self.parts.deaths.between(self.dates[0], self.dates[self.days - 1])}

    @property
    def varying(self) -> list[str]:
        """The parameters that differ between draws."""
        return [*self.posterior.names, *(["i0"] if self.posterior.epidemic.seeding != "none" else [])]

    @property
    def survey_dates(self) -> list[pd.Timestamp]:
        """When each survey began; for a rise, the later of the two."""
        return sorted(pd.Timestamp(survey.first) for survey in self.parts.surveys)[self.parts.survey_rise :]

    def rows(self, counts: Counts) -> np.ndarray:
        """Where each of `counts` lies in the padded arrays."""
        daily = (counts.series.index == counts.starts).all()
        return self.dates.get_indexer(counts.starts) if daily else np.arange(len(counts))


def design(model: Model | type[Model], counts: Counts, parts: Parts, programs: Compiler, horizon: int = 0) -> Design:
    """The posterior of `model` given `counts`, with room for `horizon` days after the window."""
    days = _checked_days(counts)
    dates = pd.date_range(counts.starts[0], periods=_padded(days + horizon))
    covariates = {
        f"effect_{name}": arrays.covariate_path(name, series, dates, days) for name, series in parts.covariates.items()
    }
    psi = None
    if parts.doses is not None:
        population = checked_number("doses_population", parts.doses_population or counts.population, _POSITIVE)
        psi = arrays.vaccination_rate(parts.doses, population, dates, days)
    reports = _all_reports(counts, parts, dates, days)
    model, choices = _choices(model, parts, _observation_priors(counts, parts, reports, covariates))
    if programs.bind(_slides, model)():
        raise InputError(
            f"{type(model).__name__} switches abruptly, which a fit's fixed steps cannot follow. Fit a smooth form "
            "of it, such as prevention with a cost_quadratic."
        )
    if psi is not None:
        if "psi" not in {*model.declarations(), *model.inputs}:
            raise InputError("doses need a model with a vaccination rate psi, such as network-vaccine.")
        choices.pop("psi", None)
        if "psi" in model.declarations():
            # Past the doses, as in a plan or the final size, nobody else is vaccinated.
            model = with_values(model, {"psi": np.zeros(())})

    seeding = "none"
    if "i0" in model.declarations() and "i0" not in choices:
        seeding = _seeding(model, programs)
    else:
        del choices["first_count"]
    unknowns = [Unknown.of(name, *choice) for name, choice in choices.items() if is_distribution(choice[0])]
    if not unknowns:
        raise InputError("Every parameter is held at a value, so there is nothing to fit. Give one a prior.")
    held = {name: np.float64(value) for name, (value, _) in choices.items() if not is_distribution(value)}
    rank = {name: place for place, name in enumerate(("drift_scale", *LEAD))}
    unknowns.sort(key=lambda unknown: rank.get(unknown.name, len(rank)))
    ranges = {unknown.name: (unknown.shape, unknown.low, unknown.high) for unknown in unknowns}
    ridge = None
    if ranges.get("cv2") == ((), 0, None) and ranges.get("reporting") == ((), 0, 1):
        ridge = _ridge(counts, parts)

    basis = arrays.drift_basis(len(dates), parts.drift_days) if parts.drift else None
    epidemic = Epidemic(
        model, np.float64(counts.population), np.float64(days), basis, covariates, psi, len(dates), seeding
    )
    surveys = arrays.survey_terms(parts, counts, dates, days) if parts.surveys else None
    return Design(Posterior(tuple(unknowns), held, epidemic, reports, surveys, None, ridge), counts, parts, dates)


def on_grid(posterior: Posterior, grid: int) -> Posterior:
    """The same posterior with other fixed steps."""
    return replace(posterior, epidemic=replace(posterior.epidemic, grid=grid))


def held_out(made: Design, seen: int) -> Posterior:
    """The posterior given only the first `seen` counts. A survey stays, with the later cases as cases outside."""
    last = made.counts.series.index[seen - 1]
    posterior, days, reports = made.posterior, (last - made.dates[0]).days + 1, {}
    for name, counts in made.series.items():
        weight = posterior.reports[name].weight.copy()
        weight[made.rows(counts)[counts.series.index > last]] = 0
        reports[name] = replace(posterior.reports[name], weight=weight)
    return replace(
        posterior,
        epidemic=replace(posterior.epidemic, days=np.float64(days)),
        reports=reports,
        surveys=posterior.surveys and arrays.survey_terms(made.parts, made.counts, made.dates, days),
        ridge=posterior.ridge and _ridge(made.counts.between(None, last), made.parts),
    )


def _ridge(counts: Counts, parts: Parts) -> Ridge:
    # The turn is seen over the whole wave, so the coordinates are straightest some way short of its end.
    cases = np.fmax(1, 0.75 * counts.series.mean() * len(counts))
    return Ridge.at(cases / counts.population, pinned=bool(parts.surveys))


def _padded(days: int) -> int:
    """One of a few lengths, so that windows share compiled programs. The first holds every Japanese wave."""
    length = 168
    while length < days:
        length = 14 * math.ceil(1.5 * length / 14)
    return length


def _checked_days(counts: Counts) -> int:
    series = counts.series
    days = (series.index[-1] - counts.starts[0]).days + 1
    window = f"The window from {counts.starts[0].date()} to {series.index[-1].date()}"
    if counts.population is None:
        raise InputError(
            f"The population of {counts.region or 'these counts'} is not known. Give it with --population N."
        )
    if days < MIN_DAYS or series.count() < MIN_COUNTS:
        raise InputError(
            f"{window} is too short to fit: it has {days} days and {series.count()} counts, and needs at least "
            f"{MIN_DAYS} days and {MIN_COUNTS} counts. Widen it with --from and --to."
        )
    if days > MAX_DAYS:
        raise InputError(
            f"{window} has {days:,} days; the limit is {MAX_DAYS:,}. Choose one wave with --from and --to."
        )
    if series.sum() == 0:
        raise InputError(f"{window} has no cases: every count is zero. Choose a window that holds a wave.")
    if series.sum() > counts.population:
        raise InputError(
            f"{window} has {series.sum():,.0f} cases, more than its {counts.population:,.0f} people. Check "
            "--population, and that the column holds new cases and not a running total."
        )
    return days


def _all_reports(counts: Counts, parts: Parts, dates: pd.DatetimeIndex, days: int) -> dict[str, Reports]:
    holidays = {}
    if parts.holidays:
        if counts.region is not None and not counts.in_japan:
            raise InputError(f"holidays are Japan's, and {counts.region} is not in Japan.")
        off = pd.DatetimeIndex(japan.days_off(dates[0] - DAY, dates[-1]))
        holidays = {"holiday": dates.isin(off).astype(float), "after_holiday": (dates - DAY).isin(off).astype(float)}
    cases = _reports(counts, dates, "reporting", "dispersion")
    # Whole weeks hold each weekday once, so their totals say nothing of the weekdays.
    weekdays = None if counts.interval_days % 7 == 0 else np.eye(7)[dates.day_of_week]
    delay = None if parts.delay is None else arrays.delay_weights("delay", parts.delay)
    reports = {"cases": replace(cases, delay=delay, weekdays=weekdays, holidays=holidays)}
    if parts.deaths is not None:
        deaths = _reports(parts.deaths.between(dates[0], dates[days - 1]), dates, "fatality", "death_dispersion")
        reports["deaths"] = replace(deaths, delay=arrays.delay_weights("death_delay", parts.death_delay))
    return reports


def _reports(counts: Counts, dates: pd.DatetimeIndex, share: str, dispersion: str) -> Reports:
    series, period = counts.series, None
    if (series < 0).any():
        raise InputError(
            f"The count of {series.index[series < 0][0].date()} is below 0. Correct it, or leave it blank."
        )
    if (series.index == counts.starts).all():
        values = series.reindex(dates).to_numpy()
    else:
        # Days that belong to no count go to one past the end, which a segment sum drops.
        values = np.append(series.to_numpy(), np.full(len(dates) - len(series), np.nan))
        period = pd.IntervalIndex.from_arrays(counts.starts, series.index, closed="both").get_indexer(dates)
        period = np.where(period < 0, len(dates), period)
    return Reports(np.nan_to_num(values), np.isfinite(values).astype(float), period, None, None, {}, share, dispersion)


def _observation_priors(
    counts: Counts, parts: Parts, reports: dict[str, Reports], covariates: dict[str, np.ndarray]
) -> dict[str, tuple[Any, Declaration]]:
    known = counts.series.notna().to_numpy()
    lengths = ((counts.series.index - counts.starts).days + 1).to_numpy()[known]
    first_week = lengths.cumsum() - lengths < 7
    first_count = counts.series.to_numpy()[known][first_week].sum() / lengths[first_week].sum()
    anything = Declaration()
    priors = {
        "reporting": ("Beta(3, 9)", _SHARE),
        "first_count": (f"LogNormal({math.log1p(first_count)}, 1)", _POSITIVE),
        "dispersion": ("HalfNormal(0.5)", _POSITIVE),
        **{name: (f"Normal(0, {0.5 / np.ptp(path)})", anything) for name, path in covariates.items()},
        **dict.fromkeys(reports["cases"].holidays, ("Normal(0, 0.5)", anything)),
    }
    if reports["cases"].weekdays is not None:
        priors["weekday"] = ("Normal(0, 0.3)", anything)
    if parts.drift:
        priors["drift_scale"] = (f"HalfNormal({0.2 * math.sqrt(parts.drift_days / 14)})", _POSITIVE)
    if any(series.delay is not None for series in reports.values()):
        priors["earlier_growth"] = ("Normal(0, 0.1)", anything)
    if "deaths" in reports:
        priors["fatality"] = ("LogNormal(log(0.002), 1.5)", _SHARE)
        priors["death_dispersion"] = ("HalfNormal(0.5)", _POSITIVE)
    return priors


def _choices(
    model: Model | type[Model], parts: Parts, observation: dict[str, tuple[Any, Declaration]]
) -> tuple[Model, dict[str, tuple[Any, Declaration]]]:
    """The model with a number for each parameter, and the prior or value of all that is not simply held in it.

    The user's `priors` come first, then what the user wrote in the model, then the model's own priors.
    """
    kind = model if isinstance(model, type) else type(model)
    if not issubclass(kind, Model):
        raise InputError(f"The first argument must be a model, such as eg.models.Network, not {kind.__name__}.")
    if kind.discrete:
        raise InputError(f"{kind.__name__} counts heads in whole steps, and cannot be fitted. Use sir.")
    declarations = kind.declarations()
    if clash := set(declarations) & {*observation, "drift"}:
        raise InputError(f"A fit uses the name {', '.join(sorted(clash))} itself. Rename it in {kind.__name__}.")
    words = {field.name for field in fields(kind) if field.type in (str, "str")}
    given = {name: prior if name in words else parse_prior(name, prior) for name, prior in parts.priors.items()}
    for name in given:
        if name not in declarations and name not in observation:
            raise unknown_name("parameter for a prior", name, [*declarations, *observation])
    own = {name: value for name, value in given.items() if name in declarations}
    model = build(kind, own) if isinstance(model, type) else model.replace(**own)

    choices: dict[str, tuple[Any, Declaration]] = {}
    for name, value in values_of(model).items():
        declaration = declarations[name]
        if isinstance(value, Unset):
            value = parse_prior(name, declaration.prior)
        if is_distribution(value) or (name == "i0" and name in given):
            choices[name] = (value, declaration)
    placeholders = {
        name: _typical(Unknown.of(name, *choice)) for name, choice in choices.items() if is_distribution(choice[0])
    }
    for name, (default, declaration) in observation.items():
        value = checked_number(name, given.get(name, parse_prior(name, default)), declaration)
        if np.ndim(value) if not is_distribution(value) else value.batch_shape:
            raise InputError(f"{name} takes one number or one prior, not a list.")
        if name == "weekday":
            if not is_distribution(value) and value != 0:
                raise InputError("weekday can be held only at 0, which leaves the weekday effects out.")
            value = value.expand((6,)) if is_distribution(value) else np.zeros(6)
        choices[name] = (value, declaration)
    model = as_arrays(with_values(model, placeholders))
    check_single_numbers(model)
    return model, choices


def _typical(unknown: Unknown) -> np.ndarray:
    """Some value inside the range, to stand in the model until a draw replaces it."""
    low, high = unknown.low, unknown.high
    if low is None:
        return np.full(unknown.shape, 1.0 if high is None else high - 1)
    return np.full(unknown.shape, low + 1 if high is None else (low + high) / 2)


def _slides(model: Model) -> bool:
    dynamics = Dynamics.of(model)
    return bool(model.slide(*dynamics.at(0.0, dynamics.start())[1:]))


def _seed_rates(model: Model) -> tuple[Any, Any]:
    return seed_rate(model, "at_start"), seed_rate(model, "day_later")


def _seeding(model: Model, programs: Compiler) -> str:
    at_start, day_later = programs.bind(_seed_rates, model)()
    if not (at_start > 0 or day_later > 0):
        raise InputError(
            f"{type(model).__name__} has no infections at its start, so there is nothing to set against the counts. "
            "Mark its new infections with eg.infection, and let i0 start them."
        )
    return "at_start" if at_start > 0 else "day_later"
