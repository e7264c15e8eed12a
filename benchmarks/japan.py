"""The tables of docs/japan.md, from two saved studies: `python -m benchmarks.japan ATLAS SURVEYS`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import epigrad as eg

#: The place, R0 and threshold of published estimates, as Iwamoto's survey lists them.
PUBLISHED = (("England", 2.8, "25.5%"), ("Scotland", 3.0, "26.8%"), ("Spain", 3.6, "19%"), ("Portugal", 2.7, "13%"))


def interval(draws: xr.DataArray | np.ndarray, form: str = ".2g") -> str:
    """The median and the 90% interval."""
    low, median, high = (format(value, form) for value in np.quantile(draws, [0.05, 0.5, 0.95]))
    return f"{median} ({low}–{high})"


def national_fits(folder: Path) -> dict[tuple[int, str], eg.Fit]:
    """Japan's fits by wave and variant."""
    jobs = eg.load(folder).tables["jobs"].query("region == 'Japan' and status == 'done'")
    return {(job.wave, job.variant): eg.load(folder / job.folder) for job in jobs.itertuples()}


def estimates(fits: dict[tuple[int, str], eg.Fit]) -> pd.DataFrame:
    """Each fit's intervals, the parts of its turn, and its warnings."""
    rows = {}
    for key, fit in fits.items():
        rows[key] = {name: interval(fit.posterior[name], ".3g") for name in ("r0", "cv2", "reporting")}
        for cause in ("depletion", "heterogeneity", "drift"):
            if part := fit.summary["turn"].get(cause):
                rows[key][cause] = "{q50:.2f} ({q05:.2f} to {q95:.2f})".format(**part)
        rows[key]["cv2 decided"] = fit.summary["parameters"]["cv2"]["identified"]
        rows[key]["warnings"] = " ".join(dict.fromkeys(entry["code"] for entry in fit.warnings))
    return pd.DataFrame.from_dict(rows, orient="index")


def prefectures(folder: Path) -> pd.DataFrame:
    """By variant and wave: how many prefectures' fits converged and misfit, and the medians of their cv2 intervals."""
    cv2 = eg.load(folder).tables["estimates"].query("region != 'Japan' and quantity == 'cv2'")
    good = cv2[cv2["converged"]].assign(misfit=lambda rows: rows["warnings"].str.contains("misfit", na=False))
    good = good.assign(decided=good["identified"] & ~good["misfit"], above_half=(good["q05"] > 0.5) & ~good["misfit"])
    keys = ["variant", "wave"]
    counts = good.groupby(keys)[["converged", "misfit", "decided", "above_half"]].sum()
    return counts.join(cv2.groupby(keys).size().rename("fitted")).join(
        good.groupby(keys)[["q05", "q50", "q95"]].median()
    )


def thresholds(fits: dict[tuple[int, str], eg.Fit]) -> pd.DataFrame:
    """The threshold that each fit's cv2 gives at each published R0."""
    columns = {}
    for place, r0, published in PUBLISHED:
        column = {"published": published, "homogeneous": f"{1 - 1 / r0:.0%}"}
        for (wave, variant), fit in fits.items():
            model = eg.models.Network(r0=r0, cv2=fit.posterior["cv2"].values.ravel())
            column[f"{wave}, {variant}"] = interval(model.closed_forms()["herd_immunity_threshold"], ".0%")
        columns[f"{place}, R0 {r0}"] = column
    return pd.DataFrame(columns)


if __name__ == "__main__":
    atlas, surveys = map(Path, sys.argv[1:])
    with_surveys = national_fits(surveys)
    for table in (
        estimates(national_fits(atlas)),
        prefectures(atlas),
        estimates(with_surveys),
        thresholds(with_surveys),
    ):
        print(table.round(2).to_string(), end="\n\n")
