"""Default forecasts of the European COVID-19 Forecast Hub's cases, beside the hub's own, from the counts as they stood.

    python -m benchmarks.hub HUB_FOLDER [--half reported|tuning] [--out SCORES.csv]

The 20 countries were ranked by population, and every other one served to choose the model's form and priors. This is a
backtest, so it resumes if it is stopped. The model is not told the populations.
"""

import argparse
from pathlib import Path

import pandas as pd

import epigrad as eg
from benchmarks.saved_rows import markdown
from epigrad.data.vintages import read_vintages_by_region

HALVES = {
    "tuning": ["BG", "DE", "EE", "GB", "HU", "IS", "LU", "PL", "PT", "SI"],
    "reported": ["BE", "CH", "CY", "FR", "IT", "LI", "LV", "MT", "NO", "SE"],
}
ENSEMBLE = "EuroCOVIDhub-ensemble"


def beside_the_ensemble(scores: pd.DataFrame, *by: str) -> pd.DataFrame:
    """Each method's scores over the ensemble's, on the targets that both forecast."""
    target = ["region", "reference_date", "target_end_date"]
    ensemble = scores.loc[scores["method"] == ENSEMBLE, [*target, "count_wis", "log_wis"]]
    both = scores.merge(ensemble, on=target, suffixes=("", "_ensemble")).groupby(["method", *by])
    means = both.mean(numeric_only=True)
    return pd.DataFrame(
        {
            "targets": both.size().map("{:,}".format),
            "log WIS": (means["log_wis"] / means["log_wis_ensemble"]).map("{:.2f}".format),
            "WIS": (means["count_wis"] / means["count_wis_ensemble"]).map("{:.2f}".format),
            "50% cover": means["coverage_50"].map("{:.0%}".format),
            "90% cover": means["coverage_90"].map("{:.0%}".format),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--half", choices=HALVES, default="reported")
    parser.add_argument("--out", type=Path)
    given = parser.parse_args()
    countries = read_vintages_by_region(given.folder / "cases_as_of.csv.gz")
    result = eg.backtest(
        eg.models.Trend,
        [countries[name] for name in HALVES[given.half]],
        truth=given.folder / "truth_weekly.csv",
        against=given.folder / "forecasts.csv.gz",
        exclude=given.folder / "anomalies.csv",
    )
    if given.out:
        result.tables["forecasts"].to_csv(given.out, index=False)
    scores, runs = result.tables["forecasts"], result.tables["runs"]
    print(markdown(beside_the_ensemble(scores)), end="\n\n")
    for by in ("horizon", "region", "phase"):
        print(markdown(beside_the_ensemble(scores, by).loc["model"]), end="\n\n")
    print(runs["status"].value_counts().to_dict(), runs["seconds"].agg(["median", "max"]).round(2).to_dict())


if __name__ == "__main__":
    main()
