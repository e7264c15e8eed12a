"""The forecast hubs' tables: models' quantiles, weekly totals, weeks to leave out, and populations."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from epigrad.data import dates, japan, numbers
from epigrad.data.counts import Counts
from epigrad.data.hints import Hints, listed
from epigrad.data.plain import SUFFIXES, is_comment, only_grid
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
    "target_end_date": ("target_end_date", "target_date", "week_ending", "date"),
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

    def numbers(self, name: str, whole: bool = False) -> pd.Series:
        codes, texts = pd.factorize(self.cells[name])
        # Before an exponent, a point never separates thousands.
        decimal = "." if any(re.search(r"\.\d+[eE]", text) for text in texts) else None
        values = self._grid.numbers(texts, decimal, whole)
        for text in texts[np.isnan(values)]:
            if not numbers.means_missing(text):
                raise self._bad(name, text, "a number")
        return pd.Series(values[codes], self.cells.index)

    def days(self, name: str) -> pd.Series:
        codes, texts = pd.factorize(self.cells[name])
        tokens = [dates.parse(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)) for text in texts]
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

    def keep_target(self, target: str | None) -> None:
        """Only the rows of one weekly target. The older hubs write the horizon before its name."""
        if "target" not in self:
            return
        names = self.cells["target"].str.replace(r"^-?\d+ wk ahead ", "", regex=True)
        weekly = [name for name in names.unique() if not re.search(r"\b(day|cum|peak)\b", name)]
        if target is not None and target not in weekly:
            raise unknown_name("weekly target", target, weekly)
        if target is None and len(weekly) > 1:
            raise InputError(f"It has the targets {listed(weekly)}. Choose one with {option('target')}.")
        self.keep(names.isin(weekly if target is None else [target]))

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


def read_truth(source: Tabular, target: str | None = None) -> pd.DataFrame:
    """Weekly totals, as `location`, `target_end_date` and `value`."""
    with naming(source):
        sheet = _Sheet(source, "target_end_date", "value")
        sheet.keep_target(target)
        table = _weeks(sheet).assign(value=sheet.numbers("value", whole=True)).dropna()
        if table.empty:
            raise InputError("It has no weekly total.")
        _check_weekly(table)
        return sheet.once(table, ["location", "target_end_date"]).reset_index(drop=True)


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
        table = pd.DataFrame({"location": sheet.text("location"), "population": sheet.numbers("population", True)})
        if (empty := table["population"] <= 0).any():
            raise InputError(f"The population of {table['location'][empty].iloc[0]} must be above 0.")
        return sheet.once(table.dropna(), ["location"]).reset_index(drop=True)


def read_forecasts(sources: Tabular | Sequence[Tabular], target: str | None = None) -> pd.DataFrame:
    """Models' quantiles, as `model`, `forecast_date`, `location`, `target_end_date` and a column for each level.

    A source is a table in any of the hubs' layouts, or a folder of them. A level that is not given is NaN.
    """
    files: list[Tabular] = []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if isinstance(source, str | os.PathLike) and Path(source).is_dir():
            found = sorted(Path(source).rglob("*"))
            files += [file for file in found if file.suffix in SUFFIXES and not file.name.startswith("metadata")]
        else:
            files.append(source)  # type: ignore[arg-type]
    tables = [table for file in files if len(table := _forecasts(file, target))]
    if not tables:
        raise InputError(f"{option('against')} has no quantiles of weekly totals.")
    table = pd.concat(tables).drop_duplicates(ignore_index=True)
    if (again := table.duplicated(list(table.columns[:4]))).any():
        model, day, location = table[again].iloc[0, :3]
        raise InputError(
            f"Two files differ on the forecast of {model} for {location} on {day.date()}. "
            "If they are of two models, name those in a column model."
        )
    _check_weekly(table)
    return table


def _forecasts(source: Tabular, target: str | None) -> pd.DataFrame:
    with naming(source):
        sheet = _Sheet(source, "forecast_date")
        sheet.keep_target(target)
        if "output_type" in sheet:
            sheet.keep(sheet.cells["output_type"].str.casefold() == "quantile")
        made = sheet.days("forecast_date")
        table = pd.DataFrame(
            {
                "model": sheet.text("model", _model_in_name(source)),
                "forecast_date": made,
                "location": sheet.text("location"),
                "target_end_date": _target_ends(sheet, made),
            }
        )
        keys = list(table)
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
        return table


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
    return pd.DataFrame({"location": sheet.text("location"), "target_end_date": sheet.days("target_end_date")})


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
    if same := [code for code in codes if code.casefold().lstrip("0") == region.casefold().lstrip("0")]:
        return same[0]
    known = {code: japan.find_region(code) for code in codes}
    # 13 is Tokyo only among Japan's codes: in the United States it is Georgia.
    japanese = all(known.values())
    for code, place in known.items():
        if counts.in_japan and place and place.name == region and (japanese or not code.isdecimal()):
            return code
    return None
