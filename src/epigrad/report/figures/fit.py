"""A fit's course in time: the counts, R_t, Factor X and the residuals."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epigrad.report.figures.language import Say
from epigrad.report.figures.quantities import SHARES, causes, labelled, outside_causes
from epigrad.report.figures.streams import first_stream, streams, unit
from epigrad.report.figures.style import BLUE, GREEN, GREY, INK, ORANGE, band, date_axis, intervals, number_axis
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def counts(
    result: Result,
    say: Say,
    ax: "Axes",
    log: bool = False,
    stream: str | None = None,
    label: str | None = None,
    title: str = "",
) -> None:
    """Reported counts, the posterior predictive bands, and the homogeneous wave with the same start."""
    table, unfitted = counts_table(result, stream, label), result.summary["method"] == "prior"
    dates = pd.to_datetime(table["date"])
    floor = 0.5 if log else 0
    seen = say("simulated counts") if result.summary["data"]["simulated"] else say("reported")
    ax.plot(dates, table["observed"].clip(lower=floor), "o", color=INK, markersize=2.4, label=seen, zorder=3)
    ax.plot(
        dates, table["mean_q50"], color=BLUE, label=say("prior median") if unfitted else say("fitted mean"), zorder=4
    )
    low, high = (table[f"predicted_{end}"].clip(lower=floor) for end in ("q05", "q95"))
    ax.fill_between(dates, low, high, color=BLUE, alpha=0.22, linewidth=0, label=say("90% predicted"))
    top = max(table["observed"].max(), high.max())
    if "homogeneous" in table and not unfitted:
        alike = say("if all were equally active")
        ax.plot(dates, table["homogeneous"], "--", color=ORANGE, label=alike)
        # A homogeneous wave can be a thousand times as high, and would flatten the counts on a linear axis.
        top = max(top, table["homogeneous"].max() if log else min(table["homogeneous"].max(), 2 * top))
    ax.set_ylim(max(floor, 0.7 * min(low.min(), table["observed"].min())) if log else 0, top * (1.5 if log else 1.04))
    number_axis(ax.yaxis, log=log)
    date_axis(ax, say)
    what = unit(result, stream or first_stream(result), say) + ("" if label is None else f": {label}")
    ax.set_title(title or what + (say(", on a log axis") if log else ""))


def counts_table(result: Result, stream: str | None = None, label: str | None = None) -> pd.DataFrame:
    """The rows of a stream, by default the first; with a `label`, those of that class."""
    table = result.tables[streams(result)[stream or first_stream(result)]["table"]]
    return table if label is None else table[table["class"] == label]


def surveyed(result: Result, name: str, say: Say, ax: "Axes") -> None:
    """Each survey with its own 90% range, beside the share that the fit expects of it."""
    table = counts_table(result, name)
    places, fitted = np.arange(len(table)), table["expected_q50"]
    ax.errorbar(places - 0.1, table["observed"], 1.645 * table["sd"], fmt="o", color=INK, label=say("surveyed"))
    reach = [fitted - table["expected_q05"], table["expected_q95"] - fitted]
    ax.errorbar(places + 0.1, fitted, reach, fmt="o", color=BLUE, label=say("fitted"))
    labels = pd.to_datetime(table["date"]).dt.strftime("%Y\n%m-%d")
    ax.set(xticks=places, xticklabels=labels, xlim=(-0.6, len(table) - 0.4), ylim=(0, None))
    number_axis(ax.yaxis, share=True)
    ax.set_title(say("Share with antibodies, with 90% intervals"))


def path(result: Result, target: str, say: Say, ax: "Axes") -> None:
    """The course of something that varies in time."""
    table = result.tables["daily"]
    band(ax, pd.to_datetime(table["date"]), table, target, say("median and 90% interval"))
    number_axis(ax.yaxis, share=target in SHARES)
    date_axis(ax, say)
    ax.set_title(say("Transmission against the first day") if target == "transmission" else labelled(target, say))


def reproduction(result: Result, say: Say, ax: "Axes") -> None:
    """R_t, and the line at 1 where a wave turns."""
    table = result.tables["daily"]
    band(ax, pd.to_datetime(table["date"]), table, "r_t", say("median and 90% interval"))
    ax.axhline(1, color=INK, linewidth=1, linestyle=":")
    date_axis(ax, say)
    ax.set_title(say("Reproduction number R_t"))


def factor_x(result: Result, say: Say, ax: "Axes") -> None:
    """The fall of new infections over S·I from its first value, and the part of it that is not the model's own."""
    table = result.tables["daily"]
    dates = pd.to_datetime(table["date"])
    band(ax, dates, table, "factor_x", say("Factor X"))
    if "transmission_q50" in table:
        outside = outside_causes(result.summary, say)
        band(ax, dates, table, "transmission", say("of which {outside}").format(outside=outside), GREEN)
    ax.axhline(1, color=ORANGE, linestyle="--", label=say("the simple SIR model"))
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    date_axis(ax, say)
    ax.set_title(say("Factor X: transmission against the first day"))


def turn(result: Result, say: Say, ax: "Axes") -> None:
    """What each cause had taken off R_t by the peak."""
    intervals(ax, causes(result.summary, say))
    number_axis(ax.xaxis, share=True)
    ax.set_title(say("What had lowered R_t by the peak"))


def prior_predictive(result: Result, say: Say, ax: "Axes") -> None:
    """The counts that the priors alone would allow."""
    table = result.tables["counts"]
    if "class" in table:
        table = table[table["class"] == table.groupby("class")["observed"].sum().idxmax()]
    dates = pd.to_datetime(table["date"])
    shown = table.select_dtypes("number").clip(lower=0.5)
    band(ax, dates, shown, "prior", say("prior median and 90% band"), GREY)
    ax.plot(dates, shown["observed"], "o", color=INK, markersize=2.4, label=say("counts"))
    number_axis(ax.yaxis, log=True)
    date_axis(ax, say)
    ax.set_title(say("What the priors expected") + (f": {table['class'].iloc[0]}" if "class" in table else ""))


def residuals(result: Result, say: Say, ax: "Axes") -> None:
    """Each count's distance from its predicted median, in units of the 90% band on its side."""
    table = result.tables["counts"]
    gap = table["observed"] - table["predicted_q50"]
    reach = (np.where(gap > 0, table["predicted_q95"], table["predicted_q05"]) - table["predicted_q50"]).abs()
    ax.axhspan(-1, 1, color=BLUE, alpha=0.15, linewidth=0, label=say("90% predicted"))
    ax.axhline(0, color=GREY, linewidth=1)
    ax.plot(pd.to_datetime(table["date"]), gap / reach.clip(lower=1), "o", color=INK, markersize=2.4)
    number_axis(ax.yaxis)
    date_axis(ax, say)
    ax.set_title(say("Counts less their prediction"))
