"""The panels of regions fitted together."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say
from epigrad.report.figures.style import BLUE, GREY, INK, ORANGE, band, date_axis, number_axis
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The protection of lasting immunity among equals, and with Iwamoto's cv2 of 1.
EQUALS, LASTING = 1.0, 3.0


def protection(result: Result, say: Say, ax: "Axes") -> None:
    """The measured curve, beside those of the two textbook worlds."""
    table = result.tables["protection"]
    band(ax, table["day"], table, "protection", say("measured, with its 90% interval"))
    ax.axhline(LASTING, color=ORANGE, ls="--", label=say("lasting heterogeneity (cv2 = 1)"))
    ax.axhline(EQUALS, color=INK, ls=":", label=say("lasting immunity among equals"))
    # The first days are not told apart from caution, and their band would flatten the rest.
    top = max(LASTING, table.loc[table["day"] >= 15, "protection_q95"].max())
    ax.set(xlim=(0, table["day"].max()), ylim=(0, 1.15 * top), xticks=[0, 30, 90, 180, 270, 360])
    ax.set_xlabel(say("days since the infections"))
    ax.set_title(say("Fall in R_t, in %, for each 1% of people infected"))


def shared(result: Result, say: Say, ax: "Axes") -> None:
    """The factor on transmission that all regions have in common."""
    table = result.tables["shared"]
    band(ax, pd.to_datetime(table["date"]), table, "transmission")
    number_axis(ax.yaxis, log=True)
    date_axis(ax, say)
    ax.set_title(say("Transmission that all regions share"))


def spread(result: Result, say: Say, ax: "Axes") -> None:
    """The sd between regions of log cases a head, beside that of counts simulated from the fit."""
    table = result.tables["spread"]
    dates = pd.to_datetime(table["date"])
    band(ax, dates, table, "simulated", say("simulated from the fit, 90%"))
    ax.plot(dates, table["observed"], "o", color=INK, markersize=2.4, label=_counted(result, say))
    ax.set_ylim(0, None)
    date_axis(ax, say)
    ax.set_title(say("How far the regions differ: sd of log cases a head"))


def surveys(result: Result, say: Say, ax: "Axes") -> None:
    """Each survey, with its own 90% range, against the share that the fit expects of it."""
    table = result.tables["surveys"]
    top = 1.1 * max(table["expected_q95"].max(), (table["observed"] + 1.645 * table["sd"]).max())
    ax.plot([0, top], [0, top], color=GREY, linewidth=1)
    ax.errorbar(
        table["expected_q50"], table["observed"], 1.645 * table["sd"], fmt="o", color=BLUE, markersize=4, lw=0.8
    )
    ax.set(xlim=(0, top), ylim=(0, top), xlabel=say("fitted"), ylabel=say("surveyed"))
    for axis in (ax.xaxis, ax.yaxis):
        number_axis(axis, share=True)
    ax.set_title(say("Share with antibodies"))


def stream(result: Result, name: str, say: Say, ax: "Axes") -> None:
    """A further stream's weekly counts over all regions, beside the sum of their predicted means."""
    table = result.tables[result.summary["further_streams"][name]["table"]].dropna(subset="observed")
    totals = table.groupby("date")[["observed", "mean_q50"]].sum()
    dates = pd.to_datetime(totals.index)
    ax.plot(dates, totals["mean_q50"], color=BLUE, label=say("fitted"))
    ax.plot(dates, totals["observed"], "o", color=INK, markersize=2.4, label=_counted(result, say))
    ax.set_ylim(0, None)
    number_axis(ax.yaxis)
    date_axis(ax, say)
    ax.set_title(say("All regions, by week: {name}").format(name=term(name, say)))


def region(result: Result, name: str, title: str, say: Say, ax: "Axes") -> None:
    """One region's weekly counts against their band."""
    table = result.tables["counts"]
    table = table[table["region"].astype(str) == name]
    dates = pd.to_datetime(table["date"])
    ax.fill_between(dates, table["predicted_q05"], table["predicted_q95"], color=BLUE, alpha=0.35, linewidth=0)
    ax.plot(dates, table["observed"], "o", color=INK, markersize=1.8)
    ax.set_ylim(0, 1.05 * min(table["predicted_q95"].max(), 1.6 * np.nanmax(table["observed"])))
    number_axis(ax.yaxis)
    date_axis(ax, say)
    ax.set_title(title)


def _counted(result: Result, say: Say) -> str:
    return say("the simulated data") if result.summary["simulated"] else say("reported")
