"""How far the protection curve of the real Japan depends on what was assumed.

    python -m benchmarks.together_japan FILE

Each fit leaves the deaths out, takes about two minutes of one core, and is added to FILE as it ends.
It reads the ministry's counts, and from
`--data` the blood donors' surveys by prefecture and Google's mobility reports.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import epigrad as eg
from benchmarks.saved_rows import Row, markdown, saved_rows
from benchmarks.simulated_japan import CAPITALS
from benchmarks.together import FIRST, LAST, PROTECTIONS, prefectures, quick_fit, row_of, stated

MOBILITY_ENDS = "2022-10-15"
#: The mean number of donors in a prefecture, by the survey's first day. The single sizes are not published.
DONORS = {"2022-11-06": 176, "2023-02-19": 279}


def fitted(last: str = LAST, own: Callable[[], Any] | None = None, **changes: Any) -> Row:
    """The quick fit with the national surveys within reach. `own` makes the regions' own keywords."""
    regions = list(prefectures(last=last).values())
    reach = pd.Timestamp(last) + pd.Timedelta(days=45)
    surveys = [each for each in eg.data.read_surveys("japan", "Japan") if each.first <= reach.date()]
    return row_of(quick_fit(regions, surveys=surveys, regional=own and own(), **changes))


def regional_surveys(folder: Path) -> dict[str, Any]:
    table = pd.read_csv(folder / "antibody" / "blood_donors_by_prefecture.csv").query("prefecture != 'Japan'")

    def survey(row: pd.Series) -> eg.data.Survey:
        days = (pd.Timestamp(row[end]).date() for end in ("from", "to"))
        return eg.data.Survey(row["prefecture"], *days, row["percent"] / 100, DONORS[row["from"]])

    return {
        name: {"surveys": [survey(row) for _, row in rows.iterrows()]} for name, rows in table.groupby("prefecture")
    }


def mobility(folder: Path) -> dict[str, Any]:
    """Visits to shops and leisure, and time at home."""
    table = pd.concat(pd.read_csv(file, parse_dates=["date"]) for file in sorted((folder / "mobility").glob("*.csv")))
    table = table.dropna(subset="iso_3166_2_code").set_index("date")
    columns = {"leisure": "retail_and_recreation", "home": "residential"}
    return {
        eg.data.japan.find_region(int(code[-2:])).name: {
            "covariates": {name: rows[f"{column}_percent_change_from_baseline"] for name, column in columns.items()}
        }
        for code, rows in table.groupby("iso_3166_2_code")
    }


def seasons() -> dict[str, Any]:
    """A yearly cycle whose size grows from south to north."""
    days = pd.date_range(FIRST, LAST)
    turn, middle = 2 * np.pi * days.dayofyear / 365.25, np.mean([latitude for latitude, _ in CAPITALS.values()])
    waves = {"north_in_winter": np.cos(turn), "north_in_spring": np.sin(turn)}
    return {
        region: {"covariates": {name: pd.Series((latitude - middle) * wave, days) for name, wave in waves.items()}}
        for region, (latitude, _) in CAPITALS.items()
    }


def variations(folder: Path) -> dict[str, dict[str, Any]]:
    return {
        "without deaths": {},
        "generation time of 3 days": {"generation_time": 3},
        "a prior for cv2 of 0.04 to 27": {"priors": {"cv2": "LogNormal(0, 2)"}},
        "a prior for immunity of 150 to 400 days": {"priors": {"waning": "LogNormal(log(1 / 240), 0.3)"}},
        "without caution": {"priors": {"caution": 0, "caution_days": 7, "caution_bend": 1, "caution_lag": 0}},
        "with the prefectures' own surveys": {"own": partial(regional_surveys, folder)},
        "seasons that differ by latitude": {"own": seasons},
        "variants that escape immunity": {"variants": "japan"},
        "to 15 October 2022, with mobility": {"last": MOBILITY_ENDS, "own": partial(mobility, folder)},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    given = parser.parse_args()
    rows = saved_rows(given.file, {name: partial(fitted, **each) for name, each in variations(given.data).items()})
    table = rows[list(PROTECTIONS)].map(stated).assign(**{"R-hat": rows["r_hat"].map("{:.2f}".format)})
    print(markdown(table.rename_axis("fit")))


if __name__ == "__main__":
    main()
