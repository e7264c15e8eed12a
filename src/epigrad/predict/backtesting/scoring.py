"""Scoring quantiles of weekly totals, and the means of those scores."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from epigrad.data.hints import listed
from epigrad.data.hubs import LEVELS, QUANTILES, location_of
from epigrad.errors import InputError, option
from epigrad.predict.backtesting.origins import WEEK, Location, weekly_totals

#: What names one target. `reference_date` is the end of the last week that the forecast knew.
TARGET = ["region", "reference_date", "target_end_date"]
SCORES = ["wis", "log_wis", "coverage_50", "coverage_90", "count_wis"]
PHASES = ("rising", "peak", "falling", "trough", "level", "unknown")
#: The counts are level if they change by less than this factor in two weeks.
_LEVEL = 1.25


def weighted_interval_score(observed: float | np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """The WIS (Bracher et al. 2021) of quantiles at `LEVELS`, on the last axis: twice their mean quantile score."""
    from scoringrules import quantile_score

    return 2 * np.mean(quantile_score(np.asarray(observed)[..., None], forecast, LEVELS, backend="numpy"), axis=-1)


def by_region(table: pd.DataFrame, places: list[Location], keyword: str, needed: bool = True) -> pd.DataFrame:
    """A hub's rows of these places, with `region` in place of `location`."""
    locations = list(table["location"].unique())
    if locations == [""] and len(places) > 1 and needed:
        raise InputError(f"{option(keyword)} needs a column named location, since there are several regions.")
    own = [
        table[table["location"] == location_of(place.total, locations)].assign(region=place.name) for place in places
    ]
    found = pd.concat(own, ignore_index=True).drop(columns="location")
    if needed and found.empty:
        raise InputError(
            f"{option(keyword)} has the locations {listed(locations, 6)}, and the counts are of "
            f"{listed([place.name or 'an unnamed region' for place in places], 6)}. Name the places alike in both."
        )
    return found


@dataclass(frozen=True)
class Judge:
    """Scores forecasts against the `truth`, or else the latest counts. Both tables come from `by_region`."""

    places: list[Location]
    truth: pd.DataFrame | None = None
    excluded: pd.DataFrame | None = None

    @property
    def per_head(self) -> bool:
        """Whether `wis` can be given per 100,000 people."""
        return all(place.total.population for place in self.places)

    def scored(self, forecasts: pd.DataFrame) -> pd.DataFrame:
        """From rows of `TARGET`, `method` and the quantiles, to the scores of those whose target counts."""
        regions, reference, end = (forecasts[name] for name in TARGET)
        table = forecasts.assign(observed=self._totals(regions, end), phase=self._phases(regions, reference))
        kept = table["observed"] >= 0
        if self.excluded is not None:
            weeks = pd.MultiIndex.from_frame(self.excluded[["region", "target_end_date"]])
            for days in (reference, end):
                kept &= ~pd.MultiIndex.from_arrays([regions, days]).isin(weeks)
        table = table[kept].reset_index(drop=True)
        people = table["region"].map({place.name: place.total.population or np.inf for place in self.places})
        # No forecast is charged for more cases than there are people.
        levels = np.clip(table[QUANTILES].to_numpy(float), 0, people.to_numpy(float)[:, None])
        observed, at = table["observed"].to_numpy(), dict(zip(np.round(100 * LEVELS, 1), levels.T, strict=True))
        on_counts = weighted_interval_score(observed, levels)
        return pd.DataFrame(
            {
                **{name: table[name] for name in TARGET[:2]},
                "horizon": (table["target_end_date"] - table["reference_date"]) // WEEK,
                **{name: table[name] for name in ("target_end_date", "method", "observed")},
                **{f"q{level:02d}": at[level] for level in (5, 50, 95)},
                "wis": on_counts * 1e5 / people if self.per_head else on_counts,
                "log_wis": weighted_interval_score(np.log1p(observed), np.log1p(levels)),
                "coverage_50": 1.0 * ((at[25] <= observed) & (observed <= at[75])),
                "coverage_90": 1.0 * ((at[5] <= observed) & (observed <= at[95])),
                "count_wis": on_counts,
                "phase": table["phase"],
            }
        )

    def _totals(self, regions: pd.Series, ends: pd.Series) -> np.ndarray:
        found = np.full(len(ends), np.nan)
        for place in self.places:
            own = (regions == place.name).to_numpy()
            if self.truth is None:
                codes, weeks = pd.factorize(ends[own])
                found[own] = np.where(weeks <= place.settled, weekly_totals(place.total, weeks), np.nan)[codes]
            else:
                totals = self.truth[self.truth["region"] == place.name].set_index("target_end_date")["value"]
                found[own] = totals.reindex(ends[own])
        return found

    def _phases(self, regions: pd.Series, reference: pd.Series) -> np.ndarray:
        """Where the wave stood, from the totals of the last known week and of two weeks before and after it."""
        totals = np.array([self._totals(regions, reference + weeks * WEEK) for weeks in (-2, 0, 2)])
        before, after = np.diff(np.log1p(np.where(totals >= 0, totals, np.nan)), axis=0)
        rules = {
            "unknown": np.isnan(before + after),
            "level": np.maximum(abs(before), abs(after)) < np.log(_LEVEL),
            "peak": (before > 0) & (after < 0),
            "trough": (before < 0) & (after > 0),
            "rising": before + after > 0,
        }
        return np.select(list(rules.values()), list(rules), "falling")


def means(scores: pd.DataFrame, by: str | None = None) -> pd.DataFrame:
    """Each method's mean scores, and the ratio of our model's mean to each method's on the targets that they share."""
    relative = {"relative_wis": "wis", "relative_log_wis": "log_wis", "relative_count_wis": "count_wis"}
    ours = scores.loc[scores["method"] == "model", [*TARGET, *relative.values()]]
    paired = scores.merge(ours, on=TARGET, suffixes=("", "_ours"))
    keys = ["method"] if by is None else [by, "method"]
    order = {"method": scores["method"].unique(), "phase": PHASES, "region": scores["region"].unique()}
    groups = paired.groupby(keys)
    table = groups[SCORES].mean().assign(targets=groups.size())
    for name, score in relative.items():
        table[name] = groups[f"{score}_ours"].mean() / table[score].where(table[score] > 0)

    def place(column: pd.Series) -> pd.Series:
        return column.map(list(order[column.name]).index) if column.name in order else column

    return table.reset_index().sort_values(keys, key=place, ignore_index=True)
