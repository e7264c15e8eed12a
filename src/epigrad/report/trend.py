"""The page of a trend's fit."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epigrad.report import fit_checks
from epigrad.report.blocks import Chart, Section, Table
from epigrad.report.figures.language import Say, number
from epigrad.report.figures.prediction import counted
from epigrad.report.figures.style import INK, band, date_axis, number_axis
from epigrad.report.opening import Verdict
from epigrad.report.subject import subject
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENDS = ("q50", "q05", "q95")


def title(result: Result, say: Say) -> str:
    return say("Trend: ") + subject(result.summary["data"], say)


def verdict(result: Result, say: Say) -> Verdict:
    return Verdict(findings(result, say), say.sentences(*limits(result, say)))


def findings(result: Result, say: Say) -> list[str]:
    if not result.converged:
        return [say("The sampler did not converge, so do not use this trend.")]
    middle, low, high = (f"{np.expm1(result.summary['growth'][end]):+.0%}" for end in _ENDS)
    return [
        say("In the week to {last}, {what} were changing by {middle} a week (90% interval {low} to {high}).").format(
            last=result.summary["data"]["last"], what=counted(result, say), middle=middle, low=low, high=high
        )
    ]


def limits(result: Result, say: Say) -> list[str]:
    return [say("A trend follows the counts alone, and does not say why they change.")]


def sections(result: Result, say: Say) -> list[Section]:
    rows = [(name, *(number(row[end]) for end in _ENDS)) for name, row in result.summary["parameters"].items()]
    table = Table(pd.DataFrame(rows, columns=[say("quantity"), say("median"), "5%", "95%"]))
    chart = Chart(partial(_counts, result, say), say("The median and 90% of the draws."), main=True)
    return [
        Section(say("The trend"), [chart, table]),
        Section(say("Checks"), [fit_checks.checks(result, say)]),
        fit_checks.settings(result, say),
    ]


def _counts(result: Result, say: Say, ax: "Axes") -> None:
    table = result.tables["counts"]
    band(ax, table["date"], table, "predicted", say("the model"))
    ax.plot(table["date"], table["observed"], "o", color=INK, markersize=2.4, label=say("counts"))
    ax.set_ylim(bottom=0)
    ax.set_title(say.capitalized(say("{what} a week").format(what=counted(result, say))))
    number_axis(ax.yaxis)
    date_axis(ax, say)
