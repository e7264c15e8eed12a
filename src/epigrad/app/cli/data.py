"""`epigrad data`."""

from typing import TYPE_CHECKING

from epigrad.app.cli.common import print_json, print_warnings, say
from epigrad.app.cli.options import DataFlags, Json
from epigrad.app.cli.readings import telling_readings

if TYPE_CHECKING:
    import pandas as pd

    from epigrad.data import Counts

_BARS = "▁▂▃▄▅▆▇█"


def data(source: DataFlags, json: Json = False) -> None:
    """Show what is read from a file of counts, and how."""
    with telling_readings(None):  # Here the reading is the output.
        counts = source.read()
    facts = counts.describe()
    if json:
        print_json(facts | _listing(counts) | {"warnings": counts.warnings})
        return
    title = ", ".join(dict.fromkeys(filter(None, [counts.source, counts.region, counts.column])))
    say(title + (" (simulated data)" if counts.simulated else ""), style="bold")
    for line in counts.reading:
        say(f"  {line}")
    unit = {1: "day", 7: "week"}.get(counts.interval_days, "period") + ("s" if len(counts) > 1 else "")
    if counts.kind == "stock":
        amount = f"a stock, measured on {counts.series.count():,} of {len(counts):,} {unit}"
    else:
        amount = f"{facts['total']:,} in {len(counts):,} {unit}"
        amount += f", of which {facts['missing']:,} missing" if facts["missing"] else ""
    people = f"; population {counts.population:,.0f}" if counts.population else ""
    say(f"{facts['first']} to {facts['last']}: {amount}{people}")
    if counts.series.notna().any():
        say(f"{_sparkline(counts.series)}  peak {counts.series.max():,.0f} on {counts.series.idxmax().date()}")
    print_warnings(counts.warnings)


def _listing(counts: "Counts") -> dict[str, list[object]]:
    """Each date's count, and how many days up to that date it covers. A daily series lists every day."""
    frame = counts.series.to_frame("count").assign(days=(counts.series.index - counts.starts).days + 1)
    if counts.interval_days == 1:
        frame = frame.asfreq("D")
    return {
        "dates": list(frame.index),
        "counts": [int(value) if value.is_integer() else value for value in frame["count"].tolist()],
        "days": frame["days"].fillna(0).astype(int).tolist(),
    }


def _sparkline(series: "pd.Series", width: int = 50) -> str:
    """One bar for the mean of each stretch of the series, and a space where all of it is missing."""
    means = series.groupby([index * width // len(series) for index in range(len(series))]).mean()
    heights = (means / (means.max() or 1) * (len(_BARS) - 1)).round()
    return "".join(_BARS[int(height)] if height >= 0 else " " for height in heights)
