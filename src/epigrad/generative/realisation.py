"""Each draw's model and paths, carried past the data, and what a scenario does to them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import jax
import numpy as np

from epigrad._xla.compile import Compiler, in_batches
from epigrad.core.inputs import RANGES, Steps, stem
from epigrad.core.model import Model
from epigrad.core.module import with_values
from epigrad.core.parameters import Declaration
from epigrad.core.simulate import prepared
from epigrad.errors import InputError, unknown_name
from epigrad.generative.chance.epidemic import LUCK, MOST_LUCK
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.effects import EFFECT, effect_cautions
from epigrad.generative.epidemic import Paths, with_fitted
from epigrad.generative.processes import Doses, Known, Process, Regression, Unavailable
from epigrad.generative.registry import modules_of, own_values
from epigrad.generative.scenario import Change, Scenario
from epigrad.generative.timeline import Timeline
from epigrad.generative.varying import TRANSMISSION, Varying
from epigrad.infer.parameter import Values
from epigrad.messages import Message

if TYPE_CHECKING:
    from epigrad.generative.compartmental import CompartmentalJoint
    from epigrad.generative.regions.joint import RegionalJoint

_DOSES = "doses"


@dataclass(frozen=True, eq=False)
class Realisation:
    """`models`, `values` and `paths` have the draws on their first axis, and a path has every day of the timeline."""

    joint: "CompartmentalJoint | RegionalJoint"
    timeline: Timeline
    varying: dict[str, Varying]
    models: Model
    values: dict[str, np.ndarray]
    paths: dict[str, np.ndarray]

    @classmethod
    def of(cls, joint: "CompartmentalJoint | RegionalJoint", draws: PosteriorDraws, timeline: Timeline) -> Self:
        density, count = joint.density, len(draws)
        values = with_held(draws, density.held)
        varying, used = extended(density.varying, joint.processes, values, draws, timeline)
        paths: dict[str, np.ndarray] = {}
        if varying:
            paths = in_batches(Compiler().bind(_paths, (varying, timeline.t)), (used, np.zeros(count)))
        for target, processes in joint.processes.items():
            if any(isinstance(each, Unavailable) for each in processes):
                paths[target] = varying[target].continuing(draws.paths[target], paths[target])
            elif target in draws.paths:
                _check_unchanged(target, draws.paths[target], paths[target])
        if LUCK in draws.paths:
            ahead = np.array([each.random(len(timeline)) for each in draws.generators(LUCK)]) * MOST_LUCK // 1
            paths[LUCK] = np.concatenate([draws.paths[LUCK], ahead[:, draws.paths[LUCK].shape[1] :]], axis=1)
        return cls(joint, timeline, varying, _models(joint.model, values, count), values, paths)

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def inputs(self) -> dict[str, np.ndarray]:
        """Those of the paths that act on the model, and not on a stream."""
        return self.joint.density.inputs(self.paths)  # type: ignore[arg-type, return-value, union-attr]

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """The covariates of transmission on each day, each less its first value."""
        transmission = self.varying.get(TRANSMISSION)
        if transmission is None:
            return {}
        columns = {
            name.removeprefix(EFFECT): transmission.columns(name) for name in self.values if name.startswith(EFFECT)
        }
        return {name: np.asarray(column) for name, column in columns.items() if column is not None and column.ndim == 1}

    @property
    def measures(self) -> dict[str, np.ndarray]:
        """1 on the days on which each measure is in force. A measure is a covariate that is either 0 or 1."""
        raised = {name: column - column.min() for name, column in self.covariates.items()}
        return {name: column for name, column in raised.items() if np.isin(column, (0, 1)).all()}

    @property
    def levels(self) -> dict[str, np.ndarray]:
        """The covariates of transmission on each day, as they were given."""
        given = [each for each in self.joint.processes.get(TRANSMISSION, ()) if isinstance(each, Regression)]
        firsts = {name: self.timeline.daily(name, own)[0] for each in given for name, own in each.covariates.items()}
        return {
            name: column + firsts[name] for name, column in self.covariates.items() if name in firsts
        } | self.measures

    def cautions(self, changed: Iterable[str]) -> dict[str, Message]:
        """Warnings of the fitted effects that changes to these names treat as causes."""
        found: dict[str, Message] = {}
        for name in dict.fromkeys(name.removeprefix(EFFECT) for name in changed):
            if name in self.covariates:
                found |= effect_cautions(name, self.values[EFFECT + name], name in self.measures)
        return found

    def changed(self, scenario: Scenario) -> Self:
        """Shift, then set, then scale."""
        found, moved = self, {}
        for name, by in scenario.shift.items():
            found, moved[name] = found._shifted(name, int(by))
        for change in scenario.changes(self.timeline.dates):
            found = found._changed(change, moved)
        return found

    def _changed(self, change: Change, moved: dict[str, np.ndarray]) -> Self:
        """`moved` holds the series that the scenario has shifted."""
        name, models, declared = change.name, self.models, self.models.declarations()
        numbers = [key for key in declared if isinstance(getattr(models, key), np.ndarray)]
        scales = self.joint.changeable
        effects, inputs = [EFFECT + each for each in self.covariates], {TRANSMISSION: 1.0, **models.inputs}
        if name in self.covariates:
            raise InputError(f"To take {name} away, give set.{EFFECT}{name} = 0.")
        if name not in (known := [*inputs, *numbers, *scales, *effects]):
            raise unknown_name(f"thing to {change.how},", name, known)
        if name in inputs and name not in numbers:
            now = np.broadcast_to(np.asarray(inputs[name], float), (len(self), *np.shape(inputs[name])))
        else:
            now = getattr(models, name) if name in numbers else self.values[name]
        limits = declared.get(name) or scales.get(name)
        limits = limits or Declaration(low=-np.inf if name in (*effects, *models.inputs) else 0)
        limits = RANGES.get(stem(name), limits) if name in inputs else limits
        level = np.broadcast_to(now[:, None], (len(self), len(self.timeline), *now.shape[1:]))
        if name in effects:
            covariate = name.removeprefix(EFFECT)
            column = moved.get(covariate, self._level_of(covariate))
            return self._transmitting(np.exp((change.applied(level, 2, limits) - level) * column))
        found = self
        if change.inside is None and name not in inputs:
            new = change.applied(now, 1, limits)
            if name in numbers:
                found = replace(found, models=with_values(models, {name: new}))
                found._first_model().check()
            found = replace(found, values=self.values | ({name: new} if name in self.values else {}))
            if name not in self.paths:
                return found
        path = change.applied(self.paths.get(name, level), 2, limits, by_class=name in models.inputs)
        if name in (*inputs, *numbers):
            # `simulate` refuses a path that the flows would not follow.
            prepared(found._first_model(), {name: Steps(path[0], every=1)})
        return replace(found, paths=self.paths | {name: path})

    def _shifted(self, name: str, by: int) -> tuple[Self, np.ndarray]:
        """And the shifted series. Beyond its ends a series stays as it was there, and doses are 0."""
        processes, days = self.joint.processes, len(self.timeline)
        dosed = [target for target, own in processes.items() if any(isinstance(each, Doses) for each in own)]
        given = [target for target, own in processes.items() if [type(each) for each in own] == [Known]]
        if name not in (known := [*self.covariates, *given, *[_DOSES] * len(dosed)]):
            raise unknown_name("measure, covariate or known path to shift,", name, known)
        source = np.clip(np.arange(days) - by, 0, days - 1)
        if name in self.covariates:
            column = self._level_of(name)
            factor = np.exp(np.outer(self.values[EFFECT + name], column[source] - column))
            return self._transmitting(factor), column[source]
        if name in given:
            path = self.paths[name][0, source]
        else:
            # Doses that would now come before the first day all come on it.
            name, so_far = dosed[0], np.append(0, np.cumsum(self.paths[dosed[0]][0]))
            path = np.diff(so_far[np.clip(np.arange(1, days + 1) - by, 0, days)], prepend=0.0)
        return replace(self, paths=self.paths | {name: np.broadcast_to(path, (len(self), days))}), path

    def _level_of(self, covariate: str) -> np.ndarray:
        """A measure is relative to its absence, and any other covariate to its first value."""
        return (self.covariates | self.measures)[covariate]

    def _transmitting(self, factor: np.ndarray) -> Self:
        return replace(self, paths=self.paths | {TRANSMISSION: self.paths[TRANSMISSION] * factor})

    def _first_model(self) -> Model:
        return jax.tree.map(lambda leaf: leaf[0], self.models)


def with_held(draws: PosteriorDraws, held: Values) -> dict[str, np.ndarray]:
    """Give the draws' values, with the held ones repeated for each."""
    return {name: np.broadcast_to(each, (len(draws), *each.shape)) for name, each in held.items()} | dict(draws.values)


