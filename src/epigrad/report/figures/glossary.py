"""The names in results' tables, from the vocabularies `term` and `column`. A user's own name stays as it is."""

import re

from epigrad.report.figures.language import Say


def term(name: str, say: Say) -> str:
    """A name of a policy, an outcome, a unit or the like, in words."""
    if flag := re.fullmatch(r"(scale|set|shift) (\w+)=([^@]+)(?:@([\d-]*)(?:\.\.([\d-]*))?)?", name):
        how, target, amount, first, last = flag.groups("")
        return _change(how, target, amount, first, last, say)
    words = name.replace("_", " ")
    # In English too, only a name of epigrad's own loses its underscores.
    return say.word("term", words) or (words if words != name and Say("ja").word("term", words) else name)


def named(name: str, say: Say) -> str:
    """A `term`, which in English is left exactly as the user or the table has it."""
    return name if say.lang == "en" else term(name, say)


def _change(how: str, target: str, amount: str, first: str, last: str, say: Say) -> str:
    """A scenario that is named by its flag, such as `scale transmission=0.8@2022-07-15`."""
    what = term(target, say)
    if how == "shift":
        days, early = amount.lstrip("+-"), amount.startswith("-")
        way = say("earlier") if early else say("later")
        return say("{what} {days} days {way}").format(what=what, days=days, way=way)
    change = say("{what} × {amount}").format(what=what, amount=amount) if how == "scale" else f"{what} = {amount}"
    if first and last:
        return change + say(" from {first} to {last}").format(first=first, last=last)
    if first:
        return change + say(" from {first}").format(first=first)
    return change + say(" to {last}").format(last=last) * bool(last)


def column_in_words(name: object, say: Say) -> str:
    """A column's heading, such as `deaths_no_policy`. The English stays as in the CSV file, so that it can be found."""
    return _compound(str(name).replace("_", " "), say) or str(name)


def _compound(words: str, say: Say) -> str | None:
    def known(words: str) -> str | None:
        return say.word("column", words) or say.word("term", words)

    if whole := known(words):
        return whole
    if indexed := re.fullmatch(r"(.+)(\[.*\])", words):
        return (stem := _compound(indexed[1], say)) and stem + indexed[2]
    for space in re.finditer(" ", words):
        if (first := known(words[: space.start()])) and (rest := _compound(words[space.end() :], say)):
            return say("{first} ({rest})").format(first=first, rest=rest)
    return None
