"""How a count scatters about its mean."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import Distribution
from scipy.special import gammaln

from epigrad.core.arrays import Array
from epigrad.core.logarithms import log, log1p
from epigrad.core.module import WithSettings
from epigrad.core.parameters import Declaration
from epigrad.core.priors import Prior
from epigrad.errors import InputError, unknown_name
from epigrad.generative.registry import POSITIVE, ParameterSpec, how_to_define
from epigrad.infer.parameter import Traits, Values

_NOISE = Traits(nuisance=True, start="wide")
_DISPERSION = "HalfNormal(0.5)"
#: The concentration of a stray day's count: a report of nothing, or of five times the mean, is then no surprise.
_STRAY = 0.5


class Likelihood(WithSettings):
    """The distribution of a stream's counts. A subclass needs only `distribution`, and `parameters` if it has any."""

    def parameters(self) -> Mapping[str, Prior | ParameterSpec]:
        """The prior of each parameter, by name. A fit prefixes each name with the stream's."""
        return {}

    def distribution(self, mean: Array, values: Values) -> Distribution:
        """The NumPyro distribution of counts with these means.

        `values` holds the likelihood's parameters, and two more entries for each count. `trials` is the population,
        unless the stream has its own trials. `days` is the effective number of independent days that the count is the
        total of.
        """
        raise InputError(f"{type(self).__name__} needs a method distribution(self, mean, values).")

    def check(self, counts: np.ndarray, trials: np.ndarray) -> str | None:
        """The reason why these counts are impossible under this likelihood, or None if they are possible."""
        return None

    def log_kernel(self, counts: Array, mean: Array, values: Values) -> Array:
        """The log probability of each count, less `log_constant`."""
        with numpyro.validation_enabled(False):
            return self.distribution(mean, values).log_prob(counts)

    def log_constant(self, counts: np.ndarray) -> np.ndarray:
        """The part of the log probability that no parameter changes, and so is computed only once."""
        return np.zeros(counts.shape)

    def variance(self, mean: Array, spread: Array, values: Values) -> Array:
        """The mean variance of counts whose own mean is uncertain, with the variance `spread`. A filter needs it."""
        with numpyro.validation_enabled(False):
            return self.distribution(mean, values).variance

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, values: Values) -> np.ndarray:
        """Simulated counts. `mean` and each of `values` have the draws on their first axis, and broadcast together."""
        with numpyro.validation_enabled(False):
            return np.asarray(self.distribution(mean, values).sample(jax.random.key(rng.integers(2**31))))


class NegativeBinomial(Likelihood):
    """Overdispersed counts, whose variance is mean + (dispersion · mean)².

    A total over several days has the variance of their sum, so `dispersion` means the same for daily and weekly counts.
    """

    dispersion: Prior = _DISPERSION

    def parameters(self) -> Mapping[str, ParameterSpec]:
        return {"dispersion": ParameterSpec(self.dispersion, POSITIVE, _NOISE)}

    def distribution(self, mean: Array, values: Values) -> Distribution:
        return _NegativeBinomial(mean, _concentration(values))

    def log_kernel(self, counts: Array, mean: Array, values: Values) -> Array:
        return _negative_binomial(counts, mean, _concentration(values))

    def log_constant(self, counts: np.ndarray) -> np.ndarray:
        return -gammaln(counts + 1)

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, values: Values) -> np.ndarray:
        return _gamma_poisson(rng, mean, _concentration(values))

    def variance(self, mean: Array, spread: Array, values: Values) -> Array:
        return mean + (mean**2 + spread) / _concentration(values)


class Thinned(NegativeBinomial):
    """Each of the events that happened is reported with the chance `share`, as in He, Ionides and King (2010).

    The variance is mean (1 − share) + (dispersion · mean)². Above the mean, that is a negative binomial's. Below it,
    counts are binomial, with the trials rounded up or down at random. With no dispersion the trials are the events.
    """

    def distribution(self, mean: Array, values: Values) -> Distribution:
        raise InputError("Thinned counts need the events themselves, which only a stochastic fit has.")

    def variance(self, mean: Array, spread: Array, values: Values) -> Array:
        return mean * (1 - jnp.minimum(values["share"], 1)) + (mean**2 + spread) / _concentration(values)

    def log_kernel(self, counts: Array, mean: Array, values: Values) -> Array:
        chance = 1 - self.variance(mean, jnp.zeros(()), values) / mean
        p = jnp.clip(chance, 1e-9, 1 - 1e-12)
        trials = jnp.floor(mean / p + 1e-9)
        up, failures = jnp.maximum(mean / p - trials, 1e-300), trials + 1 - counts
        # The two kinds share their logarithms, which are much of a particle filter's work.
        narrow, odds = chance > 1e-9, jnp.maximum(-chance, 1e-9)
        rising = log_rising(jnp.where(narrow, jnp.maximum(failures, 0) + 1, mean / odds), counts)
        power = jnp.where(narrow, failures, -counts - mean / odds) * log1p(jnp.where(narrow, -p, odds))
        rounding = jnp.where(failures < 0, 0.0, up + (1 - up) * failures / (trials + 1) / (1 - p))
        return rising + counts * log(jnp.where(narrow, p, odds)) + power + log(jnp.where(narrow, rounding, 1.0))

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, values: Values) -> np.ndarray:
        chance = np.minimum(values["share"], 1) - mean / _concentration(values)
        p = np.clip(chance, 1e-9, 1)
        trials = np.floor(np.minimum(mean / p, 1e15) + rng.random(mean.shape)).astype(int)
        return np.where(
            chance > 1e-9, rng.binomial(trials, p), _gamma_poisson(rng, mean, mean / np.fmax(-chance, 1e-9))
        )


