"""The parameters of a density, with their priors."""

import equinox as eqx
import numpy as np

from epigrad.infer.parameter import Parameter, Values, sample_prior


class WithPriors(eqx.Module):
    """The fitted `parameters` of any density, each after those on which its prior depends, and the `held` values."""

    parameters: tuple[Parameter, ...]
    held: Values

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def log_priors(self, values: Values) -> Values:
        """Compute each parameter's log prior."""
        return {each.name: each.prior(values).log_prob(values[each.name]) for each in self.parameters}

    def sample_prior(self, rng: np.random.Generator, count: int) -> Values:
        """Draw every parameter from its prior, and repeat the held ones. The draws are on the first axis."""
        return sample_prior(self.parameters, self.held, rng, count)
