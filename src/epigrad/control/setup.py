"""A problem with all that is uncertain about it: a fit's draws, and priors on its own parameters."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import numpy as np

from epigrad.control.chance import require_same_people
from epigrad.control.instance import Instance
from epigrad.control.policy import Policy
from epigrad.control.problem import Problem
from epigrad.control.rules import Trigger
from epigrad.control.validation import validate
from epigrad.core.draws import Draws
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model
from epigrad.core.module import as_arrays, values_of, with_values
from epigrad.core.parameters import Declaration, is_distribution
from epigrad.errors import InputError

#: With priors but no fit: the draws to optimise over, and those to judge by.
_DRAWS, _HELD_OUT = 200, 1000
_OVERDRAWN = 20


@dataclass(frozen=True)
class Setup:
    """`problem` is the one `given`, with each prior's median in its place. `streams` are those that rules look at."""

    given: Problem
    problem: Problem
    draws: Draws | None
    streams: tuple[str, ...]
    seed: int

    @classmethod
    def of(cls, given: Problem, rules: Iterable[Policy] = (), seed: int = 0) -> "Setup":
        origin = given.model._origin if isinstance(given.model, Draws) else None
        signals = {rule.signal for rule in rules if isinstance(rule, Trigger)}
        streams = sorted(signals & set(origin.streams())) if origin is not None and signals else []
        return cls(given, given, None, tuple(streams), seed).for_problem(given)

    def for_problem(self, given: Problem) -> "Setup":
        """Another problem, with the same draws of the same priors."""
        priors = {name: value for name, value in values_of(given).items() if is_distribution(value)}
        draws = given.model if isinstance(given.model, Draws) else None
        if not priors:
            return replace(self, given=given, problem=given, draws=draws)
        seen, held_out = (_DRAWS, _HELD_OUT) if draws is None else (len(draws), len(draws.spare or ()))
        declared = given.declarations()
        drawn = {
            name: _drawn(name, prior, declared[name], seen + held_out, self.seed) for name, prior in priors.items()
        }
        problem = with_values(given, {name: np.median(values, axis=0) for name, values in drawn.items()})
        if draws is None:
            every = _repeated(problem.adopt(problem.model), seen + held_out)
            draws = replace(every[:seen], spare=every[seen:])
        later = draws.spare and replace(draws.spare, _economic={name: each[seen:] for name, each in drawn.items()})
        draws = replace(draws, _economic={name: each[:seen] for name, each in drawn.items()}, spare=later)
        return replace(self, given=given, problem=problem, draws=draws)

    @property
    def fitted(self) -> Draws | None:
        """The draws, if they are a fit's."""
        return self.draws if isinstance(self.given.model, Draws) else None

    def facing(self, draws: Draws | None) -> Instance:
        """The problem on these draws, or on its model."""
        if draws is None:
            return Instance.of(self.problem, self.problem.adopt(self.problem.model))
        if self.fitted is None:
            return Instance.of(self.problem, draws, self.streams)
        adopted = replace(cast(Draws, self.problem.adopt(draws)), _economic=draws._economic)
        instance = Instance.of(self.problem, adopted, self.streams)
        require_same_people(instance, self.fitted)
        return instance

    def instance(self, at_median: bool = False) -> Instance:
        """The problem on all its draws or at their median, refused if it is badly declared."""
        instance = self.facing(self.draws.median() if at_median and self.draws else self.draws)
        validate(instance)
        if instance.batched and not all(
            jax.tree.leaves(jax.tree.map(np.array_equal, *(instance[k].bounds() for k in (0, -1))))
        ):
            raise InputError(
                "The controls' bounds differ from draw to draw, and one policy must suit them all. Give a number to "
                "whatever sets them."
            )
        return instance


def _drawn(name: str, prior: Any, allowed: Declaration, count: int, seed: int) -> np.ndarray:
    """Draws of a prior, cut to the parameter's range."""
    key = jax.random.key(np.random.default_rng([seed, *name.encode()]).integers(2**31))
    draws = np.asarray(prior.sample(key, (_OVERDRAWN * count,)), float)
    inside = draws[np.reshape(allowed.allows(draws) & np.isfinite(draws), (len(draws), -1)).all(axis=1)]
    if len(inside) < count:
        raise InputError(
            f"{name} must be {allowed.range}, and its prior lies almost wholly outside that. Move the prior."
        )
    return inside[:count]


def _repeated(model: Model | Draws, count: int) -> Draws:
    assert isinstance(model, Model)
    model = as_arrays(model)
    one = model, Dynamics.of(model).start()
    models, states = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), one)
    return Draws(models, states, np.ones(count))
