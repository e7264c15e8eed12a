"""How to sample."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from epigrad.core.parameters import Declaration, checked_number
from epigrad.errors import InputError, option, unknown_name

METHODS = ("nuts", "laplace", "prior")
#: The default: NUTS, unless a quicker sampler suits the model and passes the same checks.
AUTO = "auto"
_DRAWS, _SHORT = 1000, 500
_LIMITS = {
    "chains": (1, 64),
    "warmup": (0, 100_000),
    "draws": (8, 100_000),
    "retries": (0, 5),
    "cores": (1, 4096),
    "seed": (0, 2**63 - 1),
}


@dataclass(frozen=True)
class Sampling:
    """The sampler's keywords, which `posterior/call.py` explains. None leaves the choice to `settled`."""

    method: str = AUTO
    seed: int = 0
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    target_accept: float | None = None
    retries: int | None = None
    cores: int | None = None

    def __post_init__(self) -> None:
        if self.method not in (*METHODS, AUTO):
            raise unknown_name("method", self.method, (AUTO, *METHODS))
        for name, (low, high) in _LIMITS.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and low <= value <= high):
                raise InputError(f"{option(name)} must be a whole number from {low} to {high:,}, not {value!r}.")
        checked_number(option("target_accept"), self.target_accept, Declaration(low=0.5, high=1, high_included=False))

    @classmethod
    def among(cls, arguments: Mapping[str, object]) -> "Sampling":
        """Those of a verb's arguments that are the sampler's. None stands for the default."""
        names = [each.name for each in fields(cls)]
        return cls(**{name: arguments[name] for name in names if arguments.get(name) is not None})  # type: ignore[arg-type]

    @property
    def short(self) -> bool:
        """Whether the user asked for chains that can hardly pass the checks."""
        return self.draws is not None and self.draws < _SHORT

    @property
    def allows_hmc(self) -> bool:
        """Whether vectorised HMC may be tried. Chains that are short, or that the user tuned, are left to NUTS."""
        return self.method == AUTO and self.warmup is None and self.target_accept is None and not self.short

    def settled(self, hard: bool) -> "Settled":
        """With every default filled in. A `hard` posterior, one with a walk or many regions, takes smaller steps."""
        chosen = self.warmup is not None or self.draws is not None
        filled = replace(
            self,
            method="nuts" if self.method == AUTO else self.method,
            warmup=300 if self.warmup is None else self.warmup,
            draws=self.draws or _DRAWS,
            target_accept=self.target_accept or (0.93 if hard else 0.87),
            retries=(0 if chosen else 3) if self.retries is None else self.retries,
        )
        return Settled(**vars(filled))

    def rng(self, purpose: str) -> np.random.Generator:
        """A separate random generator for each purpose, so that one part never changes another's numbers."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])


@dataclass(frozen=True)
class Settled(Sampling):
    """The settings of one attempt. Those that a retry works out may pass the limits on what a user gives."""

    method: str = "nuts"
    warmup: int = 0
    draws: int = 0
    target_accept: float = 0.0
    retries: int = 0

    def __post_init__(self) -> None:
        pass
