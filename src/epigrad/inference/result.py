"""A finished fit."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from epigrad.core.draws import Draws
from epigrad.core.dynamics import Dynamics
from epigrad.core.inputs import Steps
from epigrad.core.model import Model
from epigrad.core.module import as_arrays, build, with_values
from epigrad.core.simulate import integrate
from epigrad.core.solver import Solver, require
from epigrad.data.counts import Day, as_day
from epigrad.errors import InputError
from epigrad.inference.parts import drift_basis
from epigrad.models import CATALOGUE
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    """Several regions' joint posterior, with the regions as a dimension."""


@dataclass(frozen=True, repr=False, eq=False)
class Fit(_WithDraws):
    """One region's posterior with its checks. Read `warnings` before the numbers."""

    #: The class that was fitted, so that `draws` need not be told it again. It is not saved.
    _kind: type[Model] | None = None

    def plot(self) -> "Figure":
        """The counts with their band, R_t, and prior against posterior."""
        from epigrad.figures.fit import overview

        return overview(self)

    def draws(
        self, n: int | None = None, at: Day | None = None, seed: int = 0, model: Model | type[Model] | None = None
    ) -> Draws:
        """`n` draws picked at random, as models in their state at the start of the day `at`; the others are `spare`.

        `at` is the window's first day unless given. A saved result never loads code, so one that was fitted with a
        model of the user's own needs that `model` again.
        """
        total = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        if n is not None and not (isinstance(n, int | np.integer) and 1 <= n <= total):
            raise InputError(f"The fit has {total:,} draws, so the number taken must be from 1 to that, not {n!r}.")
        order = np.random.default_rng(seed).permutation(total)
        values = {
            str(name): draws.values.reshape(total, *draws.shape[2:])[order] for name, draws in self.posterior.items()
        }
        kind = self._model_class(model)
        fitted = {name: values[name] for name in kind.declarations() if name in values}
        template = as_arrays(
            build(kind, self.summary["model"]["fixed"] | {name: value[0] for name, value in fitted.items()})
        )
        models = with_values(jax.tree.map(lambda leaf: np.broadcast_to(leaf, (total, *leaf.shape)), template), fitted)

        day, paths = self._day(at), self._daily_inputs(values, total)
        if day == 0:
            states, transmission = _starts(models), np.ones(total)
        else:
            states = require(*_states_on(models, paths, np.float64(day)))
            transmission = paths["transmission"][:, min(day, paths["transmission"].shape[1] - 1)]
        everything = Draws(models, jax.device_get(states), transmission)
        return replace(
            everything[:n],
            spare=None if n in (None, total) else everything[n:],
            date=str(as_day(at or self.groups["constant_data"]["day_of_window"].values[0], "--at").date()),
            simulated=self.summary["data"]["simulated"],
            doubts=tuple(dict.fromkeys(entry["code"] for entry in self.warnings if entry["code"] != "plan_failed")),
        )

    def _model_class(self, model: Model | type[Model] | None) -> type[Model]:
        name = self.summary["model"]["name"]
        if model is None:
            if self._kind is None and name not in CATALOGUE:
                raise InputError(
                    f"This fit used a model of your own, {name}. Name it again with --model (model= in Python)."
                )
            return self._kind or CATALOGUE[name]
        kind = model if isinstance(model, type) else type(model)
        if kind.__name__ != (CATALOGUE[name].__name__ if name in CATALOGUE else name.rpartition(":")[2]):
            raise InputError(f"This fit is of the model {name}, so its draws cannot be those of {kind.__name__}.")
        return kind

    def _day(self, at: Day | None) -> int:
        days = pd.DatetimeIndex(self.groups["constant_data"]["day_of_window"].values)
        date = days[0] if at is None else as_day(at, "--at")
        if not 0 <= (date - days[0]).days <= len(days):
            raise InputError(
                f"--at {date.date()} is outside the fitted window, {days[0].date()} to {days[-1].date()}. Choose one "
                "of its days, or the day after it."
            )
        return (date - days[0]).days

    def _daily_inputs(self, values: dict[str, np.ndarray], total: int) -> dict[str, np.ndarray]:
        constant = self.groups["constant_data"]
        days = constant.sizes["day_of_window"]
        known = {**self.summary["held"], **values}
        log_transmission = np.zeros((total, days))
        if "drift" in values:
            log_transmission += values["drift"] @ drift_basis(days, self.summary["settings"]["drift_days"]).T
        for name in sorted(set(map(str, constant)) - {"psi"}):
            log_transmission += np.outer(known[name], constant[name].values)
        psi = {"psi": np.broadcast_to(constant["psi"].values, (total, days))} if "psi" in constant else {}
        return {"transmission": np.exp(log_transmission), **psi}


@jax.jit
def _starts(models: Model) -> Any:
    return jax.vmap(lambda model: Dynamics.of(model).start())(models)


@jax.jit
def _states_on(models: Model, paths: dict[str, Any], day: Any) -> tuple[Any, Any]:
    def one(draw: tuple[Model, dict[str, Any]]) -> tuple[Any, Any]:
        dynamics = Dynamics.of(draw[0], {name: Steps(daily, every=1.0) for name, daily in draw[1].items()})
        run, ok = integrate(dynamics, dynamics.start(), jnp.array([day]), Solver(rtol=1e-8))
        return {name: path[0] for name, path in run.states.items()}, ok

    return jax.lax.map(one, (models, paths))
