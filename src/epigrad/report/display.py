"""A result's page in other forms: in a notebook, as Matplotlib figures, and as data frames."""

import re
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from epigrad.errors import InputError, unknown_name
from epigrad.report.blocks import Chart, Table
from epigrad.report.figures.language import MISSING, Say, number
from epigrad.report.opening import main_charts
from epigrad.report.page import part_of, templates
from epigrad.report.subject import is_simulated
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A fit by age has a chart for each class, which would fill a notebook.
_MOST_INLINE = 6
_Shown = TypeVar("_Shown", Chart, Table)


def html(result: Result) -> str:
    """The answer, the main charts, the warnings and the main table."""
    say = Say()
    part = part_of(result, say)
    table = (
        result.to_pandas().to_html(max_rows=40, float_format=partial(number, digits=4), na_rep=MISSING)
        if result.tables
        else ""
    )
    charts = main_charts(part.all_sections)[:_MOST_INLINE]
    template = templates().get_template("notebook.html")
    return template.render(part=part, charts=charts, table=table, say=say, simulated=is_simulated(result))


def plot(result: Result) -> "Figure":
    """The main charts on one figure. Its heading keeps the warnings, since a figure is often copied alone."""
    from epigrad.report.figures.canvas import grid

    part = part_of(result, Say())
    if not (charts := main_charts(part.all_sections)):
        remedy = "Save it and open its report.html."
        if result.summary["kind"] == "analysis":
            remedy = "Run it again without course=False."
        raise InputError(f"This {result.summary['kind']} has nothing to draw. {remedy}")
    codes = ", ".join(dict.fromkeys(entry["code"] for entry in result.warnings))
    notes = ["Simulated data."] * is_simulated(result) + ["Not converged: do not use."] * part.unusable
    notes += [f"Warnings: {codes}."] * bool(codes)
    heading = f"{part.title}\n{' '.join(notes)}".strip()
    return grid([chart.draw for chart in charts], heading, max(chart.height for chart in charts))


def contents(result: Result) -> pd.DataFrame:
    rows = [(name, "figure", each.text) for name, each in _named(result, Chart, "en").items()]
    rows += [(name, "table", each.caption) for name, each in _named(result, Table, "en").items()]
    return pd.DataFrame(rows, columns=["name", "kind", "shows"]).set_index("name")


def figure(result: Result, name: str, ax: "Axes | None", size: str | tuple[float, float], lang: str) -> "Figure":
    from epigrad.report.figures.canvas import alone

    if name not in (charts := _named(result, Chart, lang)):
        raise unknown_name("figure", name, charts)
    return alone(charts[name].draw, ax, size, _labels(result, Say(lang)), charts[name].height)


def table(result: Result, name: str, lang: str) -> pd.DataFrame:
    if name not in (tables := _named(result, Table, lang)):
        raise unknown_name("table", name, tables)
    frame, say = tables[name].frame.copy(), Say(lang)
    frame.attrs["caption"] = say.sentences(tables[name].caption, _labels(result, say))
    return frame


def _labels(result: Result, say: Say) -> str:
    """What must stay with a figure or a table that is copied alone."""
    unusable = say("Not converged: do not use.") * (not result.converged)
    return say.sentences(say("Simulated data.") * is_simulated(result), unusable)


def _named(result: Result, kind: type[_Shown], lang: str) -> dict[str, _Shown]:
    """By names that are the same in every language. A later one of the same name gets a number."""
    found = dict[str, _Shown]()
    sections = {each: part_of(result, Say(each)).all_sections for each in {"en", lang}}
    for named, section in zip(sections["en"], sections[lang], strict=True):
        for block in (block for block in section.blocks if isinstance(block, kind)):
            stem = _chart_name(block) if isinstance(block, Chart) else block.name
            name = stem = re.sub(r"\W+", "_", stem or named.title.lower()).strip("_")
            for repeat in range(2, len(found) + 2):
                name = f"{stem}_{repeat}" if name in found else name
            found[name] = block
    return found


def _chart_name(chart: Chart) -> str:
    """That of the function that draws it, and of what it is drawn for."""
    draw: Any = chart.draw
    given = [*getattr(draw, "args", ()), *getattr(draw, "keywords", {}).values()]
    name = getattr(draw, "func", draw).__name__
    return "_".join([name, *(each for each in given if isinstance(each, str))]) if name.isidentifier() else ""
