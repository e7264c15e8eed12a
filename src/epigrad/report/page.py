"""Results to one self-contained HTML page."""

import datetime
import html
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from itertools import groupby
from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import pandas as pd

from epigrad.report import generation_time, opening, plain
from epigrad.report.blocks import Block, Chart, Fragment, Section
from epigrad.report.figures.glossary import column_in_words, named
from epigrad.report.figures.language import MISSING, Say, number
from epigrad.report.notices import CAUTION, NOTE, STOP, Notice, notices
from epigrad.report.subject import is_simulated
from epigrad.results import Result

if TYPE_CHECKING:
    import jinja2

    from epigrad.report.figures.canvas import Picture

# The rest of a longer table is in its CSV file.
MAX_ROWS = 400


@dataclass(frozen=True)
class Part:
    """One result's share of a page, in the order in which it is shown."""

    title: str
    stops: list[Notice]
    cautions: list[Notice]
    answer: list[str]
    trust: str
    unusable: bool
    figure: Chart | Fragment | None
    notes: list[Notice]
    findings: list[str]
    limits: list[str]
    all_sections: list[Section]

    @property
    def sections(self) -> list[Section]:
        return opening.without(self.figure, self.all_sections)


def render(result: Result, *others: Result, lang: str = "en", brief: bool = False) -> str:
    """The HTML page of one result, or of several that belong together, such as a fit and the plan made from it.

    Args:
        result: The result of a verb, or one from `load`.
        *others: Further results for the same page, which follow it.
        lang: "en" or "ja".
        brief: Give a fit only two figures.
    """
    say = Say(lang)
    # Any result's "do not use" stands at the very top, where it takes room from the first answer.
    later_stops = [notice for other in others for notice in notices(other, Say()) if notice.level == STOP]
    parts = [part_of(result, say, brief, later_stops), *(part_of(other, say, brief) for other in others)]
    for place, other in enumerate(others, start=1):
        if other.summary["kind"] == "fit":
            parts[place] = replace(parts[place], title=say("The fit: ") + parts[place].title)
    page = templates().get_template("page.html")
    simulated = any(map(is_simulated, (result, *others)))
    return page.render(parts=parts, say=say, simulated=simulated, version=version("epigrad"))


def part_of(result: Result, say: Say, brief: bool = False, also_above: Sequence[Notice] = ()) -> Part:
    """All that a page says of one result."""
    kind, english = _kind(result), Say()
    found, sections = notices(result, say), _sections(result, say, brief)
    # Of a batch, some jobs may be unusable while the others stand.
    is_unusable = any(entry["code"] == "not_converged" and "jobs" not in entry for entry in result.warnings)
    judge = opening.unusable if is_unusable else kind.verdict
    above = [*(notice for notice in notices(result, english) if notice.level != NOTE), *also_above]
    always = f"{kind.title(result, english)} {generation_time.stated(result, english)}"
    room = opening.sentences_that_fit(judge(result, english), always, above)
    verdict, figure = judge(result, say), opening.first_figure(sections)
    answer = _with_generation_time(list(filter(None, verdict.answer))[:room], result, say)
    return Part(
        title=kind.title(result, say),
        answer=answer,
        trust=verdict.trust,
        unusable=is_unusable,
        figure=figure,
        stops=[notice for notice in found if notice.level == STOP],
        cautions=[notice for notice in found if notice.level == CAUTION],
        notes=[notice for notice in found if notice.level == NOTE],
        findings=[sentence for sentence in kind.findings(result, say) if sentence not in answer],
        limits=_limits(result, say),
        all_sections=sections,
    )


def findings(result: Result, lang: str = "en") -> list[str]:
    """A result in plain words: what was found, then what the data cannot tell.

    Args:
        result: The result of a verb, or one from `load`.
        lang: "en" or "ja".
    """
    say = Say(lang)
    return [*_with_generation_time(_kind(result).findings(result, say), result, say), *_limits(result, say)]


def _with_generation_time(sentences: list[str], result: Result, say: Say) -> list[str]:
    return [*sentences[:1], *filter(None, [generation_time.stated(result, say)]), *sentences[1:]]


def _kind(result: Result) -> ModuleType:
    kind = str(result.summary["kind"])
    if kind.isidentifier() and find_spec(f"{__package__}.{kind}"):
        module = import_module(f"{__package__}.{kind}")
        if hasattr(module, "sections"):
            return module
    return plain


def _sections(result: Result, say: Say, brief: bool) -> list[Section]:
    module = _kind(result)
    return (module.brief_sections if brief and hasattr(module, "brief_sections") else module.sections)(result, say)


def _limits(result: Result, say: Say) -> list[str]:
    module = _kind(result)
    return module.limits(result, say) if hasattr(module, "limits") else []


@cache
def templates() -> "jinja2.Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epigrad.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(runs=_runs, picture=_picture, cell=_cell, is_number=_is_number, heading=column_in_words)
    environment.filters["whole_dates"] = _whole_dates
    environment.globals["max_rows"] = MAX_ROWS
    return environment


def _runs(blocks: list[Block]) -> list[tuple[str, list[Block]]]:
    """Neighbouring blocks of one type, under that type's name."""
    return [(name, list(run)) for name, run in groupby(blocks, key=lambda block: type(block).__name__)]


def _picture(chart: Chart) -> "Picture":
    # Imported here so that a verdict for the terminal does not wait for Matplotlib.
    from epigrad.report.figures.canvas import picture

    return picture(chart.draw, chart.height)


def _whole_dates(text: str) -> str:
    """Escaped text, with its dates marked so that no line breaks at their hyphens."""
    return re.sub(r"\d{4}-\d\d-\d\d(?!-)", r"<time>\g<0></time>", html.escape(text))


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)


def _cell(value: object, say: Say) -> str:
    if isinstance(value, bool | np.bool_):
        return say("yes") if value else say("no")
    if _is_number(value):
        return number(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return MISSING
    return f"{value:%Y-%m-%d}" if isinstance(value, datetime.date) else named(str(value), say)
