"""What it is worth to know more before choosing between strategies."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from epigrad.errors import InputError

FEWEST_DRAWS, _MOST_TOGETHER, _SIMULATIONS = 50, 3, 200


def evpi(net_benefits: np.ndarray) -> float:
    """The expected value of perfect information, from net benefits by draw and strategy."""
    return float(net_benefits.max(axis=1).mean() - net_benefits.mean(axis=0).max())


def evppi(net_benefits: ArrayLike, parameters: ArrayLike) -> dict[str, float]:
    """The expected value of partial perfect information, by regression (Strong, Oakley and Brennan 2014).

    Each strategy's net benefit over the first's is regressed on splines of the parameters, whose size is chosen by
    generalised cross-validation. Gives the `value` and its standard error, `se`.

    Args:
        net_benefits: A row for each draw, and a column for each strategy.
        parameters: What would be learnt, by draw: one parameter, or a column for each of up to three.
    """
    benefits, known = np.asarray(net_benefits, float), np.asarray(parameters, float)
    known = known[:, None] if known.ndim == 1 else known
    if benefits.ndim != 2 or known.ndim != 2 or len(benefits) != len(known) or benefits.shape[1] < 2:
        raise InputError("evppi needs a row for each draw: the net benefits of two strategies or more, and parameters.")
    if len(known) < FEWEST_DRAWS or not 1 <= known.shape[1] <= _MOST_TOGETHER:
        raise InputError(f"evppi needs at least {FEWEST_DRAWS} draws, of at most {_MOST_TOGETHER} parameters together.")
    if not (np.isfinite(benefits).all() and np.isfinite(known).all()):
        raise InputError("evppi needs finite numbers. Leave out the draws that have none.")
    gains, count = benefits - benefits[:, :1], len(known)
    sizes = [size for size in (2, 3, 4, 5, 6, 8, 11, 15) if size == 2 or size ** known.shape[1] <= count / 10]
    bases = [_orthonormal(known, size) for size in sizes]
    basis = min(bases, key=lambda q: np.sum((gains - q @ (q.T @ gains)) ** 2) / (count - 1.4 * q.shape[1]) ** 2)
    fitted, rng = basis @ (basis.T @ gains), np.random.default_rng(0)
    # The error has two sources: the regression, by a wild bootstrap, and the sample of the parameters.
    again = []
    for _ in range(_SIMULATIONS):
        noise = basis @ (basis.T @ (rng.choice((-1, 1), (count, 1)) * (gains - fitted)))
        again.append(evpi((fitted + noise)[rng.integers(count, size=count)]))
    return {"value": max(evpi(fitted), 0.0), "se": float(np.std(again))}


def by_parameter(net_benefits: np.ndarray, groups: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The EVPPI of each group of parameters, the largest first."""
    rows = [{"parameter": name, **evppi(net_benefits, own)} for name, own in groups.items()]
    table = pd.DataFrame(rows, columns=["parameter", "value", "se"]).rename(columns={"value": "evppi"})
    return table.sort_values("evppi", ascending=False, ignore_index=True)


def _orthonormal(known: np.ndarray, size: int) -> np.ndarray:
    """A basis of the tensor product of each parameter's B-splines, with knots at its quantiles."""
    each = []
    for values in known.T:
        degree = min(size - 1, 3)
        knots = np.unique(np.quantile(values, np.linspace(0, 1, size - degree + 1)))
        if len(knots) > 1:
            each.append(
                scipy.interpolate.BSpline.design_matrix(values, np.pad(knots, degree, "edge"), degree).toarray().T
            )
    columns = [np.prod(parts, axis=0) for parts in product(*each)] if each else [np.ones(len(known))]
    vectors, sizes, _ = np.linalg.svd(np.transpose(columns), full_matrices=False)
    return vectors[:, sizes > 1e-8 * sizes[0]]
