"""An opened table of counts, from which the series of any region or class can be taken."""

import logging
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd

from epigrad.data import checks, choosing, classes, diseases, download, formulas, window, words
from epigrad.data.counts import Counts, Kind
from epigrad.data.dates import as_day
from epigrad.data.hints import Hints, Log, listed, rows_chosen
from epigrad.data.merged import with_labels_filled
from epigrad.data.periods import in_periods
from epigrad.data.regions import Place, with_regions_apart
from epigrad.data.selection import Selection, Selector, choose_sheet, no_numbers
from epigrad.data.sources import Readable, open_cells
from epigrad.data.table import Table
from epigrad.errors import InputError, option, spelled
from epigrad.messages import Message

T = TypeVar("T")

SIMULATED = words.Words("simulated synthetic 模擬")
_MINISTRY_FILES = {"deaths": download.DEATHS, "stock": download.SEVERE}
#: The day of Japan's first case, on which copies of the ministry's counts begin, whatever they are named.
_FIRST_COVID_CASE = pd.Timestamp("2020-01-16")


class Reader:
    """A source that is parsed once, and gives any number of series."""

    def __init__(
        self, source: Readable, region: str | int | None, want: str | None, hints: Hints, by: str | None = None
    ) -> None:
        if hints.layout or hints.undated:
            raise InputError(f"{option('layout' if hints.layout else 'undated')} is only for counts with late reports.")
        self.hints, self.log = hints, Log()
        self.want = "stock" if hints.counts == "stock" and want in ("cases", "flow") else want
        self.opened = open_cells(source, hints, self.log, _MINISTRY_FILES.get(self.want or "", download.CASES))
        self._is_series = isinstance(source, pd.Series)
        self.by, self._is_ministrys = by, isinstance(source, str) and source == "mhlw"
        with formulas.suspecting(self.opened.grids):
            self.table = window.past_bad_rows(
                self.opened, lambda opened, log: choose_sheet(opened, _text(region), hints, log), self.log
            )
            if region is None or words.key(self.table.grid.sheet) != words.key(str(region)):
                formulas.check_sheets(self.opened.grids, self.table)
            self.table = with_labels_filled(self.table, region, hints, self.log)
            if self.want == "stock":
                self.table = with_regions_apart(self.table)
            self.selector = Selector(self.table, self.opened.name, hints, self.log, by)

    def counts(self, region: str | int | None, column: str | None, dose: int | None = None) -> Counts:
        """One region's counts."""
        counts = self._past_faults(lambda reader: reader._counts(region, column, dose))
        self.tell(counts.region, counts.column, counts.reading, (column, dose, counts.kind))
        return counts

    def classes(self, region: str | int | None, column: str | None) -> dict[str, Counts]:
        """One region's counts by class, all in the same periods."""
        found = self._past_faults(lambda reader: reader._classes(region, column))
        first = next(iter(found.values()))
        self.tell(first.region, first.column, first.reading, column)
        return found

    def tell(self, region: str | None, label: str | None, reading: Sequence[str], choice: object) -> None:
        """Log how a series was read. Those with one `topic`, such as the regions of a file, were read alike."""
        title = ", ".join(dict.fromkeys(filter(None, [self.opened.name, region, label])))
        facts = {"title": title, "reading": reading, "topic": (self.opened.name, self.want, choice)}
        logging.getLogger("epigrad.data").info("%s: %s", title, " ".join(reading), extra=facts)

    def select(self, region: str | None, column: str | None, log: Log, dose: int | None = None) -> Selection:
        """One region's numbers, as they are written."""
        with formulas.suspecting([self.table.grid]):
            selection = self.selector.select(region, column, self.want, log, dose)
        self._check_formulas(selection.place, region, column)
        return selection

    def _check_formulas(self, place: Place, region: str | int | None, column: str | None) -> None:
        by_region = region is not None and len(place.columns) == 1 and self.selector.regions.of_column(place.columns[0])
        formulas.check_place(self.table, place, self.want, column is not None or bool(by_region))

    def _past_faults(self, read: "Callable[[Reader], T]") -> T:
        def of_table(table: Table, log: Log) -> T:
            if table is self.table:
                return read(self)
            part = copy(self)
            part.table, part.log = table, self.log.copy()
            part.log.extend(log)
            part.selector = Selector(table, self.opened.name, self.hints, Log(), self.by)
            return read(part)

        with formulas.suspecting([self.table.grid]):
            return window.past_faults(self.table, of_table)

    def _counts(self, region: str | int | None, column: str | None, dose: int | None) -> Counts:
        log = self.log.copy()
        selection = self.select(_text(region), _text(column), log, dose)
        if self._is_series and selection.said is None:
            selection = replace(selection, said="series")
        (frame,), kind = in_periods([selection], self.table.axis, self.hints, [log])
        if kind == "cumulative" and len(frame) == 1 and frame["count"].isna().all():
            raise InputError(
                f"{selection.label!r} is a running total on one date, which gives no new count. Choose another with "
                f"{option('column')}, or overrule with {option('counts', 'daily')} or {option('counts', 'weekly')}."
            )
        return self._checked(selection, frame, kind, log)

    def _classes(self, region: str | int | None, column: str | None) -> dict[str, Counts]:
        assert self.selector.by is not None
        shared, by, column = self.log.copy(), self.selector.by.label, _text(column)
        place = self.selector.locate(_text(region), column, self.want, shared)
        self._check_formulas(place, region, column)
        places = self.selector.classes(place)
        places = self.selector.without_totals(places, column, self.want, shared)
        totals = [label for label in places if classes.is_everyone(label)]
        unknown = [label for label in places if classes.is_unknown(label)]
        labels = classes.in_order([label for label in places if label not in totals + unknown])
        if len(labels) < 2:
            raise InputError(
                f"Counts by class need two classes or more, and {by!r} holds only {listed(places)}. "
                f"Name the column of classes, such as age groups, with {option('by')}."
            )
        if totals:
            shared.say(
                Message("Left out the rows where {by!r} is {totals}, the total of the classes.").format(
                    by=by, totals=listed(totals)
                )
            )
        population = self._population(places, labels, totals, shared)
        logs = [shared.copy() for _ in labels]
        selections = []
        for label, log in zip(labels, logs, strict=True):
            log.say(rows_chosen(by, label))
            selection = self.selector.take(places[label], column, self.want, log)
            selections.append(replace(selection, population=population))
        if all(selection.values.isna().all(axis=None) for selection in selections):
            raise no_numbers(selections[0])
        if self.hints.counts == "rows":
            # A list covers every day from its first case to its last, whatever their classes.
            ends = np.concatenate([self.table.ends[place.rows] for place in places.values()])
            days = pd.date_range(ends.min(), ends.max())
            selections = [replace(selection, starts=days.to_series()) for selection in selections]
        frames, kind = in_periods(selections, self.table.axis, self.hints, logs)
        for label in unknown:
            held = _amount_in(self.selector.take(places[label], column, self.want, Log()), kind)
            value = listed([label]) if label else Message("blank")
            message = Message("Rows where {by!r} is {value} are left out. They hold {held}.").format(
                by=by, value=value, held=held
            )
            for log in logs:
                log.warn("class_left_out", message)
        found = zip(labels, selections, frames, logs, strict=True)
        return {label: self._checked(selection, frame, kind, log) for label, selection, frame, log in found}

    def _population(self, places: dict[str, Place], labels: list[str], totals: list[str], log: Log) -> float | None:
        """The whole region's people, from a column that may give either the region's or each class's."""
        if totals and (whole := self.selector.population(places[totals[0]].rows)):
            return whole
        sizes = [size for label in labels if (size := self.selector.population(places[label].rows))]
        if len(sizes) < len(labels):
            return None
        if len(set(sizes)) == 1:
            log.say(Message("The file gives every class the same population, which is taken for the whole region's."))
            return sizes[0]
        return sum(sizes)

    def _checked(self, selection: Selection, frame: pd.DataFrame, kind: Kind, log: Log) -> Counts:
        if selection.place.japanese and any(finding.code == "no_dates" for finding in log.findings):
            raise InputError(
                f"It has no dates, so Japan's days off would fall on the wrong days. Give {option('first_day')}, or "
                f"leave out {option('region')} and give {option('population')}."
            )
        checks.check_meaning(selection.label, selection.context, self.want or "cases", log)
        if self.table.sentinel and kind != "stock":
            frame = checks.before_sentinels(frame, log)
        frame = without_skipped(frame, self.hints, log)
        literal = self.hints.counts == "daily"
        checks.check_counts(frame, kind == "stock", log, literal=literal, in_japan=bool(selection.place.japanese))
        series = frame["count"].set_axis(as_days(frame.index)).rename(selection.label)
        japanese = selection.place.japanese
        return Counts(
            series,
            as_days(frame["start"]),
            series,
            region=selection.place.name,
            column=selection.label,
            population=japanese.population if japanese else selection.population,
            in_japan=japanese is not None,
            simulated=f"{selection.label} {selection.context}" in SIMULATED,
            source=self.opened.name,
            sha256=self.opened.sha256,
            reading=tuple(log.reading),
            findings=tuple(log.findings),
            kind=kind,
            literal=literal,
            disease=self._disease(selection.place, series),
        )

    def _disease(self, place: Place, series: pd.Series) -> str | None:
        if (asked := self.hints.disease) is not None:
            named = diseases.named_in(asked) or {asked}
        else:
            named = choosing.diseases_in(self.table, place.rows, place.columns, self.selector.context)
        from_first_case = place.japanese is not None and series.index[0] == _FIRST_COVID_CASE
        ministrys = self._is_ministrys or self.opened.name in (download.CASES, *_MINISTRY_FILES.values())
        if ministrys and asked is not None and named != {diseases.COVID}:
            raise InputError(f"The ministry's counts are of COVID-19. Leave out {option('disease')}.")
        return ", ".join(sorted(named)) or (diseases.COVID if ministrys or from_first_case else None)


