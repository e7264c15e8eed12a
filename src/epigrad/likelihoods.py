"""How a stream's counts scatter about their mean: the values of `likelihood`."""

from epigrad.generative.likelihoods import Binomial, Likelihood, LogNormal, NegativeBinomial, Poisson, Robust

__all__ = ["Binomial", "Likelihood", "LogNormal", "NegativeBinomial", "Poisson", "Robust"]
