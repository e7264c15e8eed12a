"""Whether chains have converged, by rank-normalised R-hat and bulk effective sample size."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epigrad._xla.compile import in_parallel
from epigrad.infer.diagnostics import r_hat_and_ess
from epigrad.messages import Message

MAX_R_HAT, MIN_ESS, MAX_DIVERGENT_SHARE = 1.01, 400, 0.001
_NUMBERS_AT_ONCE = 100_000
#: Stands for the quantities when no chain has moved at all.
_EVERY = Message("every parameter")


@dataclass(frozen=True)
class Convergence:
    """R-hat and ESS of every number that varies between draws. Both are empty for draws that are not from chains."""

    r_hat: dict[str, float]
    ess: dict[str, float]
    divergences: int
    divergent_share: float

    @property
    def max_r_hat(self) -> float:
        return float(np.max(list(self.r_hat.values()))) if self.r_hat else np.nan

    @property
    def min_ess(self) -> float:
        return float(np.min(list(self.ess.values()))) if self.ess else np.nan

    @property
    def diverged(self) -> bool:
        return self.divergent_share > MAX_DIVERGENT_SHARE

    @property
    def mixed(self) -> bool:
        return self.max_r_hat <= MAX_R_HAT and self.min_ess >= MIN_ESS

    @property
    def ok(self) -> bool:
        return not self.failures()

    def failures(self) -> list[Message]:
        """Each failed check, in words."""
        found = []
        if self.r_hat and not self.max_r_hat <= MAX_R_HAT:
            worst = list(self.r_hat)[np.argmax(list(self.r_hat.values()))]
            worst = _EVERY if worst == _EVERY else worst
            failure = Message("R-hat is {max_r_hat:.3f} for {worst} (the limit is {max_r_hat_limit})").format(
                max_r_hat=self.max_r_hat, worst=worst, max_r_hat_limit=MAX_R_HAT
            )
            found.append(failure)
        if self.ess and not self.min_ess >= MIN_ESS:
            worst = list(self.ess)[np.argmin(list(self.ess.values()))]
            failure = Message("{worst} has {min_ess:.0f} effective draws (it needs {min_ess_limit})").format(
                worst=worst, min_ess=self.min_ess, min_ess_limit=MIN_ESS
            )
            found.append(failure)
        if self.diverged:
            failure = Message(
                "{divergent_share:.2%} of the draws diverged (the limit is {max_divergent_share:.1%})"
            ).format(divergent_share=self.divergent_share, max_divergent_share=MAX_DIVERGENT_SHARE)
            found.append(failure)
        return found


def scalars(values: Mapping[str, Any], draw_axes: int = 2) -> Iterator[tuple[str, np.ndarray]]:
    """Each number's draws, with the entries of an array named `drift[0]`, `drift[1]`, and so on."""
    for name, draws in values.items():
        for index in np.ndindex(draws.shape[draw_axes:]):
            yield f"{name}{list(index) if index else ''}", draws[(..., *index)]


def assess(values: Mapping[str, np.ndarray], diverging: np.ndarray | None) -> Convergence:
    """The checks for draws by chain; none for draws with no record of divergences, which are not from a sampler."""
    if diverging is None:
        return Convergence({}, {}, 0, 0.0)
    varying = {name: draws for name, draws in scalars(values) if np.isfinite(draws).all() and np.ptp(draws) > 0}
    if not varying:
        return Convergence({str(_EVERY): np.inf}, {}, int(diverging.sum()), float(diverging.mean()))
    stacked = np.stack(list(varying.values()))
    parts = np.array_split(stacked, min(len(stacked), max(2, stacked.size // _NUMBERS_AT_ONCE)))
    r_hat, ess = np.hstack(in_parallel(r_hat_and_ess, parts))
    return Convergence(
        dict(zip(varying, r_hat, strict=True)),
        dict(zip(varying, ess, strict=True)),
        int(diverging.sum()),
        float(diverging.mean()),
    )