def _amount_in(selection: Selection, kind: Kind) -> Message:
    if kind == "stock":
        most = selection.values.sum(axis=1).max()
        return Message("up to {most:,.0f} people at a time").format(most=most)
    total = selection.values.ffill().iloc[-1].sum() if kind == "cumulative" else selection.values.sum().sum()
    return (
        Message("{total:,.0f} cases over all dates").format(total=total)
        if total != 1
        else Message("{total:,.0f} case over all dates").format(total=total)
    )


def _text(name: str | int | None) -> str | None:
    return None if name is None else str(name)


def as_days(days: pd.Index | pd.Series) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(days, name="date").as_unit("ns")


def without_skipped(frame: pd.DataFrame, hints: Hints, log: Log) -> pd.DataFrame:
    for each in hints.skipped():
        day = as_day(each, spelled("skip", "--skip"))
        inside = (frame["start"] <= day) & (frame.index >= day)
        if not inside.any():
            raise InputError(f"{option('skip', str(day.date()))} is not among its dates.")
        frame = frame.assign(count=frame["count"].mask(inside))
        log.say(Message("{day} is taken as missing, as asked.").format(day=day.date()))
    return frame


def with_facts(counts: Counts, population: float | None, simulated: bool) -> Counts:
    if population is not None and not (isinstance(population, Real) and 1 <= population < 1e12):
        raise InputError(
            f"{spelled('population', '--population')} is {population!r}, and must be a positive number of people."
        )
    return replace(counts, population=population or counts.population, simulated=simulated or counts.simulated)
