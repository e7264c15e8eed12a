"""Japan's variants and vaccination campaigns as logistic curves: `python -m benchmarks.japan_curves DATA OUT`.

DATA holds `variants/` and `japan/`. It writes `japan_variants.csv` and `japan_vaccination.csv` into OUT, and prints
how far each curve lies from the shares that it was fitted to.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import expit, logit

from epigrad.data import japan, read_doses

#: In the order in which they took over, each with the lineages that stand for it.
LINEAGES = {
    "alpha": ["Alpha"],
    "delta": ["Delta"],
    "ba1": ["BA.1"],
    "ba2": ["BA.2", "BA.2.12.1"],
    "ba5": ["BA.4", "BA.5"],
    "bq1": ["BQ.1", "BA.2.75", "CH.1.1"],
    "xbb": ["XBB", "XBB.1.5", "XBB.1.16", "XBB.1.9", "XBB.2.3", "EG.5.1"],
}
#: The dose that completed the first course, and the boosters given while cases were counted daily.
DOSES = (2, 3, 4, 5)
LAST_COUNTED = "2023-05-08"
#: Beyond these shares, travellers and stray lineages outweigh the takeover.
TAKEOVER = (0.02, 0.98)


def logistic(shares: pd.Series, ceiling: float | None = None) -> dict[str, object]:
    """The least-squares curve through shares by date. Dates count alike, since sequences are no random sample."""
    days, found = (shares.index - shares.index[0]).days.to_numpy(), shares.to_numpy()

    def gaps(x: np.ndarray) -> np.ndarray:
        return (ceiling or x[2]) * expit(x[1] * (days - x[0])) - found

    slope, intercept = np.polyfit(days, logit(np.clip(found / (ceiling or found.max()), *TAKEOVER)), 1)
    best = least_squares(gaps, [-intercept / slope, slope, found.max()], x_scale=[10, 0.01, 0.1])
    half = shares.index[0] + pd.Timedelta(days=round(best.x[0]))
    curve = {"half_way": half.date(), "speed": round(best.x[1], 3)}
    return curve | ({} if ceiling else {"coverage": round(best.x[2], 3)}) | {"largest_gap": np.abs(best.fun).max()}


def variants(folder: Path) -> pd.DataFrame:
    """For each variant, the rise in the share of it and of all later ones."""
    early, late = (
        pd.read_csv(folder / f"japan_sequences_{years}.csv", index_col="date", parse_dates=True)
        for years in ("2020_2021", "2021_2023")
    )
    late = late.rename(columns=lambda name: name.removeprefix("Omicron (").removesuffix(")"))
    # The files overlap, and the later one holds more sequences.
    counts = pd.concat([early[early.index < late.index[0]], late]).fillna(0)
    # A fortnight bears the date of its end.
    counts.index -= pd.Timedelta(days=7)
    rows = {}
    for place, name in enumerate(LINEAGES):
        since = [lineage for lineages in list(LINEAGES.values())[place:] for lineage in lineages]
        shares = counts[since].sum(axis=1) / counts.sum(axis=1)
        rows[name] = logistic(shares[shares.between(*TAKEOVER) & (shares.cummax() < TAKEOVER[1])], ceiling=1)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("variant")


def campaigns(file: Path) -> pd.DataFrame:
    """For each dose, the rise in the share of people who had had it."""
    people = japan.regions()[0].population
    rows = {dose: logistic(read_doses(file, dose=dose)[:LAST_COUNTED].fillna(0).cumsum() / people) for dose in DOSES}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("dose")


def estimates(data: Path) -> dict[str, pd.DataFrame]:
    """Both tables, by the names of their files."""
    return {
        "japan_variants.csv": variants(data / "variants"),
        "japan_vaccination.csv": campaigns(data / "japan" / "vaccination_summary_by_date.csv"),
    }


if __name__ == "__main__":
    data, out = map(Path, sys.argv[1:])
    for name, table in estimates(data).items():
        print(table.to_string(), end="\n\n")
        table.drop(columns="largest_gap").to_csv(out / name)
