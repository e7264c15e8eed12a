"""A finished fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from epigrad._xla.compile import Compiler
from epigrad.core.draws import MODEL_CHANGED, Draws
from epigrad.core.model import Model
from epigrad.core.probing import signature
from epigrad.core.signals import INFECTIONS
from epigrad.data.counts import Day
from epigrad.errors import InputError
from epigrad.generative.epidemic import with_fitted
from epigrad.posterior.rerun.origin import draws_on
from epigrad.posterior.rerun.record import Record
from epigrad.results import Result


class _WithDraws(Result):
    """A result that holds draws."""

    @property
    def posterior(self) -> xr.Dataset:
        """The draws by chain, as ArviZ takes them."""
        return self.groups["posterior"]

    def to_xarray(self) -> xr.Dataset:
        """The draws by chain."""
        return self.posterior

    def to_arviz(self) -> Any:
        """Every group, as the installed ArviZ holds them: an `InferenceData` before 1.0, and a `DataTree` since."""
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**dict[str, Any](self.groups))
        return xr.DataTree.from_dict(self.groups)


class PooledFit(_WithDraws):
    """The posterior of a hierarchical fit of several regions, with the regions as a dimension."""


class TogetherFit(PooledFit):
    """The posterior of regions that share one epidemic. Read `warnings` before the numbers."""


@dataclass(frozen=True, repr=False, eq=False)
class Fit(_WithDraws):
    """One region's posterior with its checks. Read `warnings` before the numbers."""

    #: The model that was fitted, so that `draws` need not be told it again. It is not saved.
    _model: Model | None = None

    def draws(
        self, n: int | None = None, at: Day | None = None, seed: int = 0, model: Model | type[Model] | None = None
    ) -> Draws:
        """Pick `n` posterior draws at random, as models in their state at the start of the day `at`.

        `optimize` starts from these. The draws that were not picked are kept as `spare`, to judge a policy on. A saved
        result never loads code, so one that was fitted with a model of your own needs that `model` again.

        Args:
            n: How many draws to take; all of them unless given.
            at: A day of the window, or the day after it; the first day unless given. In a plan, only random walks and
                cycles continue from that day.
            seed: The same seed picks the same draws, and gives them the same future drift.
            model: The model or its class, for a saved fit of a model of your own.
        """
        total = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        if n is not None and not (isinstance(n, int | np.integer) and 1 <= n <= total):
            raise InputError(f"The fit has {total:,} draws, so the number taken must be from 1 to that, not {n!r}.")
        record = self._record(model)
        return self._draws(record[np.random.default_rng(seed).permutation(total)], n, record.day(at), seed)

    def _record(self, model: Model | type[Model] | None = None) -> Record:
        return Record.of(self, self._model if model is None else model)

    def _draws(self, record: Record, n: int | None, day: int, seed: int) -> Draws:
        """The first `n` draws of a record of this fit, on a day of the window."""
        everything = draws_on(record, day, seed)
        return replace(
            everything[:n],
            spare=None if n in (None, len(record)) else everything[n:],
            date=str((record.window[0] + pd.Timedelta(days=day)).date()),
            simulated=self.summary["data"]["simulated"],
            doubts=(*self._doubts(record), *everything.doubts),
            last_fitted=str(record.window[-1].date()),
            infections=self._infections(record.values),
        )

    def _doubts(self, record: Record) -> tuple[str, ...]:
        """The codes of the warnings that any work on the draws inherits."""
        codes = [entry["code"] for entry in self.warnings if entry["code"] not in ("plan_failed", "no_such_quantity")]
        changed = self._has_changed(jax.tree.map(lambda leaf: leaf[0], record.models))
        return tuple(dict.fromkeys(codes + [MODEL_CHANGED] * changed))

    def _infections(self, values: Mapping[str, np.ndarray]) -> float | None:
        """The median number infected in the window. Without saved signals, it is the cases over `reporting`."""
        data, signals = self.summary["data"], self.groups.get("signals", xr.Dataset())
        if INFECTIONS in signals:
            return float(signals[INFECTIONS].sum("day_of_window").median()) * data["population"]
        reporting = values.get("reporting")
        return None if reporting is None or data["total"] is None else data["total"] / float(np.median(reporting))

    def _has_changed(self, template: Model) -> bool:
        """Whether the model's code now does something else at the first draw than it did in the fit."""
        recorded = self.summary["model"].get("signature")
        if recorded is None:
            return False
        first = {str(name): draws.values[0, 0] for name, draws in self.posterior.items()}
        found = Compiler().bind(signature, with_fitted(template, first))()
        return not np.allclose(found, np.array(recorded, float), rtol=1e-8, atol=1e-8, equal_nan=True)
