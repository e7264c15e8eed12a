"""Trying many unsmoothed rules, whose loss has no gradient with respect to a threshold, and keeping the best."""

from typing import NamedTuple

import numpy as np
import scipy

from epigrad._xla.compile import in_parallel
from epigrad.control import descent
from epigrad.control.form import Form
from epigrad.control.policy import Frame
from epigrad.control.search import FEASIBLE
from epigrad.control.shares import Shares
from epigrad.control.transcription import Transcription
from epigrad.core.arrays import Matrix

#: Rules in one call, for one model and over draws.
_AT_ONCE = {False: 128, True: 8}
#: The steps of the solver that one round may take, for a model of five states; and the fewest and most rules in it.
_WORK, _FEWEST, _MOST = 2e7, 160, 8192
#: Above this many numbers, even points cannot cover the ranges.
_COVERED = 8


class Trial(NamedTuple):
    """A rule's shares as one row, with its risk and its largest excess over a limit."""

    row: np.ndarray
    loss: float
    violation: float

    @property
    def shares(self) -> Shares:
        return self.row[None]


class Trials:
    """`best` are the best rules so far, no two with the same loss. Each is rounded as it would be announced."""

    def __init__(self, nlp: Transcription, form: Form, frame: Frame, seed: int) -> None:
        self.nlp, self.form, self.frame = nlp.of(form), form, frame
        self.best: list[Trial] = []
        self._tried: set[bytes] = set()
        self._rng, self._at_once = np.random.default_rng(seed), _AT_ONCE[nlp.instance.batched]
        found, horizon = nlp.evaluate(nlp.idle), frame.horizon
        checks = horizon.checks if found.excess.size + found.depths.size else 1
        work = found.last.size / 5 * horizon.steps * checks * nlp.substeps
        self.round = int(np.clip(_WORK / work, _FEWEST, _MOST))

    def __len__(self) -> int:
        return len(self._tried)

    def add(self, rows: Matrix) -> None:
        """Try these rules, but for those that were tried before."""
        fresh = {row.tobytes(): row for row in self.rounded(rows) if row.tobytes() not in self._tried}
        self._tried |= set(fresh)
        ranked = sorted([*self.best, *self.scored(np.array(list(fresh.values())))], key=self._rank)
        distinct = {(trial.loss, trial.violation): trial for trial in reversed(ranked)}
        self.best = sorted(distinct.values(), key=self._rank)[: self._at_once // 4]

    def cover(self) -> None:
        """Try rules that are spread evenly over the ranges."""
        if 0 < self.form.size <= _COVERED:
            rows = np.tile(self.best[0].row, (2 ** int(np.log2(2 * self.round)), 1))
            rows[:, : self.form.size] = scipy.stats.qmc.Sobol(self.form.size, seed=self._rng).random(len(rows))
            self.add(rows)

    def climb(self) -> None:
        """One round of trying neighbours of the best, near and far."""
        count, size, rng = 2 * self._at_once, self.form.size, self._rng
        for _ in range(self.round // count if size else 0):
            rows = np.array([self.best[int(len(self.best) * share**2)].row for share in rng.random(count)])
            near = self.form.rule._near(self.form.numbers(rows), rng)  # type: ignore[arg-type]
            if near is None:
                moving = rng.random((count, size)) < rng.uniform(0.3, 1, (count, 1))
                moves = moving * rng.normal(size=(count, size)) * 10 ** rng.uniform(-3.3, -0.7, (count, 1))
                rows[:, :size] = (rows[:, :size] + moves).clip(0, 1)
            else:
                rows[:, :size] = self.form.rows(near, count)
            self.add(rows)

    def rounded(self, rows: Matrix) -> Matrix:
        numbers = self.form.rule._rounded(self.form.numbers(rows), self.frame)  # type: ignore[arg-type]
        return np.concatenate([self.form.rows(numbers, len(rows)), rows[:, self.form.size :]], axis=1)

    def scored(self, rows: Matrix) -> list[Trial]:
        """These rules, whether or not they were tried before."""
        nlp = self.nlp

        def some(first: int) -> list[Trial]:
            batch = rows[first : first + self._at_once]
            padded = np.resize(batch, (self._at_once, 1, batch.shape[1]))
            losses, worst = nlp.run(descent.evaluate_many, nlp.instance, padded, np.int64(nlp.substeps))
            return [self._trial(*each) for each in zip(batch, losses, worst, strict=False)]

        return [trial for batch in in_parallel(some, range(0, len(rows), self._at_once)) for trial in batch]

    def _trial(self, row: np.ndarray, losses: np.ndarray, worst: np.ndarray) -> Trial:
        if not np.isfinite(losses).all() or np.isnan(worst).any():
            return Trial(row, np.inf, np.inf)
        if len(losses) == 1:
            return Trial(row, float(losses[0]), float(np.expm1(max(worst[0], 0))))
        return Trial(
            row, self.nlp.risk.of(losses), float(np.expm1(worst[self.nlp.easiest(worst[:, None])].max(initial=0)))
        )

    def _rank(self, trial: Trial) -> tuple[float, float]:
        if self.form.scheduled and np.isfinite(trial.loss):
            # The schedule of the other controls is yet to be fitted to this rule, which will mend a small excess.
            return 0.0, trial.loss + abs(trial.loss) * trial.violation
        return max(trial.violation, FEASIBLE / 3), trial.loss
