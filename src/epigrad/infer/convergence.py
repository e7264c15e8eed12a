"""Whether chains have converged: by R-hat, by effective sample sizes, and by how sure each interval's ends are."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from epigrad._xla.compile import in_parallel
from epigrad.infer.diagnostics import TAILS, ess_of_share, nested_r_hat_and_ess, r_hat_and_ess, tail_ess
from epigrad.messages import Message

MAX_R_HAT, MIN_ESS, MAX_DIVERGENT_SHARE = 1.01, 400, 0.001
#: Each end of an interval must be known to this share of its width, by so many standard errors. `MIN_ESS` draws about
#: do that for an exponential tail, but not for an end that falls between two modes.
_LEEWAY, _STANDARD_ERRORS = 1 / 3, 3
_NUMBERS_AT_ONCE = 100_000
#: Stands for the quantities when no chain has moved at all.
_EVERY = Message("every parameter")


@dataclass(frozen=True)
class Convergence:
    """R-hat and ESS of every number that varies between draws. All are empty for draws that are not from chains."""

    r_hat: dict[str, float]
    ess: dict[str, float]
    divergences: int
    divergent_share: float
    tail_ess: dict[str, float] = field(default_factory=dict)
    #: The quantities for which other draws could give quite another 90% interval.
    unsettled: tuple[str, ...] = ()
    #: These three judge each sub-chain as a chain, where the chains are made of them.
    nested_r_hat: dict[str, float] = field(default_factory=dict)
    sub_chain_ess: dict[str, float] = field(default_factory=dict)
    stuck: int = 0

    @property
    def max_r_hat(self) -> float:
        return _largest(self.r_hat)

    @property
    def max_nested_r_hat(self) -> float:
        return _largest(self.nested_r_hat)

    @property
    def min_ess(self) -> float:
        return _least(self.ess)

    @property
    def min_tail_ess(self) -> float:
        return _least(self.tail_ess)

    @property
    def diverged(self) -> bool:
        return self.divergent_share > MAX_DIVERGENT_SHARE

    @property
    def needs_smaller_steps(self) -> bool:
        return self.diverged or self.stuck > 0

    @property
    def needs_more_draws(self) -> bool:
        return bool(self._mixing() or self.unsettled)

    @property
    def sampled_well(self) -> bool:
        """Whether the chains did all that can be asked of a sampler, even if an interval is still `unsettled`."""
        return not (self._mixing() or self.needs_smaller_steps)

    @property
    def ok(self) -> bool:
        return not self.failures()

    def failures(self) -> list[Message]:
        """Each failed check, in words."""
        found = self._mixing()
        if self.unsettled and not found:
            failure = Message(
                "an end of the 90% interval of {worst} could lie far from where these draws put it"
            ).format(worst=self.unsettled[0])
            found.append(failure)
        if self.stuck:
            found.append(Message("{stuck} of the sub-chains got stuck").format(stuck=self.stuck))
        if self.diverged:
            failure = Message(
                "{divergent_share:.2%} of the draws diverged (the limit is {max_divergent_share:.1%})"
            ).format(divergent_share=self.divergent_share, max_divergent_share=MAX_DIVERGENT_SHARE)
            found.append(failure)
        return found

    def _mixing(self) -> list[Message]:
        """The first R-hat that fails, and the first ESS. The others would mostly say the same again."""
        found = []
        if _too_high(self.r_hat):
            failure = Message("R-hat is {max_r_hat:.3f} for {worst} (the limit is {max_r_hat_limit})").format(
                max_r_hat=self.max_r_hat, worst=_named(self.r_hat, np.argmax), max_r_hat_limit=MAX_R_HAT
            )
            found.append(failure)
        elif _too_high(self.nested_r_hat):
            failure = Message("nested R-hat is {max_r_hat:.3f} for {worst} (the limit is {max_r_hat_limit})").format(
                max_r_hat=self.max_nested_r_hat, worst=_named(self.nested_r_hat, np.argmax), max_r_hat_limit=MAX_R_HAT
            )
            found.append(failure)
        ess = next(filter(_too_few, (self.ess, self.tail_ess, self.sub_chain_ess)), None)
        if ess is self.tail_ess:
            failure = Message(
                "{worst} has {min_ess:.0f} effective draws in its tails (it needs {min_ess_limit})"
            ).format(worst=_named(ess, np.argmin), min_ess=_least(ess), min_ess_limit=MIN_ESS)
            found.append(failure)
        elif ess is not None:
            failure = Message("{worst} has {min_ess:.0f} effective draws (it needs {min_ess_limit})").format(
                worst=_named(ess, np.argmin), min_ess=_least(ess), min_ess_limit=MIN_ESS
            )
            found.append(failure)
        return found


def _too_high(r_hat: Mapping[str, float]) -> bool:
    return bool(r_hat) and not _largest(r_hat) <= MAX_R_HAT


def _too_few(ess: Mapping[str, float]) -> bool:
    return bool(ess) and not _least(ess) >= MIN_ESS


def _largest(found: Mapping[str, float]) -> float:
    return float(np.max(list(found.values()))) if found else np.nan


def _least(found: Mapping[str, float]) -> float:
    return float(np.min(list(found.values()))) if found else np.nan


def _named(found: Mapping[str, float], choose: Callable[[list[float]], np.intp]) -> str:
    name = list(found)[choose(list(found.values()))]
    return _EVERY if name == _EVERY else name


def scalars(values: Mapping[str, Any], draw_axes: int = 2) -> Iterator[tuple[str, np.ndarray]]:
    """Each number's draws, with the entries of an array named `drift[0]`, `drift[1]`, and so on."""
    for name, draws in values.items():
        for index in np.ndindex(draws.shape[draw_axes:]):
            yield f"{name}{list(index) if index else ''}", draws[(..., *index)]