class Robust(NegativeBinomial):
    """A negative binomial that tolerates outliers: a share `stray` of the counts come from a far wider one."""

    stray: Prior = "Beta(1, 49)"

    def parameters(self) -> Mapping[str, ParameterSpec]:
        share = Declaration(low=0, high=1, low_included=False, high_included=False)
        return {**super().parameters(), "stray": ParameterSpec(self.stray, share, Traits(nuisance=True))}

    def distribution(self, mean: Array, values: Values) -> Distribution:
        kinds = dist.Categorical(jnp.stack([1 - values["stray"], values["stray"]], axis=-1))
        return dist.MixtureGeneral(kinds, [super().distribution(mean, values), _NegativeBinomial(mean, _STRAY)])

    def variance(self, mean: Array, spread: Array, values: Values) -> Array:
        return super().variance(mean, spread, values) + values["stray"] * (mean**2 + spread) / _STRAY

    def log_kernel(self, counts: Array, mean: Array, values: Values) -> Array:
        usual = jnp.log1p(-values["stray"]) + super().log_kernel(counts, mean, values)
        return jnp.logaddexp(usual, jnp.log(values["stray"]) + _negative_binomial(counts, mean, _STRAY))

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, values: Values) -> np.ndarray:
        stray = rng.random(mean.shape) < values["stray"]
        return _gamma_poisson(rng, mean, np.where(stray, _STRAY, _concentration(values)))


class Poisson(Likelihood):
    """Counts whose variance equals their mean."""

    def distribution(self, mean: Array, values: Values) -> Distribution:
        return dist.Poisson(mean)

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, values: Values) -> np.ndarray:
        return rng.poisson(mean)


class Binomial(Likelihood):
    """The number of positives among the stream's `trials`, or else among the whole population."""

    def distribution(self, mean: Array, values: Values) -> Distribution:
        return dist.Binomial(values["trials"], mean / values["trials"])

    def check(self, counts: np.ndarray, trials: np.ndarray) -> str | None:
        return "a count is above its number of trials" if (counts > trials).any() else None

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, values: Values) -> np.ndarray:
        return rng.binomial(np.round(values["trials"]).astype(int), np.minimum(mean / values["trials"], 1))


class LogNormal(Likelihood):
    """For amounts above 0 that are not counts, such as a concentration. `dispersion` is the sd of their logarithm.

    With a `limit` of detection, any lower value, such as 0, says only that the amount was below it.
    """

    dispersion: Prior = _DISPERSION
    limit: float = 0.0

    def parameters(self) -> Mapping[str, ParameterSpec]:
        return {"dispersion": ParameterSpec(self.dispersion, POSITIVE, _NOISE)}

    def distribution(self, mean: Array, values: Values) -> Distribution:
        variance = 1 / _concentration(values)
        return _Censored(jnp.log(mean) - variance / 2, jnp.sqrt(variance), self.limit)

    def check(self, counts: np.ndarray, trials: np.ndarray) -> str | None:
        return "it has a value of 0" if not self.limit > 0 and (counts <= 0).any() else None

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, values: Values) -> np.ndarray:
        variance = 1 / _concentration(values)
        found = mean * np.exp(np.sqrt(variance) * rng.normal(size=mean.shape) - variance / 2)
        return np.where(found < self.limit, 0.0, found)


class Unavailable(Likelihood):
    """A saved likelihood that cannot be built again, as when its class is not defined. Means need none."""

    name: str

    def distribution(self, mean: Array, values: Values) -> Distribution:
        raise InputError(
            f"This needs the noise of the fit's likelihood, {self.name}, which is your own. {how_to_define()} A plain "
            "function is not saved, so make that a subclass of eg.likelihoods.Likelihood."
        )


