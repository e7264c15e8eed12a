"""A nowcast beside the counts so far, and the delay behind it."""

from typing import TYPE_CHECKING

from epigrad.report.figures.language import Say
from epigrad.report.figures.style import BLUE, INK, date_axis, number_axis
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EARLIER = 21


def completed(result: Result, say: Say, ax: "Axes", sums: bool = False) -> None:
    """The counts so far, or their 7-day sums, and the bands of what they will come to."""
    final = result.tables["weeks" if sums else "latest"].set_index("date")
    so_far = result.tables["counts"].set_index("date")["so_far"]
    so_far = (so_far.rolling("7D", min_periods=7).sum() if sums else so_far).iloc[-len(final) - _EARLIER :]
    ax.plot(so_far.index, so_far, "o", color=INK, markersize=2.4, label=say("reported so far"))
    # The bands start from the last complete count, so that even one date's can be seen.
    for date, count in so_far[so_far.index < final.index[0]].tail(1).items():
        final.loc[date] = count
    final = final.sort_index()
    ax.plot(final.index, final["q50"], color=BLUE, label=say("nowcast"))
    for low, high, alpha in ((25, 75, 0.35), (5, 95, 0.15)):
        ends = final[f"q{low:02d}"], final[f"q{high}"]
        ax.fill_between(final.index, *ends, color=BLUE, alpha=alpha, linewidth=0, label=f"{high - low}%")
    ax.set_ylim(bottom=0)
    number_axis(ax.yaxis)
    date_axis(ax, say)
    ax.set_title(say("7-day sums") if sums else say("Counts by date of event"))


def delay(result: Result, say: Say, ax: "Axes") -> None:
    """The share of a count that is in, against the days since its date."""
    table = result.tables["delay"]
    ax.fill_between(table["days"], table["q05"], table["q95"], color=BLUE, alpha=0.22, linewidth=0)
    ax.plot(table["days"], table["q50"], color=BLUE)
    ax.set(xlim=(0, None), ylim=(0, 1.04), xlabel=say("days after the event"))
    ax.locator_params("x", integer=True)
    number_axis(ax.yaxis, share=True)
    ax.set_title(say("Share reported"))
