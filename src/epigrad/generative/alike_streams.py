"""The likelihood of many streams of one form, as one loop, so that each further one adds little to compile."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Daily
from epigrad.core.signals import Signal
from epigrad.generative.delays import DailyShares
from epigrad.generative.epidemic import Paths
from epigrad.generative.observation import Observation
from epigrad.generative.streams import EARLIER_GROWTH, CountObservation, lag_weights
from epigrad.infer.parameter import Values

#: Fewer than this compile as soon apart.
_FEWEST = 3
#: A stream under neutral names, with its parameters under those, and its signal.
_Row = tuple[CountObservation, Values, Daily]


def log_likelihoods(observations: Iterable[Observation], values: Values, signals: Paths, paths: Paths) -> list[Array]:
    """Give terms that add up to the log likelihood of all the streams."""
    terms: list[Array] = []
    alike: dict[Hashable, list[tuple[Observation, _Row]]] = defaultdict(list)

    def alone(each: Observation) -> Array:
        return each.log_likelihood(values, each.expected(values, signals[each.signal.key], paths)).sum()

    for each in observations:
        if type(each) is CountObservation and each.scale not in paths:
            row = _neutral(each, values, signals[each.signal.key])
            leaves, structure = jax.tree.flatten((replace(row[0], delay=None), *row[1:]))
            alike[structure, row[0].delay is None, tuple(map(np.shape, leaves))].append((each, row))
        else:
            terms.append(alone(each))
    for group in alike.values():
        terms += [alone(each) for each, _ in group] if len(group) < _FEWEST else [_looped([row for _, row in group])]
    return terms


def _neutral(stream: CountObservation, values: Values, signal: Daily) -> _Row:
    """Name each parameter by its part in the stream, and fold a delay and a stay into one lag."""
    own = {"scale": values[stream.scale]} | {f"noise {part}": values[name] for part, name in stream.noise}
    calendar: dict[str, Any] = {}
    for field in ("weekdays", "special_days"):
        effects = getattr(stream, field)
        calendar[field] = {f"{field} {place}": days for place, days in enumerate(effects.values())}
        own |= dict(zip(calendar[field], (values[name] for name in effects), strict=True))
    delay = None
    if stream.delay is not None or stream.stay is not None:
        delay, own[EARLIER_GROWTH] = DailyShares(lag_weights(stream.delay, stream.stay, values)), values[EARLIER_GROWTH]
    noise = tuple((part, f"noise {part}") for part, _ in stream.noise)
    neutral = replace(stream, scale="scale", noise=noise, calendar=(), delay=delay, stay=None, signal=Signal())
    return replace(neutral, **calendar), own, signal


def _looped(rows: list[_Row]) -> Array:
    longest = max((len(stream.delay({})) for stream, _, _ in rows if stream.delay is not None), default=0)

    def padded(stream: CountObservation) -> CountObservation:
        if stream.delay is None:
            return stream
        shares = stream.delay({})
        return replace(stream, delay=DailyShares(jnp.pad(shares, (0, longest - len(shares)))))

    def one(row: _Row) -> Array:
        stream, values, signal = row
        return stream.log_likelihood(values, stream.expected(values, signal, {})).sum()

    rows = [(padded(stream), values, signal) for stream, values, signal in rows]
    return jax.lax.map(one, jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)).sum()
