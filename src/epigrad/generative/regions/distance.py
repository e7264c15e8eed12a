"""What depends on the distance between regions: where people travel, and whose drifts go together."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.logarithms import log
from epigrad.errors import InputError
from epigrad.infer.parameter import Values

TRAVEL_DECAY = "travel_decay"
OF_DRIFT = CORRELATION, RANGE, URBAN_RANGE, BY_SIZE = "drift_correlation", "drift_km", "drift_urban", "drift_by_size"
#: How many numbers the widest vectors of a processor hold. XLA is slow on partial ones.
VECTOR = 8
_EARTH_KM = 6371.0


def distances(centres: Mapping[str, object]) -> np.ndarray:
    """The kilometres between regions along great circles, from each one's latitude and longitude in degrees."""
    for name, centre in centres.items():
        pair = np.asarray(centre)
        if pair.shape != (2,) or pair.dtype.kind not in "iuf" or not (np.abs(pair) <= (90, 360)).all():
            raise InputError(f"The centre of {name} must be its latitude and longitude in degrees, not {centre!r:.80}.")
    north, east = np.radians(np.array(list(centres.values()), float)).T
    points = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1)
    found = 2 * _EARTH_KM * np.arcsin(np.minimum(np.linalg.norm(points[:, None] - points, axis=2) / 2, 1))
    for first, second in np.argwhere(np.triu(found < 1e-6, 1)):
        raise InputError(f"{list(centres)[first]} and {list(centres)[second]} have the same centre. Give each its own.")
    return found


def destinations(km: Matrix, shares: Vector, decay: Array) -> Matrix:
    """Row p holds the shares of its travellers' contacts in each other region, by a gravity model."""
    away = 1 - jnp.eye(len(km))
    pull = away * shares * jnp.exp(-decay * log(km + 1 - away))
    return pull / pull.sum(axis=1, keepdims=True)


def correlations(km: Matrix, people: Vector, values: Values) -> Matrix:
    """Those of the regions' latent paths: an exponential kernel, centred, with a nugget.

    Regions are near each other in place, and in how many people are within reach (the population potential), since
    cities move together wherever they are. Centring leaves to the shared path all that the regions have in common, so
    distant ones correlate negatively. A large region may have a smaller nugget.
    """
    same = km == 0
    radius = jnp.where(same, jnp.inf, km).min(axis=1).mean() / 2
    urban = jnp.log((people / (km**2 + radius**2)).sum(axis=1)) / values[URBAN_RANGE]
    kernel = ~same * jnp.expm1(-jnp.sqrt((km / values[RANGE]) ** 2 + (urban[:, None] - urban) ** 2 + same))
    kernel += kernel.mean() - kernel.mean(axis=0) - kernel.mean(axis=1, keepdims=True)
    share, odds = values[CORRELATION], jnp.exp(values[BY_SIZE] * (jnp.log(people) - jnp.log(people).mean()))
    weights = jnp.sqrt(odds / (1 - share + share * odds) / jnp.diag(kernel))
    return jnp.where(same, 1.0, share * kernel * jnp.outer(weights, weights))


@jax.custom_jvp
def log_copula(errors: Matrix, loadings: Matrix, correlation: Matrix) -> Array:
    """What correlation adds to the log density of standard normal `errors`, by week and region.

    Two regions' errors have the `correlation` times both their `loadings`. A loading of 0 leaves an error out.
    """
    return _with_slopes(errors, loadings, correlation)[0]


@log_copula.defjvp
def _change(given: tuple[Matrix, Matrix, Matrix], changes: tuple[Matrix, Matrix, Matrix]) -> tuple[Array, Array]:
    """In closed form, since differentiating the inversion takes several times as long."""
    value, slopes = _with_slopes(*given)
    return value, sum((jnp.sum(slope * each) for slope, each in zip(slopes, changes, strict=True)), jnp.zeros(()))


def _with_slopes(errors: Matrix, loadings: Matrix, correlation: Matrix) -> tuple[Array, tuple[Matrix, Matrix, Matrix]]:
    count = len(correlation)
    spare = 0, -count % VECTOR
    one = np.eye(count + spare[1])
    between = jnp.pad(correlation, spare) * (1 - one)

    def swept(matrix: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = jax.lax.dynamic_index_in_dim(matrix, k, keepdims=False, allow_negative_indices=False)
        pivot, row = row[k], row - (np.arange(len(one)) == k)
        return matrix - jnp.outer(row / pivot, row), pivot

    def week(total: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, Any]:
        error, loading = row
        both = jnp.outer(loading, loading)
        # Goodnight's sweep operator. A call of LAPACK would keep XLA from compiling the sampler into one kernel.
        matrix, pivots = jax.lax.scan(swept, both * between + one, jnp.arange(count))
        inverse = 2 * one - matrix
        weighted = (inverse * error[:, None]).sum(axis=0)
        slope = (jnp.outer(weighted, weighted) - inverse) / 2
        return total + slope * both, (pivots, error - weighted, 2 * (slope * between * loading[:, None]).sum(axis=0))

    rows = jnp.pad(errors, [(0, 0), spare]), jnp.pad(loadings, [(0, 0), spare])
    by_correlation, (pivots, by_errors, by_loadings) = jax.lax.scan(week, jnp.zeros(one.shape), rows)
    slopes = by_errors[:, :count], by_loadings[:, :count], (by_correlation * (1 - one))[:count, :count]
    return (jnp.sum(errors * slopes[0]) - log(pivots).sum()) / 2, slopes


def decorrelated(errors: np.ndarray, loadings: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Errors that are independent if `log_copula`'s model is right. The symmetric root keeps each at its region."""
    one = np.eye(len(correlation))
    sizes, vectors = np.linalg.eigh(one + loadings[:, None] * loadings[:, :, None] * (correlation - one))
    return np.einsum("wpk,wk,wqk,wq->wp", vectors, sizes**-0.5, vectors, errors, optimize=True)
