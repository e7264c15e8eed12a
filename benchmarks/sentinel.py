"""Seasonal forecasts of Japan's sentinel reports by prefecture, against "last week again".

    python -m benchmarks.sentinel sentinel_by_prefecture.csv.gz OUT.jsonl [--forecasts 600] [--method laplace]

From weeks 40 to 17, the next four weeks are forecast from all that came before. Each row of the table is a fixed random
sample of prefectures and weeks. The model's form and priors were chosen on influenza in the prefectures with odd codes;
the table gives those with even codes.
"""

import argparse
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import epigrad as eg
from benchmarks.saved_rows import Row, markdown, saved_rows
from epigrad.data.hubs import LEVELS
from epigrad.predict.backtesting.scoring import weighted_interval_score

HORIZONS = (1, 2, 3, 4)
#: The disease, the years in which the seasons begin, and the share of `--forecasts` that each row takes.
STUDIES = {
    "influenza, 2017–20": ("influenza", (2017, 2018, 2019), 1),
    "RSV, 2017–20": ("rsv", (2017, 2018, 2019), 1 / 3),
    "influenza, 2020–22, when there was almost none": ("influenza", (2020, 2021), 1 / 6),
    "influenza, 2022–24": ("influenza", (2022, 2023), 1 / 3),
    "RSV, 2020–24": ("rsv", (2020, 2021, 2022, 2023), 1 / 3),
}


@cache
def reports(file: Path, disease: str) -> pd.DataFrame:
    """A column for each prefecture's code and name, and a row for each week's Sunday."""
    table = pd.read_csv(file, parse_dates=["monday"], na_values=["…"]).query(
        f"disease == '{disease}' and prefecture_code > 0"
    )
    wide = table.pivot(index="monday", columns=["prefecture_code", "prefecture"], values="reports")
    return wide.set_axis(wide.index + pd.Timedelta(days=6))


def seasons(sundays: pd.DatetimeIndex) -> np.ndarray:
    """The year in which each week's season began; NaN in weeks 18 to 39."""
    year, week = (sundays.isocalendar()[name].to_numpy(float) for name in ("year", "week"))
    return np.where(week >= 40, year, np.where(week <= 17, year - 1, np.nan))


@cache
def past_changes(file: Path, disease: str, season: int) -> np.ndarray:
    """By horizon, the quantiles of the changes in log(1 + count) in all prefectures' earlier seasons."""
    logs = np.log1p(reports(file, disease))
    earlier = seasons(logs.index) < season
    return np.array([np.nanquantile((logs.shift(-ahead) - logs)[earlier], LEVELS) for ahead in HORIZONS])


def scored(file: Path, disease: str, prefecture: tuple[int, str], origin: pd.Timestamp, **keywords: object) -> Row:
    series = reports(file, disease)[prefecture]
    counts = eg.data.read_counts(series[:origin].rename("reports"))
    result = eg.forecast(eg.models.Trend, counts, seasonal=True, **keywords)
    table = result.tables["quantiles"]
    ours = np.log1p(table[table["target"].str.startswith("wk")]["value"].to_numpy().reshape(len(HORIZONS), -1))
    truth = np.log1p(series[origin:].to_numpy()[1:5])
    changes = past_changes(file, disease, int(seasons(pd.DatetimeIndex([origin]))[0]))
    again = np.maximum(np.log1p(series[origin]) + changes, 0)
    return {
        "ours": weighted_interval_score(truth, ours).mean(),
        "again": weighted_interval_score(truth, again).mean(),
        "cover_50": np.mean((ours[:, 6] <= truth) & (truth <= ours[:, -7])),
        "cover_90": np.mean((ours[:, 2] <= truth) & (truth <= ours[:, -3])),
        "unconverged": any(entry["code"] == "not_converged" for entry in result.summary["warnings"]),
        "working": result.summary["seconds"]["sampling"],
    }


def sample(
    file: Path, disease: str, years: tuple[int, ...], count: int, parity: int = 0
) -> list[tuple[tuple[int, str], pd.Timestamp]]:
    """Prefectures and origins whose own week and next four are known. A larger sample holds every smaller one."""
    table = reports(file, disease)
    known = table.notna().rolling(5).sum().shift(-4) == 5
    pairs = [
        (prefecture, origin)
        for origin in table.index[np.isin(seasons(table.index), years)]
        for prefecture in table.columns
        if prefecture[0] % 2 == parity and known.at[origin, prefecture]
    ]
    return [pairs[k] for k in np.random.default_rng(0).permutation(len(pairs))[:count]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--forecasts", type=int, default=600)
    parser.add_argument("--method", default="auto")
    given = parser.parse_args()
    table = {}
    for name, (disease, years, share) in STUDIES.items():
        jobs = {
            f"{disease} {prefecture[1]} {origin.date()} {given.method}": partial(
                scored, given.file, disease, prefecture, origin, method=given.method
            )
            for prefecture, origin in sample(given.file, disease, years, round(share * given.forecasts))
        }
        rows = saved_rows(given.out, jobs)
        table[name] = {
            "forecasts": str(len(rows)),
            "log WIS over last week again's": f"{rows['ours'].sum() / rows['again'].sum():.2f}",
            "50% cover": f"{rows['cover_50'].mean():.0%}",
            "90% cover": f"{rows['cover_90'].mean():.0%}",
            "unconverged": str(rows["unconverged"].sum()),
            "seconds, median and most": f"{rows['working'].median():.1f}, {rows['working'].max():.0f}",
        }
    print(markdown(pd.DataFrame(table).T.rename_axis("")))


if __name__ == "__main__":
    main()
