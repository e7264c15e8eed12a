"""The filter against the exact model, on six real prefectures that differ widely in the share infected.

python -m benchmarks.together_exact FILE
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.saved_rows import Row, markdown, saved_rows
from benchmarks.together import PROTECTIONS, prefectures, quick_fit, row_of, stated

REGIONS = ("Hokkaido", "Niigata", "Tokyo", "Osaka", "Fukuoka", "Okinawa")
#: From this week on all six have cases enough for the filter to score, so both fits see the same counts.
FIRST = "2022-01-03"
#: The national surveys are not of these six.
REPORTING = {"reporting": "Beta(60, 40)"}
SHOWN = (*PROTECTIONS, "coupling", "caution", "local_drift_scale", "clustering", "weekly_dispersion")


def fitted(together: bool | str) -> Row:
    regions = [counts for name, counts in prefectures(first=FIRST).items() if name in REGIONS]
    return row_of(quick_fit(regions, REPORTING, together=together, chains=2, warmup=300, draws=600, target_accept=0.87))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    rows = saved_rows(parser.parse_args().file, {"filter": partial(fitted, True), "exact": partial(fitted, "exact")})
    print(markdown(rows[list(SHOWN)].map(stated, digits=3).T.rename_axis("quantity")))


if __name__ == "__main__":
    main()