def assess(
    values: Mapping[str, np.ndarray], diverging: np.ndarray | None, sub_chains: np.ndarray | None = None
) -> Convergence:
    """The checks for draws by chain; none for draws with no record of divergences, which are not from a sampler.

    If a chain is made of `sub_chains`, each row of that gives the places of one's draws in the chain.
    """
    if diverging is None:
        return Convergence({}, {}, 0, 0.0)
    divergences = int(diverging.sum()), float(diverging.mean())
    varying = {name: draws for name, draws in scalars(values) if np.isfinite(draws).all() and np.ptp(draws) > 0}
    if not varying:
        return Convergence({str(_EVERY): np.inf}, {}, *divergences)
    stacked = np.stack(list(varying.values()))
    parts = np.array_split(stacked, min(len(stacked), max(2, stacked.size // _NUMBERS_AT_ONCE)))
    figures = np.hstack(in_parallel(partial(_figures, sub_chains=sub_chains), parts))
    r_hat, ess, tails, *nested = (dict(zip(varying, row, strict=True)) for row in figures)
    # The entries of an array, such as a walk's steps, are too many for so strict a test.
    unsettled = tuple(name for name, draws in varying.items() if name in values and not _is_settled(draws))
    found = Convergence(r_hat, ess, *divergences, tails, unsettled)
    if sub_chains is None:
        return found
    return replace(found, nested_r_hat=nested[0], sub_chain_ess=nested[1], stuck=_stuck(stacked, sub_chains))


def _figures(draws: np.ndarray, sub_chains: np.ndarray | None) -> np.ndarray:
    nested = () if sub_chains is None else nested_r_hat_and_ess(draws[..., sub_chains])
    return np.array([*r_hat_and_ess(draws), tail_ess(draws), *nested])


def _is_settled(draws: np.ndarray) -> bool:
    """Whether the draws rule out that either end lies `_LEEWAY` to either side. A positive quantity is logged.

    Each of those four places has its own ESS, which is small if the chains get there only by rare, long excursions.
    """
    draws = np.log(draws) if draws.min() > 0 else draws
    ends = np.quantile(draws, TAILS)
    if ends[0] == ends[1]:
        return True
    below = draws <= np.add.outer(ends, _LEEWAY * np.ptp(ends) * np.array([-1, 1])).reshape(-1, 1, 1)
    shares = np.repeat(TAILS, 2)
    errors = np.sqrt(shares * (1 - shares) / ess_of_share(below))
    return bool((np.abs(below.mean(axis=(1, 2)) - shares) >= _STANDARD_ERRORS * errors).all())


def _stuck(draws: np.ndarray, sub_chains: np.ndarray) -> int:
    """Count the sub-chains that stood still for half of their length. One among so many may move no R-hat or ESS."""
    moves = np.diff(draws[..., sub_chains]).any(axis=0).cumsum(axis=-1)
    half = sub_chains.shape[1] // 2
    return int((moves[..., half:] == moves[..., :-half]).any(axis=-1).sum())
