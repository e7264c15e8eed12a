"""A finished fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from epigrad.core.arrays import Array
from epigrad.core.compile import Compiler
from epigrad.core.draws import MODEL_CHANGED, Draws
from epigrad.core.dynamics import Dynamics
from epigrad.core.inputs import Steps
from epigrad.core.model import Model, State
from epigrad.core.module import as_arrays, build, with_values
from epigrad.core.probing import signature
from epigrad.core.simulate import integrate
from epigrad.core.solver import Solver, require
from epigrad.data.counts import Day, as_day
from epigrad.errors import InputError, option
from epigrad.inference.model.epidemic import with_fitted
from epigrad.inference.model.processes import RandomWalk
from epigrad.inference.model.registry import modules_of
from epigrad.inference.model.signals import INFECTIONS
from epigrad.inference.model.timeline import Timeline
from epigrad.inference.parameter import Values
from epigrad.models import CATALOGUE
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FATALITY = "fatality"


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


class TogetherFit(PooledFit):
    """The posterior of regions that share one epidemic. Read `warnings` before the numbers."""

    def plot(self) -> "Figure":
        """The protection curve, the shared path, and how closely the regions follow each other."""
        from epigrad.figures.together import overview

        return overview(self)


@dataclass(frozen=True, repr=False, eq=False)
class Fit(_WithDraws):
    """One region's posterior with its checks. Read `warnings` before the numbers."""

    #: The model that was fitted, so that `draws` need not be told it again. It is not saved.
    _model: Model | None = None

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

        Args:
            n: How many draws to take; all of them unless given.
            at: A day of the window, or the day after it. Whatever varies in time is held at its value of that day.
            seed: The same seed picks the same draws.
            model: The model or its class, for a saved fit of a model of your own.
        """
        total = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        if n is not None and not (isinstance(n, int | np.integer) and 1 <= n <= total):
            raise InputError(f"The fit has {total:,} draws, so the number taken must be from 1 to that, not {n!r}.")
        order = np.random.default_rng(seed).permutation(total)

        def shuffled(group: xr.Dataset) -> dict[str, np.ndarray]:
            return {str(name): each.values.reshape(total, *each.shape[2:])[order] for name, each in group.items()}

        values = shuffled(self.posterior)
        template = self._template(model, values)
        fitted = {name: values[name] for name in template.declarations() if name in values}
        paths = shuffled(self.groups["paths"]) if "paths" in self.groups else self._paths_from_draws(values, total)
        acting = {"transmission", *template.inputs, *template.declarations()}
        day = self._day(at)
        # A model's own parameter of that name may mean anything.
        fatality = None if FATALITY in template.declarations() else self._fatality(values, paths, day, total)
        paths = {name: path.astype(float) for name, path in paths.items() if name in acting}
        models = _batch(template, fitted, total)

        states = _starts(models) if day == 0 else require(*_states_on(models, paths, np.float64(day)))
        now = {name: value for name, path in paths.items() if (value := self._held_from(day, name, path)) is not None}
        transmission = now.get("transmission", np.ones(total))
        moved = {name: value for name, value in now.items() if name in template.declarations()}
        everything = Draws(with_values(models, moved), jax.device_get(states), transmission, fatality=fatality)
        doubts = [entry["code"] for entry in self.warnings if entry["code"] not in ("plan_failed", "no_such_quantity")]
        doubts += [MODEL_CHANGED] * self._has_changed(template)
        doubts += [f"{name}_not_carried_over" for name in now if name in template.inputs]
        return replace(
            everything[:n],
            spare=None if n in (None, total) else everything[n:],
            date=str((self._days[0] + pd.Timedelta(days=day)).date()),
            simulated=self.summary["data"]["simulated"],
            doubts=tuple(dict.fromkeys(doubts)),
            last_fitted=str(self._days[-1].date()),
            infections=self._infections(values),
        )

    def _fatality(self, values: Mapping[str, Array], paths: Mapping[str, Array], day: int, total: int) -> Array | None:
        """By draw, the deaths for each infection on that day, if the fit has deaths."""
        if FATALITY in paths:
            return paths[FATALITY][:, min(day, len(self._days) - 1)].astype(float)
        held = self.summary["held"].get(FATALITY)
        return values.get(FATALITY) if held is None else np.broadcast_to(held, (total, *np.shape(held)))

    def _infections(self, values: Mapping[str, np.ndarray]) -> float | None:
        """The median of the people infected in the window. Without saved signals, the cases over their reporting."""
        data, signals = self.summary["data"], self.groups.get("signals", xr.Dataset())
        if INFECTIONS in signals:
            return float(signals[INFECTIONS].sum("day_of_window").median()) * data["population"]
        reporting = values.get("reporting", self.summary["held"].get("reporting"))
        return None if reporting is None or data["total"] is None else data["total"] / float(np.median(reporting))

    def _has_changed(self, template: Model) -> bool:
        """Whether the model's code now does something else at the first draw than it did in the fit."""
        recorded = self.summary["model"].get("signature")
        if recorded is None:
            return False
        first = {str(name): draws.values[0, 0] for name, draws in self.posterior.items()}
        found = Compiler().bind(signature, with_fitted(template, first))()
        return not np.allclose(found, np.array(recorded, float), rtol=1e-8, atol=1e-8, equal_nan=True)

    def _held_from(self, day: int, name: str, path: np.ndarray) -> np.ndarray | None:
        """By draw, the value at which something that varies stays from `day` on; None leaves the model's own."""
        processes = self.summary.get("varying", {"psi": [{"kind": "doses"}]}).get(name, [])
        kinds = {process["kind"]: process for process in processes}
        if "doses" in kinds or (day == 0 and "known" not in kinds):
            return None
        if day < path.shape[1] or (after := kinds.get("known", {}).get("after")) is None:
            return path[:, min(day, path.shape[1] - 1)]
        last = float(self.groups["constant_data"][name][-1])
        return path[:, -1] * after / last if last else np.full_like(path[:, -1], after)

    def _template(self, model: Model | type[Model] | None, values: Mapping[str, np.ndarray]) -> Model:
        """The model with its fixed values, and the first draw of the others."""
        name, given = self.summary["model"]["name"], self._model if model is None else model
        if given is None and name not in CATALOGUE:
            raise InputError(f"This fit used a model of your own, {name}. Name it again with {option('model')}.")
        given = CATALOGUE[name] if given is None else given
        kind = given if isinstance(given, type) else type(given)
        if kind.__name__ != (CATALOGUE[name].__name__ if name in CATALOGUE else name.rpartition(":")[2]):
            raise InputError(f"This fit is of the model {name}, so its draws cannot be those of {kind.__name__}.")
        numbers = self.summary["model"]["fixed"] | {key: values[key][0] for key in kind.declarations() if key in values}
        networks = modules_of(given)
        weights = {key: np.asarray(numbers[key], float) for key in networks}
        return with_fitted(as_arrays(build(kind, numbers | networks)), weights)

    @property
    def _days(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.groups["constant_data"]["day_of_window"].values)

    def _day(self, at: Day | None) -> int:
        days = self._days
        date = days[0] if at is None else as_day(at, option("at"))
        if not 0 <= (date - days[0]).days <= len(days):
            raise InputError(
                f"{option('at', str(date.date()))} is outside the fitted window, {days[0].date()} to "
                f"{days[-1].date()}. Choose one of its days, or the day after it."
            )
        return (date - days[0]).days

    def _paths_from_draws(self, values: dict[str, np.ndarray], total: int) -> dict[str, np.ndarray]:
        """A batch's fit, like the first release's, has no paths but those of drift, covariates and doses."""
        constant, days, known = self.groups["constant_data"], len(self._days), {**self.summary["held"], **values}
        terms = [np.outer(known[name], constant[name].values) for name in sorted(set(map(str, constant)) - {"psi"})]
        if "drift" in values:
            walk = RandomWalk(self.summary["settings"]["drift_days"])
            terms.append(values["drift"] @ walk.columns(Timeline(self._days, days)).T)
        paths = {"transmission": np.exp(sum(terms))} if terms else {}
        paths |= {"psi": constant["psi"].values} if "psi" in constant else {}
        return {name: np.broadcast_to(path, (total, days)) for name, path in paths.items()}


def _batch(template: Model, fitted: Mapping[str, Array], total: int) -> Model:
    """One model for each draw."""
    models = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (total, *leaf.shape)), template)
    if set(fitted) & set(modules_of(template)):
        return jax.device_get(jax.vmap(with_fitted)(models, fitted))
    return with_values(models, fitted)


@jax.jit
def _starts(models: Model) -> State:
    return jax.vmap(lambda model: Dynamics.of(model).start())(models)


@jax.jit
def _states_on(models: Model, paths: Values, day: Array) -> tuple[State, Array]:
    def one(draw: tuple[Model, Values]) -> tuple[State, Array]:
        dynamics = Dynamics.of(draw[0], {name: Steps(daily, every=1.0) for name, daily in draw[1].items()})
        run, ok = integrate(dynamics, dynamics.start(), jnp.array([day]), Solver(rtol=1e-8))
        return {name: path[0] for name, path in run.states.items()}, ok

    return jax.lax.map(one, (models, paths))
