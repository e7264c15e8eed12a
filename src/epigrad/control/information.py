"""The value of information: the expected saving from knowing everything, or one quantity, before choosing."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from epigrad._xla.compile import in_parallel
from epigrad.control.search import best_from, search
from epigrad.control.setup import Setup
from epigrad.control.shares import Shares
from epigrad.control.solve import Solution
from epigrad.control.transcription import Transcription
from epigrad.control.uncertainty import MOST_HELD_OUT, each_draw
from epigrad.core.draws import Draws
from epigrad.core.module import values_of
from epigrad.errors import InputError, option, unknown_name
from epigrad.progress import Progress
from epigrad.results import Json

#: Draws for the value of perfect information. Each needs its own solve, but paired differences need only a few.
FORESEEN = 40
#: Learning a quantity is modelled as learning in which of this many equally likely ranges it lies.
_RANGES = 5


def mean_and_error(values: np.ndarray) -> tuple[float | None, float | None]:
    """The mean and its standard error, if there are values enough."""
    return (values.mean(), values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else (None, None)


def with_foresight(nlps: list[Transcription], starts: Sequence[Shares], floor: float, progress: Progress) -> np.ndarray:
    """The least loss on each draw, if that draw were known to be the truth. NaN where no search converged."""
    done = count(1)

    def least(nlp: Transcription) -> float:
        optima = [search(nlp, shares.clip(1e-4, 1 - 1e-4), floor) for shares in starts]
        progress("Valuing perfect information", next(done), len(nlps))
        return min((optimum.loss for optimum in optima if optimum.settled), default=np.nan)

    return np.array(in_parallel(least, nlps))


def check_learnable(names: Sequence[str], draws: Draws | None) -> None:
    """Refuse before the solve what could not be valued after it."""
    if names and (draws is None or len(draws) < 2 or len(draws.spare or ()) < 2 * _RANGES * 10):
        raise InputError(
            f"{option('learn')} needs a policy over the draws of a posterior or of priors, with at least "
            f"{2 * _RANGES * 10} of them to spare."
        )
    for name in names:
        assert draws is not None and draws.spare is not None
        if np.ptp(_quantity(draws.spare, name)) == 0:
            raise InputError(f"{name} is the same in every draw, so there is nothing to learn of it.")


def values_of_learning(
    names: Sequence[str], setup: Setup, plan: Solution, single: Transcription, progress: Progress
) -> Json:
    """For each quantity, what is saved by planning once one knows in which fifth of its posterior it lies.

    Half of the spare draws give a policy for each range, and the other half judge them. They are set against policies
    for ranges drawn at random, so that the luck of a sample does not pass for knowledge.
    """
    assert setup.draws is not None and setup.draws.spare is not None
    held_out = setup.draws.spare
    half = max(len(held_out) // 2, len(held_out) - MOST_HELD_OUT)
    judges, starts = each_draw(single, setup.facing(held_out[half:])), (plan.shares, np.full_like(plan.shares, 0.5))

    def losses(known: np.ndarray) -> np.ndarray:
        ranges, found = np.argsort(np.argsort(known, kind="stable")) * _RANGES // len(known), np.zeros(len(judges))
        for place in range(_RANGES):
            # As many draws as the plan had, so that its compiled programs serve.
            seen = np.resize(np.flatnonzero(ranges[:half] == place), len(plan.nlp.instance))
            shares = best_from(replace(plan.nlp, instance=setup.facing(held_out[seen])), starts, plan.floor).shares
            for draw in np.flatnonzero(ranges[half:] == place):
                found[draw] = judges[draw].evaluate(shares).losses[0]
        return found

    blind, values = losses(np.random.default_rng(setup.seed).random(len(held_out))), {}
    for number, name in enumerate(names):
        progress("Valuing what could be learnt", number, len(names))
        value, error = mean_and_error(blind - losses(_quantity(held_out, name)))
        values[name] = {"value": value, "se": error, "draws": len(judges)}
    return values


def _quantity(draws: Draws, name: str) -> np.ndarray:
    if name in draws._economic:
        return np.asarray(draws._economic[name]).reshape(len(draws), -1).mean(axis=1)
    if draws._origin is not None:
        return draws._origin.quantity(draws._numbers, name)
    own = {key: value for key, value in values_of(draws.models).items() if np.shape(value) == (len(draws),)}
    if name not in own:
        raise unknown_name("quantity to learn", name, [*own, *draws._economic])
    return np.asarray(own[name])
