"""From a source to the dated numbers of one region and one amount, before any are read as counts."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epigrad.data import choosing, diseases, japan, numbers, overlap, running, words
from epigrad.data.classes import comparable, is_everyone
from epigrad.data.hints import Hints, Log, listed
from epigrad.data.layout import find_table
from epigrad.data.limits import MOST_DAYS, MOST_GROUPS
from epigrad.data.patients import refuse_list_of_patients
from epigrad.data.regions import Place, Regions, values_of
from epigrad.data.sources import Opened
from epigrad.data.table import Column, Table, find_column, find_columns, holds_numbers
from epigrad.errors import InputError, option
from epigrad.messages import Message


@dataclass(frozen=True)
class Selection:
    """`values` has a row for each date and a column for each part, such as a province; `listed` says which had a row.

    `starts` holds the first day of each row's period. `context` is what the titles and the file's name say.
    """

    values: pd.DataFrame
    listed: pd.DataFrame
    starts: pd.Series
    label: str
    context: str
    place: Place
    population: float | None
    said: running.Said = "new"
    #: Whether the file may have left out the rows of zeros, since its column has none in any region.
    no_zeros: bool = False


def no_numbers(selection: Selection) -> InputError:
    name = selection.place.name
    return InputError(f"The column {selection.label!r} has no numbers{f' for {name}' if name else ''}.")


def choose_sheet(opened: Opened, region: str | None, hints: Hints, log: Log) -> Table:
    """The table of the only sheet that has one, or of the sheet that is named after the region."""
    grids = opened.grids
    if region is not None and len(grids) > 1:
        names = {words.key(region), japan.find_region(region)} - {None}
        grids = [grid for grid in grids if names & {words.key(grid.sheet), japan.find_region(grid.sheet)}] or grids
    found, refusals = [], []
    for grid in grids:
        own = Log([Message("A workbook, sheet {sheet!r}.").format(sheet=grid.sheet)] if grid.sheet else [])
        try:
            found.append((find_table(grid, hints, own), own))
        except InputError as error:
            refusals.append((grid, error))
    if len(grids) == 1 and refusals:
        raise refusals[0][1]
    # A sheet that has dates but was refused may be the very one that the user means.
    found = [(table, own) for table, own in found if len(grids) == 1 or (table.numeric and len(set(table.ends)) > 1)]
    if len(found) != 1 or any(grid.dated.sum() > 5 for grid, _ in refusals):
        raise InputError(
            f"It has the sheets {listed(grid.sheet for grid in grids)}. Choose one with {option('sheet')}."
        )
    table, own = found[0]
    log.extend(own)
    return table


class Selector:
    """Takes one series after another from a table. `by` names a column of classes, which is set apart from the rest."""

    def __init__(self, table: Table, name: str | None, hints: Hints, log: Log, by: str | None = None) -> None:
        self.is_file = name is not None
        self.context = " ".join([name or "", table.grid.sheet, table.titles])
        rows, summed = choosing.rows_where(table, hints, log)
        self.by = None if by is None else find_column(table.columns, by)
        self.whole_table = table
        if self.by is not None:
            table = replace(table, columns=[column for column in table.columns if column is not self.by])
        self.table, self.hints = table, hints
        self.summed = [key for key in summed if key is not self.by]
        self.every_class = self.by in summed
        self.regions = Regions(table, rows)

    def select(
        self, region: str | None, column: str | None, want: str | None, log: Log, dose: int | None = None
    ) -> Selection:
        """The numbers of one region. `want` is "cases", "deaths", "doses", "stock", "flow", or None for any amount."""
        place = self.locate(region, column, want, log, dose)
        selection = self.take(place, column, want, log)
        if selection.values.isna().all(axis=None):
            raise no_numbers(selection)
        return selection

    def classes(self, place: Place) -> dict[str, Place]:
        """Each class's rows of a place, under its label as that is first spelled."""
        assert self.by is not None
        codes = self.by.codes[place.rows]
        found = values_of(self.table, self.by, place.rows)
        if len(found) > MOST_GROUPS:
            raise InputError(
                f"{self.by.label!r} has {len(found):,} values, past the limit of {MOST_GROUPS} classes. Merge some."
            )
        spellings: dict[str, list[str]] = {}
        for label in found:
            spellings.setdefault(comparable(label), []).append(label)
        return {
            same[0]: replace(place, rows=place.rows[np.isin(codes, [found[label] for label in same])])
            for same in spellings.values()
        }

    def without_totals(
        self, places: dict[str, Place], column: str | None, want: str | None, log: Log
    ) -> dict[str, Place]:
        """The classes, less those whose numbers show them to be sums or copies of others."""
        assert self.by is not None
        if self.hints.counts == "rows":
            return places
        series = {
            label: self.take(place, column, want, Log()).values.sum(axis=1, min_count=1)
            for label, place in places.items()
            if not is_everyone(label)
        }
        extra = overlap.not_classes(series, self.by.label, self.every_class, log)
        return {label: place for label, place in places.items() if label not in extra}

    def _own_total(self, key: Column, column: str | None, want: str | None) -> str | None:
        """The region whose numbers are the sum of all the others'."""
        table, rows = self.table, self.regions.rows
        columns = find_columns(table.numeric, column) if column else self._best(table.numeric, want, None)
        if want is None or len(columns) != 1 or len(self.regions.down[key]) > MOST_GROUPS:
            return None
        values = pd.Series(self._amounts(columns[0], rows))
        wide = values.groupby([table.ends[rows], table.grid.words[key.codes[rows]]]).sum(min_count=1).unstack()
        return overlap.whole_of({name: wide[name] for name in self.regions.down[key]})

    def _amounts(self, column: Column, rows: np.ndarray) -> np.ndarray:
        return self._numbers(column, rows, True, Log())

    @staticmethod
    def _best(columns: list[Column], want: str | None, dose: int | None) -> list[Column]:
        return [columns[index] for index in choosing.clearly_right([each.name for each in columns], want, dose)]

    def locate(
        self, region: str | None, column: str | None, want: str | None, log: Log, dose: int | None = None
    ) -> Place:
        """A region's rows, and the columns that hold what is wanted."""
        table, hints = self.table, self.hints
        if region is not None:
            place = self.regions.find(region, log, self.context if self.is_file and want == "cases" else None)
        elif any(key in self.summed for key in self.regions.keys):
            place = Place(None, self.regions.rows, table.numeric)
        else:
            place = self.regions.default(column is not None, log, lambda key: self._own_total(key, column, want))
            if hints.disease is None:
                choosing.keep_every_disease(table, self.regions.rows, place.rows)
        rows, columns, named = place.rows, place.columns, False
        if dose is not None and table.dose_number is not None:
            rows = choosing.rows_of_dose(table, table.dose_number, rows, dose, hints, log)
        if hints.disease is not None:
            try:
                rows, columns, _ = choosing.narrow(table, rows, columns, hints.disease, "disease", log)
            except InputError:
                # A table of one disease need not name it, and the hint then only says which it is.
                meant = diseases.named_in(hints.disease)
                if choosing.diseases_in(table, rows, columns, self.context) - meant:
                    raise
                if not meant:
                    raise InputError(
                        f"{hints.disease!r} is not in this table, nor a disease that epigrad knows. Leave "
                        f"{option('disease')} out, and give a fit its {option('generation_time')}."
                    ) from None
        if column is not None:
            rows, columns, named = choosing.narrow(table, rows, columns, column, "column", log)
        if hints.counts == "rows":
            return replace(place, rows=rows)
        if not columns and want in choosing.ANY_NAME:
            # A name such as "bed days" passes for a part of the date.
            columns = [c for c in table.columns if words.time_role(c.name) == "day" and holds_numbers(table.grid, c)]
        if place.summed:
            columns = self._best(columns, want, None)
            if len(columns) != len(japan.regions()) - 1:
                raise InputError(
                    f"It has no national total, and several columns for a prefecture. Choose with {option('column')}."
                )
            log.say(Message("The sum of the 47 prefectures' columns."))
        elif not (named and len(columns) == 1):
            best, total = self._best(columns, want, dose), None
            if want in ("cases", "deaths", "flow"):
                refuse_list_of_patients(self.whole_table, rows, best)
            if want not in (None, "doses") and (
                total := choosing.total_column(table, rows, columns, best, self._amounts)
            ):
                log.say(Message("The column {label!r} is the sum of the others.").format(label=total.label))
            columns = [total or choosing.choose_column(columns, want, dose)]
        if any(each in self.summed for each in columns):
            raise InputError(f"{columns[0].label!r} holds the counts, so {option('where')} cannot add up over it.")
        return replace(place, rows=rows, columns=columns)

    def take(self, place: Place, column: str | None, want: str | None, log: Log) -> Selection:
        """The numbers in a place that `locate` gave."""
        table, hints, rows, columns = self.table, self.hints, place.rows, place.columns
        if hints.counts == "rows":
            return self._counted_rows(place, rows, log)
        rows, parts, amount = choosing.split_into_parts(table, rows, columns[0], self._amounts, self.summed, want, log)
        label = (
            "all prefectures"
            if place.summed
            else amount
            if amount and words.measure(columns[0].name) is None
            else columns[0].label
        )
        if place.name is None and (japanese := self.regions.of_column(columns[0])):
            place = replace(place, name=japanese.name, japanese=japanese)
        values = np.concatenate([self._numbers(each, rows, want is not None, log) for each in columns])
        parts = np.concatenate([parts * len(columns) + index for index in range(len(columns))])
        by_date = self._by_date(np.tile(rows, len(columns)), parts, values, log)
        present = pd.crosstab(np.tile(table.ends[rows], len(columns)), parts) if parts.any() else by_date.isna() | True
        starts = pd.Series(table.starts[rows], table.ends[rows]).groupby(level=0).min()
        context = " ".join([self.context, hints.disease or "", column or ""])
        population = None if parts.any() else self.population(rows)
        said = self._said(rows, columns[0], label)
        no_zeros = {"0", "0.0"}.isdisjoint(table.grid.words[pd.unique(columns[0].codes)])
        return Selection(by_date, present.astype(bool), starts, label, context, place, population, said, no_zeros)

    def _said(self, rows: np.ndarray, column: Column, label: str) -> running.Said:
        """What the labels say of the numbers. Rows may be labelled "new" and "cumulative", as columns are."""
        table = self.table
        others = [each.name for each in table.numeric if each is not column]
        # Of a header of several rows, only the last names the amount.
        others += [each.parts[-1] for each in table.numeric if each.parts and each.parts[:-1] == column.parts[:-1]]
        for key in table.keys:
            codes = pd.unique(key.codes[rows])
            text = table.grid.words[codes[0]]
            if len(codes) == 1 and key not in self.regions.keys and key.name not in words.GROUP:
                kinds = [each for each in self.regions.down[key] if words.is_plain(each)]
                if text in kinds and (text in words.NEW or text in words.CUMULATIVE):
                    label = f"{label} {text}"
                elif any(each in words.CUMULATIVE for each in kinds):
                    others += kinds
        return running.said_of(label, [each for each in others if each not in column.parts], self.context)

    def _counted_rows(self, place: Place, rows: np.ndarray, log: Log) -> Selection:
        days = self.table.ends[rows]
        self._check_span(rows)
        counts = pd.Series(days).value_counts().sort_index().asfreq("D", fill_value=0).astype(float).to_frame()
        log.say(Message("Each row is one case, so a day with no row had none."))
        return Selection(counts, counts.notna(), counts.index.to_series(), "new cases", self.context, place, None)

    def _numbers(self, column: Column, rows: np.ndarray, whole: bool, log: Log) -> np.ndarray:
        table, grid = self.table, self.table.grid
        # The notation is judged from the whole column, since one region's numbers may all be small.
        codes = np.unique(column.codes)
        parsed = grid.numbers(grid.words[codes], self.hints.decimal, whole)
        if table.sentinel:
            # IDWR writes a dash where no case was reported.
            parsed[[numbers.is_dash(text) for text in grid.words[codes]]] = 0
        values = parsed[np.searchsorted(codes, column.codes[rows])]
        bad = [row for row in rows[np.isnan(values)] if not numbers.means_missing(grid.words[column.codes[row]])]
        if bad:
            cell, line = listed([grid.words[column.codes[bad[0]]]]), table.lines[bad[0]]
            message = Message(
                "Cells of {label!r} that are not numbers, such as {cell} on row {line}, are taken as missing: {dates}."
            ).format(label=column.label, cell=cell, line=line)
            log.warn_on(table.ends[bad], "unreadable", message)
        return values

    def _check_span(self, rows: np.ndarray) -> None:
        starts, ends, lines = self.table.starts[rows], self.table.ends[rows], self.table.lines[rows]
        if (ends.max() - starts.min()).astype(int) >= MOST_DAYS:
            raise InputError(
                f"Its dates run from {starts.min()} (row {lines[starts.argmin()]}) to {ends.max()} (row "
                f"{lines[ends.argmax()]}), past the limit of {MOST_DAYS:,} days. Correct them, or keep fewer rows."
            )

    def _by_date(self, rows: np.ndarray, parts: np.ndarray, values: np.ndarray, log: Log) -> pd.DataFrame:
        """A repeated date counts once if its rows agree, and is missing if they do not."""
        self._check_span(rows)
        found = pd.Series(values).groupby([self.table.ends[rows], parts]).agg(["min", "max", "size"])
        dates = found.index.get_level_values(0)
        clash = (found["min"] < found["max"]).to_numpy()
        if clash.sum() > max(3, 0.2 * len(found)) or (clash.all() and len(found) > 0):
            raise InputError(
                f"Dates repeat with different numbers, first {dates[clash][0].date()}, and no column tells the series "
                f"apart. Keep one row a date, choose rows with {option('where')}, "
                f"or count a list of cases with {option('counts', 'rows')}."
            )
        twice = (found["size"] > 1).to_numpy() & ~clash
        log.warn_on(
            dates[twice], "duplicate_date", Message("Duplicate rows with the same number are counted once: {dates}.")
        )
        message = Message(
            "Duplicate dates with different numbers are taken as missing: {dates}. Keep the right row of each."
        )
        log.warn_on(dates[clash], "duplicate_date", message)
        return found["min"].mask(clash).unstack()

    def population(self, rows: np.ndarray) -> float | None:
        """The population that the file gives beside the counts, if it gives one."""
        for column in self.table.numeric:
            if re.fullmatch(r"[\d ]*", words.POPULATION.removed_from(column.name)) and column.name in words.POPULATION:
                texts = self.table.grid.words[np.unique(column.codes[rows])].tolist()
                if len(texts) == 1 and re.fullmatch(r"[1-9]\d{2,10}(\.0)?", texts[0]):
                    return float(texts[0])
        return None
