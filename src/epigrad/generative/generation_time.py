"""The generation time of a built-in model, and the rates of its stages that give it.

Counts show a rate of growth, which only the generation time turns into a reproduction number (Wallinga and Lipsitch
2007). A model with one exponential stage has mean = sd = 1/γ. With a latent stage too, mean = 1/σ + 1/γ and
sd² = 1/σ² + 1/γ².
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from epigrad.core.model import Model
from epigrad.core.parameters import Declaration, Unset, checked_number, is_distribution
from epigrad.core.priors import Prior, parse_prior
from epigrad.core.transformations.base import plain_class, stages_of
from epigrad.data import Counts, diseases
from epigrad.errors import InputError, option, spelled
from epigrad.generative.registry import POSITIVE
from epigrad.models import CATALOGUE
from epigrad.models.lookup import name_of
from epigrad.models.renewal import Renewal, gamma_shares

_LATENT, _SHARES, _DEMO = "sigma", "generation", "demo_simulated_wave.csv"
#: The share of a generation time that is latent unless sigma or an sd says otherwise, as in the catalogue's defaults.
_LATENT_SHARE = 1 / 3
#: An sd that is within this share of one that the model can have is taken for that one.
_ROUNDING = 0.03


@dataclass(frozen=True)
class GenerationTime:
    """A mean and an sd in days, which are None if the rate of a stage is fitted or follows a known path.

    `stages` name the rates at which the stages end. `source` is "given" for the keyword, "rates" for a value or a prior
    of the rate of removal, "disease" or "demo" for what the counts are of, and "assumed" for the model's default.
    """

    mean: float | None
    sd: float | None
    source: Literal["given", "rates", "disease", "demo", "assumed"]
    stages: tuple[str, ...]
    disease: str | None = None

    def require(self) -> None:
        """Refuse a fit that would rest on the model's default."""
        if self.source != "assumed":
            return
        rate, unknown = self.stages[-1], f"epigrad has none for {self.disease}" if self.disease else "none is known"
        examples = ", ".join(f"{name} {days:g}" for name, days in diseases.GENERATION_DAYS.items())
        raise InputError(
            f"The fit needs a generation time, the mean days from one infection to the next, and {unknown}. Counts "
            f"cannot tell it, and r0 depends on it. Give it, as in {spelled('generation_time=', '--generation-time ')}"
            f"2.6; or give {rate} a value or a prior; or name the disease, as in "
            f"{spelled('read_counts(..., disease=', '--disease ')}{spelled(repr('measles') + ')', 'measles')}. "
            f"The days known are: {examples}."
        )


def settle(
    model: Model | type[Model],
    given: float | Sequence[float] | None,
    priors: Mapping[str, Prior],
    known_paths: Sequence[str],
    counts: Sequence[Counts],
) -> tuple[GenerationTime | None, Mapping[str, Prior]]:
    """Find the generation time and the rates that it sets. A user's own model has neither, since its flows say all."""
    kind = model if isinstance(model, type) else type(model)
    if kind is Renewal:
        return _of_renewal(given, priors.get(_SHARES, getattr(model, _SHARES) if model is not kind else None), counts)
    built_in = plain_class(kind) in CATALOGUE.values() and bool({"gamma", "nu"} & kind.declarations().keys())
    if not built_in or kind.discrete:
        if given is not None and not built_in:
            raise InputError(
                f"{option('generation_time')} sets the rates of a built-in model, and {kind.__name__} is your own. "
                "Give its rates their values instead."
            )
        return None, {}
    declared = kind.declarations()
    removal = "gamma" if "gamma" in declared else "nu"
    stages = (_LATENT, removal) if _LATENT in declared else (removal,)

    def value(name: str) -> float | None:
        own = getattr(model, name) if model is not kind else kind.__dataclass_fields__[name].default
        own = checked_number(name, parse_prior(name, priors.get(name, own)), declared[name])
        return None if name in known_paths or is_distribution(own) or np.ndim(own) else own

    # In the models with births, death ends an infection too.
    rates, death = {name: value(name) for name in stages}, value("mu") if "mu" in declared else 0.0
    chosen = {name: rate for name, rate in rates.items() if not isinstance(rate, Unset)}
    if given is not None and removal in chosen:
        raise InputError(f"{option('generation_time')} and {removal} both set the generation time. Give one of them.")
    disease = next((each.disease for each in counts if each.disease), None)
    source: Literal["given", "disease", "demo"]
    if given is not None:
        source, (mean, sd), disease = "given", _mean_and_sd(given), None
    elif removal not in chosen and any(each.source == _DEMO for each in counts):
        source, mean, sd = "demo", diseases.GENERATION_DAYS[diseases.COVID], None
    elif removal not in chosen and disease in diseases.GENERATION_DAYS:
        source, mean, sd = "disease", diseases.GENERATION_DAYS[disease], None
    else:
        days = [1 / (rate + death) for rate in rates.values() if rate is not None and death is not None]
        known = len(days) == len(stages) and not stages_of(kind)
        total, spread = (sum(days), math.hypot(*days)) if known else (None, None)
        if removal in chosen:
            return GenerationTime(total, spread, "rates", stages), {}
        return GenerationTime(total, spread, "assumed", stages, disease), {}

    if death is None or chosen.get(_LATENT, 1.0) is None:
        other = "mu" if death is None else _LATENT
        raise InputError(
            f"A generation time of {mean:g} days cannot hold unless {other} is one number. Give {other} a value, or "
            f"give {removal} a value or a prior instead."
        )
    if (counts_of := stages_of(kind)).get("I", 1) > 1 or (sd is not None and counts_of):
        raise InputError(
            f"Stages change what a generation time means for the rates. Give {' and '.join(stages)} values."
        )
    days = _days_of_stages(name_of(kind), mean, sd, len(stages), chosen.get(_LATENT))
    found = {name: 1 / each - death for name, each in zip(stages, days, strict=True) if name not in chosen}
    if found[removal] < 0:
        raise InputError(f"A generation time of {mean:g} days is longer than a life, 1/mu. Give mu as a rate a day.")
    return GenerationTime(mean, math.hypot(*days), source, stages, disease), found


