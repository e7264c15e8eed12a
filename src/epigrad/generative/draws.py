"""Posterior draws as a simulation takes them, each with random numbers of its own."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class PosteriorDraws:
    """Fitted and derived `values`, with the draws on their first axis. `numbers` count them chain by chain."""

    values: Mapping[str, np.ndarray]
    numbers: np.ndarray
    seed: int = 0
    #: The paths that the fit recorded, which stand in for a process whose code is not at hand.
    paths: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: Keeps apart the random numbers of regions that share a seed.
    region: str = ""

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        values, paths = ({name: each[rows] for name, each in part.items()} for part in (self.values, self.paths))
        return replace(self, values=values, paths=paths, numbers=self.numbers[rows])

    def generator(self, purpose: str, number: int) -> np.random.Generator:
        """Common random numbers: the same for one purpose and `number`, whatever else is run."""
        return np.random.default_rng([self.seed, zlib.crc32(f"{self.region}/{purpose}".encode()), number])

    def generators(self, purpose: str) -> list[np.random.Generator]:
        """One for each draw, so that its future is the same in any batch."""
        return [self.generator(purpose, number) for number in self.numbers]
