"""The forecast hubs' tables: models' quantiles, weekly totals, weeks to leave out, and populations."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from epigrad.data import dates, japan, numbers, words
from epigrad.data.axis import any_date
from epigrad.data.counts import Counts
from epigrad.data.hints import Hints, listed
from epigrad.data.plain import SUFFIXES, gives_units, is_comment, only_grid
from epigrad.data.regions import is_total
from epigrad.data.sources import naming
from epigrad.errors import InputError, option, unknown_name

#: A file's path, or the same table in pandas.
Tabular: TypeAlias = str | os.PathLike[str] | pd.DataFrame

#: The 23 quantile levels of the forecast hubs, and their columns in a wide table.
LEVELS = np.concatenate([[0.01, 0.025], np.arange(1, 20) / 20, [0.975, 0.99]])
QUANTILES = [f"q{level:g}" for level in LEVELS]

#: The names under which each column is looked for, in order.
_NAMES = {
    "location": ("location", "region", "prefecture", "country", "location_name"),
    "target_end_date": ("target_end_date", "target_date", "week_ending", "truth_date", "date"),
    "as_of": ("as_of", "issue", "issue_date", "version", "snapshot_date"),
    "forecast_date": ("forecast_date", "reference_date", "origin_date"),
    "model": ("model", "model_id"),
    "value": ("value", "observation", "oracle_value", "observed", "count", "cases"),
    "output_type": ("output_type", "type"),
    "output_type_id": ("output_type_id", "quantile", "quantile_level"),
    "target": ("target", "target_variable"),
    "horizon": ("horizon",),
    "population": ("population",),
}
_HEADER_ROWS = 20
#: The most days by which the counts that a forecast knew may end before its date.
_MOST_LAG = 42
_NOT_COUNTS = words.Words(
    "prop proportion* rate rates perc percent* pct % per(?!_(?:day|week)) share ratio frac* positivity wili "
    r"\d+_k cum* peak log"
)
_HOSPITAL = words.Words("hosp hosps hospitali* admis* admit* 入院")
#: The folders in which a hub's repository keeps its teams' files.
_OUTPUT_FOLDERS = ("model-output", "data-processed")


def is_count(target: str) -> bool:
    """Whether a target's name and units leave it a number of new events, and no rate, share or running total."""
    return target not in _NOT_COUNTS


def event_in(label: str) -> str | None:
    """What a label counts, in the hubs' words: "death", "hosp" or "case"."""
    measure = words.measure(label)
    return "death" if measure == "deaths" else "hosp" if label in _HOSPITAL else "case" if measure == "cases" else None


def event_of(column: str | None, source: str | None) -> str:
    """What a series counts, by its column's name, or else by its file's if that names one thing."""
    named = {event_in(word) for word in words.fold(Path(source or "").name).split()} - {None}
    return event_in(column or "") or (len(named) == 1 and named.pop()) or "case"


def check_event(event: str, target: str, remedy: str) -> None:
    """Refuse deaths or admissions for a target of something else. People call any count cases, so those may be."""
    if event != "case" and event_in(target) not in (None, event):
        counted = "deaths" if event == "death" else "hospital admissions"
        raise InputError(
            f"The counts are named as {counted}, and the hub's target is {target!r}. Choose another "
            f"{option('column')}, or if they are of that target, give {remedy}."
        )