def _of_renewal(
    given: float | Sequence[float] | None, own: Prior | None, counts: Sequence[Counts]
) -> tuple[GenerationTime, Mapping[str, Prior]]:
    """From a mean, a mean and an sd, or the shares of 0 days, 1 day and so on. An sd is half the mean unless given."""
    usual, disease = Renewal().generation, next((each.disease for each in counts if each.disease), None)
    chosen = own is not None and not np.array_equal(own, usual)  # type: ignore[arg-type]
    if chosen and given is not None:
        raise InputError(f"{option('generation_time')} and {_SHARES} both set the generation time. Give one of them.")
    source: Literal["given", "rates", "disease", "assumed"] = "given"
    if chosen:
        source, shares = "rates", Renewal(generation=parse_prior(_SHARES, own)).generation  # type: ignore[arg-type]
        if is_distribution(shares):
            return GenerationTime(None, None, source, (_SHARES,)), {}
    elif np.size(given) > 2:  # type: ignore[arg-type]
        first, *later = checked_number(option("generation_time"), given, Declaration(low=0))
        if first:
            raise InputError(
                f"The shares of {option('generation_time')} begin with that of 0 days, which must be 0. If yours begin "
                "with 1 day, put a 0 first."
            )
        shares = Renewal(generation=np.array(later)).generation
    elif given is not None or disease in diseases.GENERATION_DAYS:
        mean, sd = _mean_and_sd(diseases.GENERATION_DAYS[str(disease)] if given is None else given)
        source, disease = ("disease", disease) if given is None else ("given", None)
        return GenerationTime(mean, sd or mean / 2, source, (_SHARES,), disease), {
            _SHARES: gamma_shares(mean, sd or mean / 2)
        }
    else:
        source, shares = "assumed", usual
    days = np.arange(1, len(shares) + 1)
    mean = float(np.average(days, weights=shares))
    about = GenerationTime(mean, math.sqrt(np.average((days - mean) ** 2, weights=shares)), source, (_SHARES,))
    return about, {_SHARES: shares}


def _mean_and_sd(given: float | Sequence[float]) -> tuple[float, float | None]:
    numbers = np.atleast_1d(checked_number(option("generation_time"), given, POSITIVE))
    if numbers.shape not in ((1,), (2,)) or is_distribution(given) or isinstance(given, bool):
        raise InputError(
            f"{option('generation_time')} takes a mean in days, or a mean and an sd. To fit it, give gamma a prior."
        )
    return float(numbers[0]), float(numbers[1]) if len(numbers) == 2 else None


def _days_of_stages(model: str, mean: float, sd: float | None, stages: int, sigma: float | None) -> list[float]:
    """Split the mean between the stages. An sd fixes only the two lengths, so the latent one is the shorter."""
    if stages == 1:
        days = [mean]
    elif sigma is not None:
        if mean * sigma <= 1:
            raise InputError(
                f"The latent stage lasts 1/sigma = {1 / sigma:g} days, and so cannot be part of a generation time of "
                f"{mean:g}. Raise sigma, or give a longer {option('generation_time')}."
            )
        days = [1 / sigma, mean - 1 / sigma]
    else:
        gap = mean * (1 - 2 * _LATENT_SHARE) if sd is None else math.sqrt(max(2 * sd**2 - mean**2, 0))
        days = [(mean - gap) / 2, (mean + gap) / 2]
    if sd is not None and (days[0] <= 0 or not math.isclose(sd, math.hypot(*days), rel_tol=_ROUNDING)):
        two_stages = f"from {mean / math.sqrt(2):.3g} to below {mean:g}"
        possible = two_stages if stages == 2 and sigma is None else f"{math.hypot(*days):.3g}"
        latent = f" With a latent stage, as in seir or network-seir, it is {two_stages}." * (stages == 1)
        raise InputError(
            f"{model} cannot have a generation time of {mean:g} days with an sd of {sd:g}: its stages are exponential, "
            f"so the sd is {possible}.{latent} Give the mean alone, or an sd that the model can have."
        )
    return days
