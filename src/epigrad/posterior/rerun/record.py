"""What a fit's result says of each draw: its model, its parameters and its paths."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from epigrad.core.arrays import Array
from epigrad.core.model import Model
from epigrad.core.module import as_arrays, build, with_values
from epigrad.data.counts import Day, as_day
from epigrad.errors import InputError, option
from epigrad.generative.epidemic import with_fitted
from epigrad.generative.processes import RandomWalk
from epigrad.generative.registry import modules_of
from epigrad.generative.timeline import Timeline
from epigrad.generative.varying import TRANSMISSION
from epigrad.models import CATALOGUE
from epigrad.results import Json, Result

EFFECT = "effect_"


@dataclass(frozen=True, eq=False)
class Record:
    """A fit's draws, ready to be run again.

    `models`, `values` and `paths` have the draws on their first axis, and `values` includes the held parameters. A path
    has a column for each day from the first of the `window`, and may go on past it. `constant` holds the known paths,
    and each covariate of transmission less its first value.
    """

    summary: Json
    window: pd.DatetimeIndex
    models: Model
    values: dict[str, np.ndarray]
    paths: dict[str, np.ndarray]
    constant: dict[str, np.ndarray]
    #: Each draw's number, counted chain by chain.
    numbers: np.ndarray

    @classmethod
    def of(cls, fit: Result, model: Model | type[Model] | None) -> "Record":
        """`model` is the fit's own, or its class. One of the catalogue need not be given."""
        posterior, summary = fit.groups["posterior"], fit.summary
        total = posterior.sizes["chain"] * posterior.sizes["draw"]

        def by_draw(group: str) -> dict[str, np.ndarray]:
            found = fit.groups[group].items()
            return {str(name): each.values.reshape(total, *each.shape[2:]).astype(float) for name, each in found}

        fitted = by_draw("posterior")
        template = _template(summary, model, fitted)
        models = _batch(template, {name: fitted[name] for name in template.declarations() if name in fitted}, total)
        held = {name: np.asarray(value, float) for name, value in summary["held"].items()}
        values = {name: np.broadcast_to(value, (total, *value.shape)) for name, value in held.items()} | fitted
        window = pd.DatetimeIndex(fit.groups["constant_data"]["day_of_window"].values)
        constant = {str(name): each.values for name, each in fit.groups["constant_data"].items()}
        record = cls(summary, window, models, values, {}, constant, np.arange(total))
        return replace(record, paths=by_draw("paths") if "paths" in fit.groups else record._paths_from_draws())

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: np.ndarray | slice) -> "Record":
        models, values, paths = jax.tree.map(lambda leaf: leaf[rows], (self.models, self.values, self.paths))
        return replace(self, models=models, values=values, paths=paths, numbers=self.numbers[rows])

    @property
    def population(self) -> float:
        return self.summary["data"]["population"]

    @property
    def inputs(self) -> dict[str, np.ndarray]:
        """Those of the paths that act on the model, and not on a stream."""
        acting = {TRANSMISSION, *self.models.inputs, *self.models.declarations()}
        return {name: path for name, path in self.paths.items() if name in acting}

    @property
    def processes(self) -> dict[str, list[Json]]:
        """What moves each path. The first release did not record that, but had only drift, covariates and doses."""
        if "varying" in self.summary:
            return self.summary["varying"]
        drift = [{"kind": "walk", "every": self.summary["settings"]["drift_days"]}] if "drift" in self.values else []
        return {TRANSMISSION: drift, "psi": [{"kind": "doses"}]}

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """The covariates of transmission, measures among them, each less its first value."""
        return {name.removeprefix(EFFECT): each for name, each in self.constant.items() if name.startswith(EFFECT)}

    @property
    def measures(self) -> dict[str, np.ndarray]:
        """On which days each measure was in force. A measure is a covariate that is either 0 or 1."""
        raised = {name: column - column.min() for name, column in self.covariates.items()}
        return {name: column == 1 for name, column in raised.items() if np.isin(column, (0, 1)).all()}

    def day(self, at: Day | None) -> int:
        """The days from the window's first to `at`, which may be the day after the window."""
        first, last = self.window[0], self.window[-1]
        date = first if at is None else as_day(at, option("at"))
        if not 0 <= (date - first).days <= len(self.window):
            raise InputError(
                f"{option('at', str(date.date()))} is outside the fitted window, {first.date()} to {last.date()}. "
                "Choose one of its days, or the day after it."
            )
        return (date - first).days

    def _paths_from_draws(self) -> dict[str, np.ndarray]:
        """Rebuild the paths of drift, covariates and doses, for a fit that saved none: a batch's, or an old one."""
        days = len(self.window)
        terms = [np.outer(self.values[EFFECT + name], column) for name, column in sorted(self.covariates.items())]
        if "drift" in self.values:
            walk = RandomWalk(self.summary["settings"]["drift_days"])
            terms.append(self.values["drift"] @ walk.columns(Timeline(self.window, days)).T)
        paths = {TRANSMISSION: np.exp(sum(terms))} if terms else {}
        paths |= {"psi": self.constant["psi"]} if "psi" in self.constant else {}
        return {name: np.broadcast_to(path, (len(self), days)) for name, path in paths.items()}


def _template(summary: Json, given: Model | type[Model] | None, values: Mapping[str, np.ndarray]) -> Model:
    """The model with its fixed values, and the first draw of the others."""
    name = summary["model"]["name"]
    if given is None and name not in CATALOGUE:
        raise InputError(f"This fit used a model of your own, {name}. Name it again with {option('model')}.")
    given = CATALOGUE[name] if given is None else given
    kind = given if isinstance(given, type) else type(given)
    if kind.__name__ != (CATALOGUE[name].__name__ if name in CATALOGUE else name.rpartition(":")[2]):
        raise InputError(f"This fit is of the model {name}, so its draws cannot be those of {kind.__name__}.")
    numbers = summary["model"]["fixed"] | {key: values[key][0] for key in kind.declarations() if key in values}
    networks = modules_of(given)
    weights = {key: np.asarray(numbers[key], float) for key in networks}
    return with_fitted(as_arrays(build(kind, numbers | networks)), weights)


def _batch(template: Model, fitted: Mapping[str, Array], total: int) -> Model:
    """One model for each draw."""
    models = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (total, *leaf.shape)), template)
    if set(fitted) & set(modules_of(template)):
        return jax.device_get(jax.vmap(with_fitted)(models, fitted))
    return with_values(models, fitted)
