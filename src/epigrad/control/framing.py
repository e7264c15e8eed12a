"""Matching a rule to a problem: which control it sets, its numbers' ranges, and what is left to a schedule."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.control.feedback import RuleState, apply_rule
from epigrad.control.form import Form, Ruled
from epigrad.control.instance import Instance, moment
from epigrad.control.policy import Frame, Policy, Schedule
from epigrad.control.rules import Trigger
from epigrad.control.rules.trigger import PREVALENCE
from epigrad.control.scoring import score_shares
from epigrad.control.shares import Shares
from epigrad.control.transcription import Transcription
from epigrad.core.arrays import Array
from epigrad.core.module import as_arrays, check_single_numbers, with_values
from epigrad.core.solver import Solver
from epigrad.errors import InputError, unknown_name

#: The shares of a rule that has nothing left to choose.
NOTHING: Shares = np.zeros((1, 0))
#: A trigger's thresholds are sought down to this share of the signal's first value, or of a ten-thousandth of its peak.
_LOWEST = 1 / 30


def as_given(rule: Policy, instance: Instance) -> Form:
    """The rule with its numbers as they are, and no policy for the controls that it leaves out."""
    if isinstance(rule, Schedule):
        raise InputError('Give a schedule to compare by its values, as in "30% for four weeks".')
    if missing := rule._open():
        raise InputError(
            f"A policy to be run needs all its numbers, and this {rule.name()} lacks its {' and '.join(missing)}."
        )
    return Form.of(_framed(rule, instance), {})


def check_rule(rule: Policy, nlp: Transcription) -> None:
    """Refuse a rule that does not suit the problem, before any search."""
    if not isinstance(rule, Schedule):
        nlp.run(_governed, nlp.instance[0], as_arrays(_framed(rule, nlp.instance)))


def to_choose(rule: Policy, nlp: Transcription, solver: Solver) -> tuple[Form, Frame]:
    """The rule with the ranges of the numbers to choose, and a schedule to choose for the other controls."""
    frame = _frame(nlp.instance)
    if isinstance(rule, Trigger):
        frame = replace(frame, signal=_reach(rule, nlp, solver))
    framed, dials = rule._framed(frame)
    governed = nlp.run(_governed, nlp.instance[0], as_arrays(framed))
    return Form.of(framed, dials, tuple(name for name in frame.bounds if name not in governed)), frame


def _framed(rule: Policy, instance: Instance) -> Policy:
    check_single_numbers(rule)
    if isinstance(rule, Trigger):
        known = [*instance.reports, PREVALENCE, "incidence", *jax.eval_shape(Instance.start, instance[0])]
        if rule.signal not in known:
            raise InputError(
                f"{unknown_name('signal', rule.signal, known)} A stream, such as cases, needs a fit that has it."
            )
    return rule._framed(_frame(instance))[0]


def _frame(instance: Instance) -> Frame:
    bounds = {name: tuple(map(np.asarray, sides)) for name, sides in instance.bounds().items()}
    return Frame(instance[0].problem.horizon(), bounds)


def _reach(trigger: Trigger, nlp: Transcription, solver: Solver) -> tuple[float, float]:
    """The range in which to search for thresholds: from far below the signal's start to above its peak."""
    never = with_values(trigger, {"on": 1e300, "off": 1e300})._framed(_frame(nlp.instance))[0]
    seen = score_shares(nlp.of(Form.of(never, {})), NOTHING, solver).run.memory.signal
    highest, first = float(np.nanmax(seen)), float(np.median(seen[:, 0]))
    if not highest > 0:
        raise InputError(f"The trigger's signal, {trigger.signal}, never rises above 0. Choose another.")
    return _LOWEST * max(min(first, 1e-4 * highest), 1e-12 * highest), 1.05 * highest


@jax.jit
def _governed(instance: Instance, rule: Policy) -> dict[str, Array]:
    """A zero for each control that the rule sets."""
    signals: dict[str, Array] = {each.key: jnp.zeros(each.shape) for each in instance.signals}
    ruled = Ruled(rule, {}, 0.0)
    t, first = jnp.zeros(()), RuleState.first(instance, ruled, signals)
    seen = moment(
        instance.problem, instance.dynamics().under(instance.inputs_at(t)), t, instance.start(), first.controls
    )[:3]
    return dict.fromkeys(apply_rule(instance, ruled, first, jnp.zeros((), int), t, seen, signals, {}).controls, t)