def extended(
    fitted: Mapping[str, Varying],
    processes: Mapping[str, list[Process]],
    values: Mapping[str, np.ndarray],
    draws: PosteriorDraws,
    timeline: Timeline,
) -> tuple[dict[str, Varying], Values]:
    """Lay the processes on a longer timeline, and carry each draw of their parameters on to its end."""
    varying = {target: each.on(processes[target], timeline) for target, each in fitted.items()}
    used: Values = {target: values[target] for target in varying if target in values}
    for target, each in varying.items():
        moving = [process for process in processes[target] if not isinstance(process, Known)]
        for place, (process, term) in enumerate(zip(moving, each.terms, strict=True)):
            generators = partial(draws.generators, f"{target} {place}")
            own = process.extend(own_values(term.names, values), timeline, generators)
            used |= {name: own[key] for key, name in term.names}
    return varying, used


def _paths(given: tuple[dict[str, Varying], np.ndarray], rows: tuple[Values, np.ndarray]) -> Paths:
    varying, t = given
    return jax.vmap(lambda values, _: {target: each.path(values, t) for target, each in varying.items()})(*rows)


def _check_unchanged(target: str, recorded: np.ndarray, path: np.ndarray) -> None:
    days = min(recorded.shape[1], path.shape[1])
    # A batch records paths in single precision.
    if not np.allclose(recorded[:, :days], path[:, :days], rtol=1e-5, atol=1e-12, equal_nan=True):
        raise InputError(
            f"The processes on {target} no longer give the path that was fitted. Either the code of one has changed, "
            "or its path depends on how many days are asked for. Restore the code, or mend it and fit again."
        )


def _models(template: Model, values: dict[str, np.ndarray], count: int) -> Model:
    """One model for each draw."""
    fitted = {name: values[name] for name in template.declarations() if name in values}
    models = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), template)
    if set(fitted) & set(modules_of(template)):
        return jax.device_get(jax.vmap(with_fitted)(models, fitted))
    return with_values(models, fitted)
