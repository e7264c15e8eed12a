"""Following a branch of endemic steady states round its folds, by pseudo-arclength continuation (Keller 1977)."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy

from epigrad.analysis.steady import SIZE, VALUE, Point, Steady, axis
from epigrad.errors import SolveError

_LONGEST, _SHORTEST, _MOST_POINTS = 0.03, 1e-9, 5000
# A branch is followed down to this ε, and from there to the threshold along its tangent.
_NEARLY_FREE = 1e-9


@dataclass(frozen=True)
class Event:
    """A threshold, a fold, or a change of stability elsewhere (a Hopf point), at the point `z`."""

    kind: str
    z: Point
    backward: bool | None = None


@dataclass(frozen=True)
class Tracer:
    """Follows branches between `low` and `high`. Lengths count the parameter by that range, or by its own size."""

    steady: Steady
    low: float
    high: float
    relative: bool = False

    def from_threshold(self, value: float) -> Point | None:
        """The nearly disease-free endemic point near a `value` at which the reproduction number is 1, or None."""
        guess = self.steady.free(value)[0].copy()
        guess[SIZE] = _NEARLY_FREE
        return self.steady.solve(guess, axis(guess, SIZE))

    def branch(self, seed: Point) -> tuple[list[Point], list[Event]]:
        """The points of the branch through `seed`, in order and with its events among them, and those events."""
        direction = self._tangent(seed, np.ones(len(seed)))
        onward, closed = self._follow(seed, direction)
        back = [] if closed else self._follow(seed, -direction)[0][1:]
        path = [*((z, -tangent) for z, tangent in reversed(back)), *onward]
        points, events = [path[0][0]], []
        for (a, before), (b, after) in pairwise(path):
            if before[VALUE] * after[VALUE] < 0:
                events.append(Event("fold", self._locate(a, b, lambda z, t=before: self._tangent(z, t)[VALUE])))  # type: ignore[misc]
                points.append(events[-1].z)
            elif self._growth(a) * self._growth(b) < 0 and min(a[SIZE], b[SIZE]) > 2 * _NEARLY_FREE:
                events.append(Event("hopf", self._locate(a, b, self._growth)))
                points.append(events[-1].z)
            points.append(b)
        ends = [path[0], path[-1]] if len(path) > 1 else path
        return points, events + [self._threshold(*end) for end in ends if end[0][SIZE] < 2 * _NEARLY_FREE]

    def lies_on(self, z: Point, points: list[Point]) -> bool:
        """Whether the branch through `points` passes through `z`."""
        units = self._units(z)
        line = (np.array(points) - z) / units
        nearest = int(np.linalg.norm(line, axis=1).argmin())
        if np.linalg.norm(line[nearest]) > _LONGEST:
            return False
        tangent = self._tangent(points[nearest], np.ones(len(z)))
        found = self.steady.solve(points[nearest] - units * tangent * (line[nearest] @ tangent), tangent / units)
        return bool(np.linalg.norm(line[nearest] if found is None else (found - z) / units) < 1e-6)

    def _follow(self, z: Point, tangent: np.ndarray) -> tuple[list[tuple[Point, np.ndarray]], bool]:
        """The points and tangents in one direction, and whether the branch came back to its start."""
        path, length = [(z, tangent)], _LONGEST / 4
        while not self._leaves(z, tangent):
            found = self._step(z, tangent, length)
            turned = None if found is None else self._tangent(found, tangent)
            if found is None or turned is None or turned @ tangent < 0.99 or self._distance(z, found) > 1.5 * length:
                length /= 2
            else:
                z, tangent, length = found, turned, min(1.5 * length, _LONGEST)
                path.append((z, tangent))
                if len(path) > 10 and self._distance(z, path[0][0]) < length / 2 and tangent @ path[0][1] > 0.9:
                    return [*path, path[0]], True
            if length < _SHORTEST or len(path) > _MOST_POINTS:
                raise SolveError(
                    f"A branch of equilibria could not be followed past {self.steady.name} = {z[VALUE]:.6g}: a state "
                    "turns negative there, or a rate is not smooth. Choose a range that stops short of it."
                )
        return path, False

    def _step(self, z: Point, tangent: np.ndarray, length: float) -> Point | None:
        """One step along the tangent and back to the branch, cut short to land on an edge."""
        move, normal = length * tangent * self._units(z), tangent / self._units(z)
        for index, edge in ((VALUE, self.low), (VALUE, self.high), (SIZE, _NEARLY_FREE)):
            if move[index] and 1e-9 < (edge - z[index]) / move[index] <= 1:
                move, normal = move * (edge - z[index]) / move[index], axis(z, index)
        return self.steady.solve(z + move, normal)

    def _leaves(self, z: Point, tangent: np.ndarray) -> bool:
        margin = 1e-9 * self._units(z)[VALUE]
        beyond = z[VALUE] <= self.low + margin if tangent[VALUE] < 0 else z[VALUE] >= self.high - margin
        return bool(beyond or (z[SIZE] < 2 * _NEARLY_FREE and tangent[SIZE] < 0))

    def _threshold(self, z: Point, tangent: np.ndarray) -> Event:
        """The bifurcation is backward if the branch leaves it on the side where the reproduction number is below 1."""
        slope = tangent * self._units(z) / tangent[SIZE]
        z = z - z[SIZE] * slope
        nudge = 1e-6 * self._units(z)[VALUE] * np.sign(slope[VALUE])
        return Event("threshold", z, self.steady.free(z[VALUE] + nudge)[1] < self.steady.free(z[VALUE])[1])

    def _locate(self, a: Point, b: Point, test: Callable[[Point], float]) -> Point:
        def point(share: float) -> Point:
            found = self.steady.solve(a + share * (b - a), (b - a) / self._units(a) ** 2 / self._distance(a, b))
            return a + share * (b - a) if found is None else found

        return point(scipy.optimize.brentq(lambda share: test(point(share)), 0, 1, xtol=1e-12))

    def _growth(self, z: Point) -> float:
        return float(self.steady.describe(z)[1].real.max())

    def _tangent(self, z: Point, like: np.ndarray) -> np.ndarray:
        jacobian = self.steady.jacobian(z) * self._units(z)
        sizes = np.abs(jacobian).max(axis=1, keepdims=True)
        tangent = np.linalg.svd(jacobian / np.where(sizes > 0, sizes, 1))[2][-1]
        return tangent if tangent @ like >= 0 else -tangent

    def _distance(self, z: Point, other: Point) -> float:
        return float(np.linalg.norm((other - z) / self._units(z)))

    def _units(self, z: Point) -> np.ndarray:
        return np.append(np.ones(len(z) - 1), 10 * z[VALUE] if self.relative else self.high - self.low)