class _OfMean(Likelihood):
    """A user's function from the mean to a distribution."""

    function: Callable[[Array], Distribution]

    def distribution(self, mean: Array, values: Values) -> Distribution:
        return self.function(mean)


CATALOGUE: dict[str, type[Likelihood]] = {
    "negative-binomial": NegativeBinomial,
    "poisson": Poisson,
    "binomial": Binomial,
    "lognormal": LogNormal,
    "robust": Robust,
}


def as_likelihood(given: str | Likelihood | Callable[[Array], Distribution]) -> Likelihood:
    """A likelihood from its name, its class, itself, or a function of the mean."""
    if isinstance(given, str):
        letters = "".join(filter(str.isalpha, given.casefold()))
        for name, kind in CATALOGUE.items():
            if name.replace("-", "") == letters:
                return kind()
        raise unknown_name("likelihood", given, CATALOGUE)
    if isinstance(given, type) and issubclass(given, Likelihood):
        return given()
    if isinstance(given, Likelihood):
        return given
    if isinstance(given, Distribution) or not callable(given):
        raise InputError(
            f"A likelihood is one of {', '.join(CATALOGUE)}, an eg.likelihoods.Likelihood, or a function from the mean "
            "to a NumPyro distribution."
        )
    return _OfMean(given)


def name_of(likelihood: Likelihood) -> str:
    own = {_OfMean: "function", Thinned: "thinned"}.get(type(likelihood), type(likelihood).__name__)
    return next((name for name, kind in CATALOGUE.items() if type(likelihood) is kind), own)


class _Censored(dist.LogNormal):
    """A value below the `limit` has the probability of all such values."""

    pytree_data_fields = ("limit",)

    def __init__(self, loc: Array, scale: Array, limit: float) -> None:
        self.limit = limit
        super().__init__(loc, scale, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        below = value < self.limit
        # The mean of a day without infections is so low that this would have no gradient.
        z = jnp.clip((jnp.log(jnp.maximum(self.limit, 1e-300)) - self.loc) / self.scale, -1e3, 30)
        return jnp.where(below, jax.scipy.special.log_ndtr(z), super().log_prob(jnp.where(below, self.limit, value)))


class _NegativeBinomial(dist.NegativeBinomial2):
    """NumPyro's own goes through JAX's `betaln`, which can be wrong from the seventh digit."""

    def log_prob(self, value: Array) -> Array:
        return _negative_binomial(value, self.mean, self.concentration) - jax.scipy.special.gammaln(value + 1.0)


def two_moments(counts: Array, mean: Array, variance: Array) -> Array:
    """The log probability under the negative binomial with these moments; a Poisson's if the variance is lower."""
    excess = variance / mean - 1
    # A smooth floor, since a sampler needs the gradient.
    excess = (excess + jnp.sqrt(excess**2 + 1e-4)) / 2
    return _negative_binomial(counts, mean, mean / excess) - jax.scipy.special.gammaln(counts + 1.0)


def with_moments(rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Counts from that negative binomial; NaN where the moments are not finite."""
    real = np.isfinite(mean) & np.isfinite(variance)
    mean, variance = np.where(real, mean, 1), np.where(real, variance, 1)
    return np.where(real, _gamma_poisson(rng, mean, mean / np.fmax(variance / mean - 1, 1e-9)), np.nan)


def _concentration(values: Values) -> Array:
    return values["days"] * values["dispersion"] ** -2


def _gamma_poisson(rng: np.random.Generator, mean: np.ndarray, concentration: Array) -> np.ndarray:
    return rng.poisson(np.minimum(rng.gamma(concentration, mean / concentration), 1e15))


def _negative_binomial(counts: Array, mean: Array, concentration: Array | float) -> Array:
    odds = mean / concentration
    return log_rising(concentration, counts) + counts * log(odds) - (counts + concentration) * log1p(odds)


def log_rising(x: Array | float, n: Array) -> Array:
    """log Γ(x + n) − log Γ(x) for x > 0, by Stirling's series at x + 6, to within 1e-11.

    Here the large terms cancel algebraically. Subtracting two `gammaln` instead leaves a rounding error that makes a
    false mode at a dispersion near 0, and takes several times as long.
    """
    rise = (x + n + 5.5) * log1p(n / (x + 6)) + n * (log(x + 6) - 1)
    return rise + _small_terms(x + n) - _small_terms(x)


def _small_terms(x: Array | float) -> Array:
    """The tail of the series at x + 6, less the log of the six factors that lead there."""
    inverse, pair = 1 / (x + 6), x * (x + 5)
    square = inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188))))
    return series - log(pair * (pair + 4) * (pair + 6))
