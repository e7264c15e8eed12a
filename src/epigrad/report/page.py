"""Results to one self-contained HTML page."""

import datetime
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

from epigrad.figures.language import MISSING, Say, number
from epigrad.report import plain
from epigrad.report.blocks import Block, Chart, Section
from epigrad.report.notices import notices
from epigrad.results import Result

if TYPE_CHECKING:
    import jinja2

    from epigrad.figures.canvas import Picture

# The rest of a longer table is in its CSV file.
MAX_ROWS = 400


def render(result: Result, *others: Result, lang: str = "en", brief: bool = False) -> str:
    """The HTML page of one result, or of several that belong together, such as a fit and the plan made from it.

    Args:
        result: The result of a verb, or one from `load`.
        *others: Further results for the same page, which follow it.
        lang: "en" or "ja".
        brief: Give a fit only two figures.
    """
    say = Say(lang)
    results = [result, *others]
    parts = [
        {
            "title": _kind(each).title(each, say),
            "findings": _kind(each).findings(each, say),
            "limits": _limits(each, say),
            "notices": notices(each, say),
            "sections": _sections(each, say, brief),
        }
        for each in results
    ]
    page = _templates().get_template("page.html")
    return page.render(parts=parts, say=say, simulated=any(map(_is_simulated, results)), version=version("epigrad"))


def findings(result: Result, lang: str = "en") -> list[str]:
    """The verdict in plain words, as the page opens with it: what was found, then what the data cannot tell.

    Args:
        result: The result of a verb, or one from `load`.
        lang: "en" or "ja".
    """
    say = Say(lang)
    return [*_kind(result).findings(result, say), *_limits(result, say)]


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


def _is_simulated(result: Result) -> bool:
    return bool(result.summary.get("simulated") or (result.summary.get("data") or {}).get("simulated"))


@cache
def _templates() -> "jinja2.Environment":
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("epigrad.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(runs=_runs, picture=_picture, cell=_cell, is_number=_is_number)
    templates.globals["max_rows"] = MAX_ROWS
    return templates


def _runs(blocks: list[Block]) -> list[tuple[str, list[Block]]]:
    """Neighbouring blocks of one type, under that type's name."""
    return [(name, list(run)) for name, run in groupby(blocks, key=lambda block: type(block).__name__)]


def _picture(chart: Chart) -> "Picture":
    # Imported here so that a verdict for the terminal does not wait for Matplotlib.
    from epigrad.figures.canvas import picture

    return picture(chart.draw, chart.height)


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)


def _cell(value: object, say: Say) -> str:
    if isinstance(value, bool | np.bool_):
        return say("yes", "はい") if value else say("no", "いいえ")
    if _is_number(value):
        return number(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return MISSING
    return f"{value:%Y-%m-%d}" if isinstance(value, datetime.date) else str(value)
