"""A stream's many classes as small multiples."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epigrad.report.figures.fit import counts_table
from epigrad.report.figures.language import Say, number
from epigrad.report.figures.streams import unit
from epigrad.report.figures.style import BLUE, GREY, INK
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The columns and rows of one chart.
COLUMNS, ROWS = 3, 4
#: The share of a tile's width and height that its curve takes.
_WIDE, _HIGH = 0.92, 0.7


def small_multiples(result: Result, stream: str, labels: list[str], say: Say, ax: "Axes") -> None:
    """Each class's counts in their band, on a scale of its own."""
    for place, label in enumerate(labels):
        table, (row, column) = counts_table(result, stream, label), divmod(place, COLUMNS)
        dates = pd.to_datetime(table["date"])
        x = column + _WIDE * (dates - dates.min()) / (dates.max() - dates.min())
        top = np.nanmax(table[["observed", "predicted_q95"]].to_numpy(float), initial=1e-300)
        y = _HIGH * table[["observed", "mean_q50", "predicted_q05", "predicted_q95"]] / top - row
        ax.fill_between(x, y["predicted_q05"], y["predicted_q95"], color=BLUE, alpha=0.2, linewidth=0)
        ax.plot(x, y["mean_q50"], color=BLUE, linewidth=1)
        ax.plot(x, y["observed"], ".", color=INK, markersize=1.8)
        ax.plot([column, column + _WIDE], [-row, -row], color=GREY, linewidth=0.5)
        ax.text(column, _HIGH - row + 0.04, label if len(label) < 26 else f"{label[:23]}…", fontsize=7)
        ax.text(column, _HIGH - row, number(table["observed"].max()), fontsize=6, color=GREY, va="top")
    ax.set(xlim=(0, COLUMNS), ylim=(0.95 - math.ceil(len(labels) / COLUMNS), 0.95))
    ax.set_title(unit(result, stream, say))
    ax.set_axis_off()