class _Sheet:
    """A table's cells as text, indexed by their lines, under the first row that names the `needed` columns."""

    def __init__(self, source: Tabular, *needed: str) -> None:
        if isinstance(source, pd.DataFrame) and not any(source.index.names):
            source = source.reset_index(drop=True)
        grid = only_grid(source, Hints())
        tops = [
            [re.sub(r"[ -]+", "_", cell.casefold()) for cell in grid.row(row)]
            for row in range(min(len(grid.codes), _HEADER_ROWS))
        ]
        lacking = [[name for name in needed if not set(_NAMES[name]) & set(top)] for top in tops]
        header = int(np.argmin([len(each) for each in lacking]))
        if lacking[header]:
            has = listed(filter(None, grid.row(header)))
            raise InputError(f"It needs a column named {lacking[header][0]}, and has only {has}.")
        names, body = tops[header], grid.take(slice(header + 1, None))
        if twice := [name for name in names if name and names.count(name) > 1]:
            raise InputError(f"It has two columns named {twice[0]}. Keep one.")
        cells = pd.DataFrame(body.words[body.codes], body.lines, names, dtype=object)
        remarks = cells.iloc[:, 0].isin([word for word in cells.iloc[:, 0].unique() if is_comment([word])])
        remarks |= ((body.codes > 0).sum(axis=1) < 2) & ~body.numeric[body.codes[:, 0]] & (body.widths < 2)
        totals = cells.iloc[:, 0].isin([word for word in cells.iloc[:, 0].unique() if word and is_total(word)])
        remarks |= totals & ~body.dated[body.codes].any(axis=1)
        remarks |= (body.codes == grid.codes[header]).all(axis=1)
        remarks.iloc[:1] |= len(cells) > 0 and gives_units(body.row(0), least=1)
        found = {next((name for name in own if name in names), None): key for key, own in _NAMES.items()}
        self.cells, self._grid = cells[~remarks].rename(columns=found), grid

    def __contains__(self, name: str) -> bool:
        return name in self.cells

    def keep(self, rows: pd.Series) -> None:
        self.cells = self.cells[rows]

    def text(self, name: str, default: str = "") -> pd.Series:
        if name not in self:
            return pd.Series(default, self.cells.index, dtype=str)
        if (blank := self.cells[name] == "").any() and not blank.all():
            raise InputError(f"Row {blank.idxmax()} has no {name}. Fill it in, or remove the row.")
        return self.cells[name].astype(str)

    def locations(self) -> pd.Series:
        return _spelt_alike(self.text("location"))

    def numbers(self, name: str, whole: bool = False) -> pd.Series:
        codes, texts = pd.factorize(self.cells[name])
        values = self._grid.numbers(texts, None, whole)
        for text in texts[np.isnan(values)]:
            if not numbers.means_missing(text):
                raise self._bad(name, text, "a number")
        return pd.Series(values[codes], self.cells.index)

    def days(self, name: str) -> pd.Series:
        codes, texts = pd.factorize(self.cells[name])
        tokens = [any_date(text, self._grid.from_1904) for text in texts]
        unclear = [text for text, token in zip(texts, tokens, strict=True) if token and token.kind == "unknown"]
        try:
            order = dates.find_order([token for token in tokens if token], unclear[0]) if unclear else "ymd"
        except InputError:
            raise self._bad(name, unclear[0], "a date with one reading. Write it as year-month-day") from None
        found = []
        for text, token in zip(texts, tokens, strict=True):
            day = token and dates.ordered(token, order)
            try:
                found.append(pd.Timestamp(*(day.numbers if day and day.kind == "day" else (0, 0, 0))))
            except ValueError:
                raise self._bad(name, text, "a date, such as 2022-06-25") from None
        return pd.Series(pd.DatetimeIndex(found).as_unit("s")[codes], self.cells.index)

    def _bad(self, name: str, text: str, wanted: str) -> InputError:
        return InputError(f"Row {(self.cells[name] == text).idxmax()} has {name} {listed([text])}, not {wanted}.")

    def targets(self) -> pd.Series:
        """Each row's target, or "" if none is named. The older hubs write the horizon before its name."""
        return self.text("target").str.replace(r"^-?\d+ wk ahead ", "", regex=True)

    def keep_target(self, target: str) -> None:
        self.keep(self.targets().str.casefold().isin(["", target.casefold()]))

    def once(self, table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        """The table without repeated rows, or a refusal of two that disagree."""
        table = table.drop_duplicates()
        if (again := table.duplicated(keys)).any():
            second = again.idxmax()
            first = (table[keys] == table.loc[second, keys]).all(axis=1).idxmax()
            apart = self.cells.columns[self.cells.loc[first] != self.cells.loc[second]]
            raise InputError(
                f"Rows {first} and {second} have the same {', '.join(keys)}, and differ in {listed(apart, 3)}. "
                "Keep one row for each."
            )
        return table


def _spelt_alike(locations: pd.Series) -> pd.Series:
    """Each place in its first spelling. Teams differ in letter case, and a spreadsheet drops the zero of 06."""
    first: dict[str, str] = {}
    spelling = {}
    for name in locations.unique():
        place = None if name.isdecimal() or not name else japan.find_region(name)
        spelling[name] = first.setdefault(place.name if place else words.fold(name).lstrip("0"), name)
    return locations.map(spelling).astype(str)


def _is_weekly_count(target: str) -> bool:
    return is_count(target) and "day" not in words.fold(target).split()


def _chosen(names: Iterable[str], target: str | None, event: str) -> str:
    """Of the targets that the files name, the one that was asked for, or else the only weekly count."""
    named = {name.casefold(): name for name in names if name}
    counts = list(filter(_is_weekly_count, named.values()))
    if not named:
        return ""
    if target is not None and target.casefold() not in named:
        raise unknown_name("weekly target", target, counts or named.values())
    asked = list(named.values()) if target is None else [named[target.casefold()]]
    if not (found := [name for name in asked if name in counts]):
        remedy = f"Choose {listed(counts)} with {option('target')}." if counts else "Give a file of weekly counts."
        raise InputError(f"A backtest scores weekly counts, which {listed(asked)} is not. {remedy}")
    if len(found) > 1:
        raise InputError(f"There are the targets {listed(found)}. Choose one with {option('target')}.")
    if target is None:
        check_event(event, found[0], option("target", found[0]))
    return found[0]


def read_truth(source: Tabular, target: str | None = None, event: str = "case") -> pd.DataFrame:
    """Weekly totals as they last stood, as `location`, `target_end_date` and `value`. `event` is as from `event_of`."""
    with naming(source):
        sheet, keys = _Sheet(source, "target_end_date", "value"), ["location", "target_end_date"]
        if "output_type" in sheet:
            sheet.keep(~sheet.cells["output_type"].map(words.key).isin(["pmf", "cdf"]))
        sheet.keep_target(_chosen(sheet.targets().unique(), target, event))
        table = _weeks(sheet).assign(value=sheet.numbers("value", whole=True))
        if "as_of" in sheet and table.duplicated(keys).any():
            published = sheet.days("as_of")
            table = table[published == published.groupby([table[key] for key in keys]).transform("max")]
        if (table := table.dropna()).empty:
            raise InputError("It has no weekly total.")
        if table["value"].max() <= 1 and (table["value"] % 1).any():
            raise InputError("Its values are proportions, and a backtest scores counts. Give weekly totals.")
        _check_weekly(table)
        return sheet.once(table, keys).reset_index(drop=True)


def read_excluded(source: Tabular) -> pd.DataFrame:
    """Weeks to leave out, as `location` and `target_end_date`."""
    with naming(source):
        return _weeks(_Sheet(source, "target_end_date")).drop_duplicates(ignore_index=True)


def read_populations(source: Tabular | Mapping[str, float]) -> pd.DataFrame:
    """People by place, as `location` and `population`."""
    if isinstance(source, Mapping):
        source = pd.DataFrame({"location": list(source), "population": list(source.values())})
    with naming(source):
        sheet = _Sheet(source, "location", "population")
        table = pd.DataFrame({"location": sheet.locations(), "population": sheet.numbers("population", True)})
        if (empty := table["population"] <= 0).any():
            raise InputError(f"The population of {table['location'][empty].iloc[0]} must be above 0.")
        return sheet.once(table.dropna(), ["location"]).reset_index(drop=True)


def read_forecasts(
    sources: Tabular | Sequence[Tabular], target: str | None = None, event: str = "case"
) -> pd.DataFrame:
    """Models' quantiles, as `model`, `forecast_date`, `location`, `target_end_date` and a column for each level.

    A source is a table in any of the hubs' layouts, or a folder of them. A level that is not given is NaN. A last
    column, `horizon`, is there if it shows that some forecast did not know the last week before its date.
    """
    files: list[Tabular] = []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if isinstance(source, str | os.PathLike) and Path(source).is_dir():
            inner = (Path(source, name) for name in _OUTPUT_FOLDERS)
            found = sorted(next(filter(Path.is_dir, inner), Path(source)).rglob("*"))
            files += [file for file in found if file.suffix in SUFFIXES and not file.name.startswith("metadata")]
        else:
            files.append(source)  # type: ignore[arg-type]
    tables, names = [], []
    for file in files:
        with naming(file):
            sheet = _Sheet(file, "forecast_date")
            if "output_type" in sheet:
                sheet.keep(sheet.cells["output_type"].map(words.key) == "quantile")
            names += (own := list(sheet.targets().unique()))
            # A file may hold other targets alone. Whether the files agree on one is asked below.
            sheet.keep_target(target or next((name for name in own if name and _is_weekly_count(name)), ""))
            if len(sheet.cells):
                tables.append(_forecasts(sheet, _model_in_name(file)))
    _chosen(names, target, event)
    if not tables:
        raise InputError(f"{option('against')} has no quantiles of weekly totals.")
    table = pd.concat(tables, ignore_index=True)
    table["location"] = _spelt_alike(table["location"])
    # Teams of one round had the same data, whether or not a file says so.
    table["horizon"] = table.groupby(["forecast_date", "location", "target_end_date"])["horizon"].transform("max")
    table = table.drop_duplicates(ignore_index=True)
    if (again := table.duplicated(list(table.columns[:4]))).any():
        model, day, location = table[again].iloc[0, :3]
        raise InputError(
            f"Two files differ on the forecast of {model} for {location} on {day.date()}. "
            "If they are of two models, name those in a column model."
        )
    _check_weekly(table)
    return table if table["horizon"].notna().any() else table.drop(columns="horizon")


def _forecasts(sheet: _Sheet, model: str) -> pd.DataFrame:
    made = sheet.days("forecast_date")
    table = pd.DataFrame(
        {
            "model": sheet.text("model", model),
            "forecast_date": made,
            "location": sheet.locations(),
            "target_end_date": _target_ends(sheet, made),
        }
    )
    keys = list(table)
    horizons = table.assign(horizon=_telling_horizons(sheet, table)).groupby(keys)["horizon"].max()
    wide = {name: re.fullmatch(r"q_?(0?[.,]\d+)", name) for name in sheet.cells}
    if levels := {f"q{float(found[1].replace(',', '.')):g}": name for name, found in wide.items() if found}:
        table = sheet.once(table.assign(**{level: sheet.numbers(name) for level, name in levels.items()}), keys)
    elif "output_type_id" in sheet and "value" in sheet:
        level = sheet.numbers("output_type_id").round(6).map("q{:g}".format)
        table = sheet.once(table.assign(level=level, value=sheet.numbers("value")), [*keys, "level"])
        table = table.set_index([*keys, "level"])["value"].unstack().rename_axis(columns=None).reset_index()
    else:
        raise InputError(
            "It has no quantiles. Give the columns q0.01 to q0.99, or else value with output_type_id or quantile."
        )
    table = table.reindex(columns=[*keys, *QUANTILES])
    values = table[QUANTILES].to_numpy(float)
    if (falls := (np.diff(values) < -1e-6 * np.abs(values[:, 1:])).any(axis=1)).any():
        model, day, location, end = table[falls].iloc[0, :4]
        raise InputError(
            f"The quantiles of {model} on {day.date()} for {location} in the week to {end.date()} fall as their "
            "level rises. Correct or remove that forecast."
        )
    return table.join(horizons, on=keys)


def _telling_horizons(sheet: _Sheet, table: pd.DataFrame) -> pd.Series:
    """Each row's horizon, where horizon 0 ended over a week before the forecast: its team knew no later week."""
    if "horizon" in sheet:
        codes, texts = pd.factorize(sheet.cells["horizon"])
        found = texts.astype(str).str.extract(r"^([-+]?\d+)", expand=False)
    else:
        codes, texts = pd.factorize(sheet.text("target"))
        found = texts.astype(str).str.extract(r"^(-?\d+) wk ahead ", expand=False)
    horizon = pd.Series(found.to_numpy(float, na_value=np.nan)[codes], table.index)
    ahead = (table["target_end_date"] - table["forecast_date"]).dt.days
    if ((ahead - horizon).abs() <= 1).all() and horizon.abs().max() > 4:  # It counts days.
        return horizon * np.nan
    lag = (7 * horizon - ahead).where(lambda days: days > 7)
    each = lag.fillna(0).where(horizon.notna()).groupby([table["model"], table["forecast_date"], table["location"]])
    if (odd := (each.transform("max") > each.transform("min")) | (lag > _MOST_LAG)).any():
        raise InputError(
            f"Near row {odd.idxmax()}, the horizons do not count weeks from one recent week to target_end_date, so "
            "they cannot tell what the forecast knew. Correct them, or remove the column horizon."
        )
    return (each.transform("max").where(lambda days: days > 0) + ahead) / 7


def _target_ends(sheet: _Sheet, made: pd.Series) -> pd.Series:
    if "target_end_date" in sheet:
        return sheet.days("target_end_date")
    if "horizon" not in sheet:
        raise InputError("It needs a column named target_end_date, or a horizon in weeks.")
    return made + pd.to_timedelta(7 * sheet.numbers("horizon"), unit="D")


def _model_in_name(source: Tabular) -> str:
    """A hub's file is named by its round and its model."""
    if isinstance(source, pd.DataFrame):
        return "other"
    return re.sub(r"^\d{4}-\d\d-\d\d-|(\.[a-z]+)+$", "", Path(source).name) or "other"


def _weeks(sheet: _Sheet) -> pd.DataFrame:
    return pd.DataFrame({"location": sheet.locations(), "target_end_date": sheet.days("target_end_date")})


def _check_weekly(table: pd.DataFrame) -> None:
    ends = table["target_end_date"]
    if len(other := ends[ends.dt.day_of_week != ends.iloc[0].weekday()]):
        raise InputError(
            f"Weeks must all end on one day of the week, but {ends.iloc[0]:%Y-%m-%d is a %A} and "
            f"{other.iloc[0]:%Y-%m-%d a %A}. Give weekly totals, each dated by its last day."
        )


def location_of(counts: Counts, locations: Iterable[str]) -> str | None:
    """Which of a hub's locations the counts are of. A spreadsheet drops the zero of a code such as 06."""
    codes, region = list(locations), counts.region
    if region is None or codes == [""]:
        return codes[0] if len(codes) == 1 else None
    if same := [code for code in codes if words.fold(code).lstrip("0") == words.fold(region).lstrip("0")]:
        return same[0]
    known = {code: japan.find_region(code) for code in codes}
    # 13 is Tokyo only among Japan's codes: in the United States it is Georgia.
    japanese = all(known.values())
    for code, place in known.items():
        if counts.in_japan and place and place.name == region and (japanese or not code.isdecimal()):
            return code
    return None
