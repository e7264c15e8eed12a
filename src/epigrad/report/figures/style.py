"""The one palette (Okabe and Ito's, safe for colour-blind readers), and marks that all figures share."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epigrad.report.figures.language import Say, number, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import XAxis, YAxis

BLUE, ORANGE, GREEN, PURPLE, SKY, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
INK, GREY = "#22272E", "#8A9199"
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, INK, GREY)

# In characters. A longer label, such as the path of a folder, would run off a panel.
_LONGEST_LABEL = 56

# Draws one panel. Its title and the labels of its artists become the heading and the legend.
Draw = Callable[["Axes"], object]


def band(
    ax: "Axes",
    x: pd.Series | pd.Index | np.ndarray,
    table: pd.DataFrame,
    name: str,
    label: str | None = None,
    color: str = BLUE,
) -> None:
    """The median and the 90% interval, from the columns `<name>_q05`, `_q50` and `_q95`."""
    ax.fill_between(x, table[f"{name}_q05"], table[f"{name}_q95"], color=color, alpha=0.22, linewidth=0)
    ax.plot(x, table[f"{name}_q50"], color=color, label=label)


def intervals(ax: "Axes", rows: Mapping[str, Mapping[str, float]]) -> None:
    """A bar from `q05` to `q95` with a dot at `q50` for each row, under its label."""
    for row, (label, ends) in enumerate(rows.items()):
        ax.plot([ends["q05"], ends["q95"]], [row, row], color=BLUE, linewidth=7, alpha=0.35, solid_capstyle="butt")
        ax.plot(ends["q50"], row, "o", color=BLUE)
        short = label if len(label) <= _LONGEST_LABEL else f"{label[:16]}…{label[17 - _LONGEST_LABEL :]}"
        ax.text(
            0.02, row - 0.2, short, transform=ax.get_yaxis_transform(), fontsize=10, bbox={"color": "white", "pad": 1}
        )
    ax.axvline(0, color=GREY, linewidth=1)
    ax.set(ylim=(len(rows) - 0.6, -0.7), yticks=[])
    ax.spines["left"].set_visible(False)


def date_axis(ax: "Axes", say: Say) -> None:
    """Few, short date labels on the x axis."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(minticks=3, maxticks=7)
    formatter = ConciseDateFormatter(locator, show_offset=False)
    formatter.formats[:3] = ["%Y", say("%b\n%Y"), say("%d %b")]
    formatter.zero_formats[:3] = ["%Y", formatter.formats[1], formatter.formats[2]]
    ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    ax.margins(x=0.01)


def number_axis(axis: "XAxis | YAxis", log: bool = False, share: bool = False) -> None:
    """Plain numbers (or percentages) on `ax.xaxis` or `ax.yaxis`. Call it after drawing."""
    from matplotlib.ticker import LogLocator, NullLocator

    if log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        low, high = axis.get_view_interval()
        if high < 5 * low:
            axis.set_major_locator(LogLocator(subs="all", numticks=6))
        else:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=7))
        axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: _tick(value, share))


def _tick(value: float, share: bool) -> str:
    text = percent(round(value, 12), 6)[:-1] if share else number(round(value, 12), 6)
    if "." in text and "e" not in text:
        text = text.rstrip("0").rstrip(".")
    return text + "%" * share
