"""The built-in models and their parameters, translated. A user's own descriptions stay as written.

The catalogue's vocabularies `parameter`, `unit` and `phrase` are keyed by their English, and `model` by a model's name.
"""

import re

from epigrad.messages import AND, Message, joined
from epigrad.report.figures.language import Say

_BOUNDS = {
    "at least": Message("at least {bound}"),
    "above": Message("above {bound}"),
    "at most": Message("at most {bound}"),
    "below": Message("below {bound}"),
}
_IN_EQUATIONS = (
    Message("equation|, and at most 1"),
    Message("equation|, with "),
    Message("equation|convex cost:"),
    Message("equation|linear cost:"),
    Message("equation|, within [0, 1]"),
    Message("equation|x = 0 below the level at which vsl φ(I) β0 I = cost, and 1 above it;"),
    Message("equation|at that level x = 1 − 1/(r0 S) holds I there, until S = 1/r0"),
)


def of_parameter(english: str, say: Say) -> str:
    """A parameter's description, which may end in a comma and its unit."""
    before, _, after = english.rpartition(", ")
    if (meaning := say.word("parameter", before)) and (unit := say.word("unit", after)):
        return say("unit_of|{meaning}, {unit}").format(meaning=meaning, unit=unit)
    return say.word("parameter", english) or english


def of_phrase(english: str, say: Say) -> str:
    """One phrase of a model's description: a heading, a meaning, a unit, or a range such as "at least 0"."""
    bounds = [re.fullmatch(rf"({'|'.join(_BOUNDS)}) (\S+)", part) for part in english.split(" and ")]
    if all(bounds):
        return say.of(joined((_BOUNDS[bound[1]].format(bound=bound[2]) for bound in bounds if bound), AND))
    known = (say.word(vocabulary, english) for vocabulary in ("phrase", "unit", "parameter"))
    return next(filter(None, known), say.of(english))


def of_model(name: str, english: str, say: Say) -> str:
    """A model's docstring, in which prose and equations take turns. A translation stands in for all of the prose."""
    if not (prose := say.word("model", name)):
        return english
    equations = "\n\n".join(english.split("\n\n")[1::2])
    for words in _IN_EQUATIONS:
        equations = equations.replace(words, say.of(words))
    return f"{prose}\n\n{equations}"
