"""The built-in policies, each of which could be announced in a sentence."""

import re

from epigrad.control.policy import Policy, Schedule
from epigrad.control.rules.levels import Levels
from epigrad.control.rules.trigger import Trigger
from epigrad.control.rules.window import Window
from epigrad.core.module import build
from epigrad.errors import InputError
from epigrad.models.lookup import find_class
from epigrad.settings import parse_settings

CATALOGUE: dict[str, type[Policy]] = {kind.name(): kind for kind in (Schedule, Window, Levels, Trigger)}


def names_a_rule(text: object) -> bool:
    """Whether this is the text of a policy's name and settings, and not of a schedule."""
    name = _words(text)[0] if isinstance(text, str) else ""
    return name.casefold() in CATALOGUE or ".py:" in name


def read_rule(policy: Policy | type[Policy] | str) -> Policy:
    """A policy from itself, its class, or text such as "trigger signal=cases level=0.3"."""
    if isinstance(policy, str):
        name, *settings = _words(policy)
        return build(find_class(name, CATALOGUE, Policy), parse_settings(settings))
    if isinstance(policy, type) and issubclass(policy, Policy):
        return build(policy, {})
    if not isinstance(policy, Policy):
        raise InputError(f"A policy is one of {', '.join(CATALOGUE)}, or an eg.policies.Policy, not {policy!r:.80}.")
    return policy


def _words(text: str) -> list[str]:
    return re.split(r",?\s+(?=\w+=)", text.strip())
