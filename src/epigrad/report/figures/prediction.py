"""Forecasts, their scores, and models ranked by them."""

from typing import TYPE_CHECKING

import pandas as pd

from epigrad.messages import Message
from epigrad.report.figures.language import Say
from epigrad.report.figures.style import BLUE, CYCLE, GREY, INK, date_axis, intervals, number_axis
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Beside more history than this, the weeks ahead would be too narrow to see.
_SHOWN = pd.Timedelta(weeks=60)


def candidate(name: str, say: Say) -> str:
    """A compared model in words."""
    for words in (Message("homogeneous"), Message("heterogeneous"), Message(" + drift")):
        name = name.replace(words, say.of(words))
    return name


def method(name: str, say: Say) -> str:
    """A forecaster in words."""
    return {
        "model": say("the model"),
        "last_week": say("last week again"),
        "last_growth": say("last week's growth"),
    }.get(name, name)


def counted(result: Result, say: Say) -> str:
    """What a forecast is of."""
    signal = result.summary["observe"]
    return {"infections": say("prediction|cases"), "deaths": say("deaths")}.get(signal, str(signal))


def fan(result: Result, say: Say, ax: "Axes", log: bool = False) -> None:
    """The latest counts that the forecast saw, and its bands: by the week for weekly counts, or else by the day."""
    what, seen, interval = counted(result, say), result.tables["counts"], result.summary["data"]["interval_days"]
    by_week = interval == 7 and len(result.summary["weeks"]) > 1 and "quantiles" in result.tables
    ahead = (_weekly_bands(result) if by_week else result.tables["days"].set_index("date")).clip(lower=0.5 * log)
    lengths = seen["date"].diff().dt.days.bfill().fillna(interval) / (7 if by_week else 1)
    counts = (seen["observed"] / lengths).clip(lower=0.5 * log).set_axis(seen["date"])
    counts = counts[counts.index > counts.index[-1] - _SHOWN]
    ax.plot(counts.index, counts, "o", color=INK, markersize=2.4, label=say("counts"))
    ax.plot(ahead.index, ahead["predicted_q50"], color=BLUE, label=say("median"))
    for low, high, alpha in ((25, 75, 0.35), (5, 95, 0.15)):
        ends = ahead[f"predicted_q{low:02d}"], ahead[f"predicted_q{high}"]
        ax.fill_between(ahead.index, *ends, color=BLUE, alpha=alpha, linewidth=0, label=f"{high - low}%")
    if not log:
        ax.set_ylim(0, 1.05 * min(ax.get_ylim()[1], 2 * max(counts.max(), ahead["predicted_q75"].max())))
    number_axis(ax.yaxis, log=log)
    date_axis(ax, say)
    title = say("{what} a week").format(what=what) if by_week else say("{what} a day").format(what=what)
    ax.set_title(say.capitalized(title) + say(", on a log axis") * log)


def _weekly_bands(result: Result) -> pd.DataFrame:
    table = result.tables["quantiles"]
    weeks = table[table["target"].str.startswith("wk ")]
    bands = weeks.pivot(index="target_end_date", columns="output_type_id", values="value")
    return pd.DataFrame({f"predicted_q{level:02d}": bands[level / 100] for level in (5, 25, 50, 75, 95)})


def shortfalls(result: Result, say: Say, ax: "Axes") -> None:
    """How far each model's score trails the best, give or take two standard errors."""
    table = result.tables["ranking"].set_index("model")
    gap, reach = table["difference"], 2 * table["difference_se"]
    ends = pd.DataFrame({"q05": gap - reach, "q50": gap, "q95": gap + reach})
    intervals(ax, ends.rename(lambda name: candidate(name, say)).to_dict("index"))
    ax.set_title(say("Log score behind the best"))


def running_shortfalls(result: Result, say: Say, ax: "Axes") -> None:
    """On which days each model lost its ground."""
    scores = result.tables["pointwise"].groupby("date").sum(numeric_only=True)
    for name in scores:
        ax.plot(scores.index, (scores[result.summary["best"]] - scores[name]).cumsum(), label=candidate(name, say))
    number_axis(ax.yaxis)
    date_axis(ax, say)
    ax.set_title(say("Log score behind the best, added up over time"))


def phase(name: str, say: Say) -> str:
    """A phase of a wave in words."""
    known = {"rising": say("rising"), "peak": say("peak"), "falling": say("falling")}
    known |= {"trough": say("trough"), "level": say("level")}
    return known.get(name, name if say.lang == "en" else say("unknown"))


def _styles(result: Result) -> dict[str, tuple[str, str]]:
    """A colour and a mark for the model, and for as many of the best others as a panel can hold."""
    scores = result.summary["scores"]
    best = sorted(scores, key=lambda name: (name != "model", -(result.summary["relative_log_wis"].get(name) or 0)))
    return dict(zip(best, zip(CYCLE, "os^Dvx", strict=False), strict=False))


def by_group(result: Result, table: pd.DataFrame, labels: dict[str, str], title: str, say: Say, ax: "Axes") -> None:
    """Each forecaster's `log_wis` in each group, such as a place. `labels` name the groups of the first column."""
    rows = table.iloc[:, 0].map({group: row for row, group in enumerate(labels)})
    for name, (color, mark) in _styles(result).items():
        own, style = table["method"] == name, {"zorder": 3} if name == "model" else {"markersize": 4}
        ax.plot(table.loc[own, "log_wis"], rows[own], mark, color=color, label=method(name, say), **style)  # type: ignore[arg-type]
    ax.set(yticks=range(len(labels)), yticklabels=list(labels.values()), ylim=(len(labels) - 0.5, -0.5), title=title)
    ax.set_xlim(left=0)


def by_horizon(result: Result, column: str, say: Say, ax: "Axes") -> None:
    """Each forecaster's `log_wis` or `coverage_90` against the weeks ahead."""
    table = result.tables["by_horizon"]
    for name, (color, mark) in _styles(result).items():
        rows, line = table[table["method"] == name], "-" if name == "model" else "--"
        ax.plot(rows["horizon"], rows[column], mark + line, color=color, label=method(name, say))
    ax.set(xticks=table["horizon"].unique(), xlabel=say("prediction|weeks ahead"))
    if column == "coverage_90":
        ax.axhline(0.9, color=GREY, linewidth=1, label=say("the aim"))
        ax.set(ylim=(0, 1.04))
        number_axis(ax.yaxis, share=True)
        ax.set_title(say("Weeks inside the 90% interval"))
    else:
        ax.set_ylim(bottom=0)
        ax.set_title(say("Weighted interval score, in logs"))


def past_forecasts(result: Result, region: str, say: Say, ax: "Axes") -> None:
    """The model's forecasts of one region's weekly totals, over what then happened."""
    table = result.tables["forecasts"]
    table = table[(table["method"] == "model") & (table["region"] == region)]
    table = table.assign(**{name: table[name].clip(lower=0.5) for name in ("observed", "q05", "q50", "q95")})
    seen = table.groupby("target_end_date")["observed"].first()
    ax.plot(seen.index, seen, "o", color=INK, markersize=3, zorder=3, label=say("what happened"))
    for place, (_, rows) in enumerate(table.groupby("reference_date")):
        label = None if place else say("median and 90% interval")
        ax.vlines(rows["target_end_date"], rows["q05"], rows["q95"], color=BLUE, alpha=0.25, linewidth=3)
        ax.plot(rows["target_end_date"], rows["q50"], ".-", color=BLUE, linewidth=1, markersize=3, label=label)
    number_axis(ax.yaxis, log=True)
    date_axis(ax, say)
    ax.set_title(say("Cases a week"))
