"""A result in a notebook, and as a Matplotlib figure. Both show the main charts of its page."""

from functools import partial
from typing import TYPE_CHECKING

from epigrad.errors import InputError
from epigrad.report.figures.language import MISSING, Say, number
from epigrad.report.opening import main_charts
from epigrad.report.page import part_of, templates
from epigrad.report.subject import is_simulated
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A fit by age has a chart for each class, which would fill a notebook.
_MOST_INLINE = 6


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
