"""From dated numbers to new counts in consecutive periods, or to a stock's levels, with the rules for oddities."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from epigrad.data import words
from epigrad.data.checks import warn_of_missing
from epigrad.data.counts import DAY, Kind
from epigrad.data.hints import Hints, Log, overrules
from epigrad.data.running import is_running_total, restarts_at_new_year
from epigrad.data.selection import Selection
from epigrad.errors import InputError, option
from epigrad.messages import Message

_BEGINS = words.Words("ini inicio inicial inizio debut anfang wochenbeginn wochenanfang desde wc w_c monday 시작 开始")
_ENDS = words.Words("fim fin final fine ende wochenende hasta ate we w_e 종료 结束")
#: A column with no name goes by its letter.
_PLAIN_DATE = words.Words(
    "^[a-z]$ date dates day time index ds datum fecha data of report* reference onset event "
    "年月日 日付 日 報告 公表 発症"
)
#: The forecast hubs date a week by its last day.
_OF_HUBS = words.Words("truth_date target_date")
_FIRST, _LAST = Message("first"), Message("last")
_RECOVERY_ROWS = 3
_LEAST_WEEKS = 4
#: The highest count beside which a period with no row may have had none.
_FEW = 5
#: A part below this share of a sum is small too.
_SLIGHT = 0.02


def in_periods(
    selections: Sequence[Selection], axis: str, hints: Hints, logs: Sequence[Log]
) -> tuple[list[pd.DataFrame], Kind]:
    """For each selection, the columns `start` and `count`, indexed by each period's last day.

    All have the same periods, and are of one kind. Each has its own log. `axis` is the name of the date column.
    """
    written = pd.concat([selection.starts for selection in selections]).groupby(level=0).min()
    kind = _kind(selections, written, hints)
    absent = 0 if hints.counts == "rows" else np.nan
    frames, length = [], 1
    for selection, log in zip(selections, logs, strict=True):
        values = _sum_of_parts(selection, kind, hints, log).reindex(written.index, fill_value=absent)
        if kind == "stock":
            frames.append(_levels(values, written, selection, hints, log))
        else:
            frame, length = _new_counts(values, written, selection, kind == "cumulative", axis, hints, log)
            frames.append(frame)
    if kind == "cumulative" and len(frames) > 1:
        frames = _in_common_periods(frames, logs)
    if length == 1 and hints.counts is None:
        ends = _weekly_reports(pd.concat([frame["count"] for frame in frames], axis=1).sum(axis=1))
        frames = [_with_weekly_totals(frame, ends, log) for frame, log in zip(frames, logs, strict=True)]
    return frames, kind


def _kind(selections: Sequence[Selection], starts: pd.Series, hints: Hints) -> Kind:
    if hints.counts is not None:
        return "stock" if hints.counts == "stock" else "cumulative" if hints.counts == "cumulative" else "new"
    # Periods that share their first day, as in "1 January to 7 June", hold the total since then.
    if starts.duplicated().mean() >= 0.5:
        return "cumulative"
    parts = pd.concat([selection.values for selection in selections], axis=1, ignore_index=True, sort=True)
    largest, first = parts[parts.sum().idxmax()].dropna(), selections[0]
    return "cumulative" if is_running_total(largest, first.label, first.said) else "new"


def _levels(values: pd.Series, starts: pd.Series, selection: Selection, hints: Hints, log: Log) -> pd.DataFrame:
    """A stock, with a row for every day. A day that the file does not list was not measured, which is no oddity."""
    log.say(
        Message("{label!r} is read as a stock: each number is the level on its date.").format(label=selection.label)
    )
    known = values.notna()
    blank = ~known & known.cummax() & known[::-1].cummax()[::-1] & values.index.isin(selection.values.index)
    if (starts < starts.index).any():
        end, overrule = _FIRST if hints.dated == "first" else _LAST, overrules(option("dated"))
        log.say(
            Message("Each level is dated by the {end} day of its period {overrule}.").format(end=end, overrule=overrule)
        )
        if hints.dated == "first":
            values = values.set_axis(pd.DatetimeIndex(starts)).groupby(level=0).last()
            blank = blank.set_axis(pd.DatetimeIndex(starts)).groupby(level=0).all()
    log.warn_on(values.index[values < 0], "negative_count", Message("Negative levels are taken as missing: {dates}."))
    warn_of_missing(values.index[blank], log)
    days = pd.date_range(values.index[0], values.index[-1])
    return pd.DataFrame({"start": days, "count": values.mask(values < 0).reindex(days)}, index=days)


def _new_counts(
    values: pd.Series, written: pd.Series, selection: Selection, cumulative: bool, axis: str, hints: Hints, log: Log
) -> tuple[pd.DataFrame, int]:
    """New counts in consecutive periods, and the usual length of a period."""
    ends, starts, label = pd.DatetimeIndex(values.index), pd.DatetimeIndex(written), selection.label
    since = None
    if cumulative and starts.has_duplicates:
        since, starts = pd.Series(starts, ends)[~starts.duplicated()], ends
    spans = bool((starts < ends).any())
    length = int(np.median((ends - starts).days)) + 1 if spans else _usual_gap(ends, axis, hints)
    if not spans and length > 1:
        first = not cumulative and _dated_by_first_day(ends, axis, length, hints, log)
        starts, ends = _spans(ends, length, first)
    if (starts[1:] <= ends[:-1]).any():
        raise InputError(
            f"The period that ends on {ends[1:][starts[1:] <= ends[:-1]][0].date()} overlaps the one before. "
            + (
                f"If each holds the total since its first day, give {option('counts', 'cumulative')}."
                if starts.has_duplicates
                else "Correct its dates, or keep only periods that do not overlap."
            )
        )
    frame = pd.DataFrame({"start": starts, "count": values.to_numpy()}, index=ends)
    unit, overrule = _unit(length), overrules(option("counts"))
    if cumulative:
        log.say(
            Message("{label!r} is cumulative: its rises are the new counts, by {unit} {overrule}.").format(
                label=label, unit=unit, overrule=overrule
            )
        )
        return _with_gaps_filled(_rises(frame, since, length, log), length), length
    log.say(
        Message("{label!r} is read as new counts, by {unit} {overrule}.").format(
            label=label, unit=unit, overrule=overrule
        )
    )
    negative = frame["count"] < 0
    message = Message("Negative counts, which correct earlier days, are taken as missing: {dates}.")
    log.warn_on(frame.index[negative], "negative_count", message)
    frame = _with_gaps_filled(frame.assign(count=frame["count"].mask(negative)), length)
    absent = ~frame.index.isin(ends[values.index.isin(selection.values.index)])
    if hints.counts == "sparse":
        zeros = absent
    elif hints.counts is None and selection.no_zeros:
        zeros = _zeros_left_out(frame["count"], absent, label, length)
    else:
        return frame, length
    if zeros.any():
        overrule = overrules(option("counts", "weekly" if length == 7 else "daily"))
        log.say(
            Message("Periods with no row had no cases: {number:,} in all {overrule}.").format(
                number=int(zeros.sum()), overrule=overrule
            )
        )
    return frame.assign(count=frame["count"].mask(zeros, 0)), length


def _zeros_left_out(counts: pd.Series, absent: np.ndarray, label: str, length: int) -> np.ndarray:
    """The periods that have no row because they had no cases, in a file that lists many low counts and no zero."""
    low = absent & (np.fmin(counts.ffill(), counts.bfill()) <= _FEW).to_numpy()
    # About as many zeros as Poisson counts like these would have among them.
    expected = 0 if (counts == 0).any() or (counts % 1 > 0).any() else np.exp(-counts).sum()
    if expected >= 5:
        return low
    if expected >= 0.7 and low.sum() >= 3:
        raise InputError(
            f"{label!r} is never 0, and {low.sum()} periods beside low counts have no row, first "
            f"{counts.index[low][0].date()}. If they had no cases, give {option('counts', 'sparse')}; if they are "
            f"unknown, {option('counts', 'weekly' if length == 7 else 'daily')}."
        )
    return np.zeros_like(low)


def _unit(length: int) -> Message:
    if 28 <= length <= 31:
        return Message("month")
    return {1: Message("day"), 7: Message("week")}.get(length, Message("{length} days").format(length=length))


def _in_common_periods(frames: Sequence[pd.DataFrame], logs: Sequence[Log]) -> list[pd.DataFrame]:
    """Running totals may have different gaps. A rise over several of the others' periods fits none, and is missing."""
    ends = pd.DatetimeIndex(sorted({end for frame in frames for end in frame.index}))
    starts = pd.Series([min(frame["start"].iloc[0] for frame in frames), *(ends[:-1] + DAY)], ends)
    common = []
    for frame, log in zip(frames, logs, strict=True):
        fits = frame["start"] == starts[frame.index]
        lost = frame.index[~fits & frame["count"].notna()]
        for index, finding in reversed(list(enumerate(log.findings))):
            if finding.code == "several_days":
                left = tuple(day for day in finding.dates if day not in lost)
                log.findings[index : index + 1] = [replace(finding, dates=left)] if left else []
        message = Message(
            "After a gap in this class's running total, the rise on {dates} fits no one period, and is missing."
        )
        log.warn_on(lost, "class_gap", message)
        common.append(pd.DataFrame({"start": starts, "count": frame["count"][fits].reindex(ends)}))
    return common


def _sum_of_parts(selection: Selection, kind: Kind, hints: Hints, log: Log) -> pd.Series:
    """The sum of the parts. A date is missing if a part is, unless the file lists only parts that have new counts."""
    values, cumulative = selection.values, kind == "cumulative"
    if values.shape[1] == 1:
        return values.iloc[:, 0]
    begun = values.notna().cummax()
    absent = begun & ~selection.listed.to_numpy()
    if hints.counts == "sparse":
        values = values.mask(absent, 0)
    elif cumulative:
        values = values.mask(_stood_still(values, absent), values.ffill())
    elif kind == "new" and hints.counts is None:
        values = values.mask(_had_none(selection, absent, begun, log), 0)
    late = begun & ~begun.shift(fill_value=True) & (values > 0)
    if cumulative:
        message = Message("A part's running total joins the sum on {dates}, with cases that may be older.")
        log.warn_on(values.index[late.any(axis=1)], "part_joins", message)
    return values.where(begun, 0).sum(axis=1, skipna=False).where(begun.any(axis=1))


def _stood_still(totals: pd.DataFrame, absent: pd.DataFrame) -> pd.DataFrame:
    """Where a running total with no row has hardly risen by its next. Any other gap leaves the sum unknown."""
    rises = (totals - totals.ffill().shift(fill_value=0)).bfill().ffill()
    return absent & (rises.abs() <= _FEW)


def _had_none(selection: Selection, absent: pd.DataFrame, begun: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Where a part has no row because it had no cases: the file writes no 0, and the part is small around there."""
    values, many = selection.values, 0.1 * begun.sum(axis=None)
    sparse = selection.no_zeros and (absent.sum(axis=None) > many or np.exp(-values.abs()).sum(axis=None) >= 5)
    # On a holiday all parts are small, so a part is also judged by its share on the dates beside.
    total = values.sum(axis=1)
    shares = values.div(total, axis=0)
    share = np.fmin(shares.ffill(), shares.bfill())
    expected = np.fmin(np.fmin(values.ffill(), values.bfill()), (share / (1 - share)).mul(total, axis=0))
    none = absent & ((expected <= 2 * _FEW) | (share <= _SLIGHT)) & sparse
    if (unknown := absent & ~none).sum(axis=None) > many:
        raise InputError(
            f"Many of the parts that are added up have no row on a date, first {unknown.any(axis=1).idxmax().date()}. "
            f"If they had no cases, give {option('counts', 'sparse')}; if the sum is then unknown, "
            f"{option('counts', 'daily')} or {option('counts', 'weekly')}."
        )
    if none.any(axis=None):
        message = Message(
            "The file writes no zeros, so a small part with no row on a date had no cases {overrule}."
        ).format(overrule=overrules(option("counts")))
        log.say(message)
    return none


def _usual_gap(dates: pd.DatetimeIndex, axis: str, hints: Hints) -> int:
    gaps = np.diff(dates) // DAY
    if hints.counts == "weekly" and (gaps < 4).any():
        raise InputError(
            f"{option('counts', 'weekly')} needs dates a week apart, unlike {dates[gaps.argmin()].date()} and the next."
        )
    if hints.counts in ("daily", "weekly", "rows"):
        return 7 if hints.counts == "weekly" else 1
    if len(gaps) < 2:
        return 7 if axis in words.WEEKLY or list(gaps) == [7] else 1
    usual = int(np.sort(gaps)[(len(gaps) - 1) // 2])
    if gaps.min() >= 28 and usual <= 31:
        return 30
    if gaps.min() >= 4 and (gaps % 7 == 0).mean() >= 0.6:
        return usual if gaps.min() > 7 and usual % 7 == 0 else 7
    return usual if len(gaps) >= 4 and gaps.min() > 1 and np.mean(gaps == usual) >= 0.8 else 1


def _dated_by_first_day(dates: pd.DatetimeIndex, axis: str, length: int, hints: Hints, log: Log) -> bool:
    begins = axis in words.START or axis in _BEGINS
    if hints.dated or begins or axis in words.END or axis in _ENDS or axis in _OF_HUBS:
        first = hints.dated == "first" if hints.dated else begins
    elif length == 7 and _may_begin_weeks(dates, axis):
        raise InputError(
            f"Each date is a {dates[0].day_name()}, which may be the first day of its week or the last. Say which with "
            f"{option('dated', 'first')} or {option('dated', 'last')}, or name the dates week_start or week_end."
        )
    else:
        first = length == 30 and bool((dates.day == 1).all())
    end, overrule = _FIRST if first else _LAST, overrules(option("dated"))
    log.say(Message("Each date is the {end} day of its period {overrule}.").format(end=end, overrule=overrule))
    return first


def _may_begin_weeks(dates: pd.DatetimeIndex, axis: str) -> bool:
    """Weeks seldom end on a Monday. A Sunday ends ISO's and begins MMWR's, so other words in the header raise doubt."""
    weekdays = set(dates.day_of_week)
    return weekdays == {0} or (weekdays == {6} and bool(_PLAIN_DATE.removed_from(axis)))


def _spans(dates: pd.DatetimeIndex, length: int, first: bool) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The first and last day of each period. One stretches to meet its neighbour, but not across a missing period."""
    gaps = np.diff(dates) // DAY
    reach = np.where(gaps < 1.5 * length, gaps, length)
    lengths = np.append(reach, length) if first else np.insert(reach, 0, length)
    if length == 30 and (dates.is_month_start if first else dates.is_month_end).all():
        lengths = dates.days_in_month.to_numpy()
    extent = pd.to_timedelta(lengths - 1, unit="D")
    return (dates, dates + extent) if first else (dates - extent, dates)


def _rises(frame: pd.DataFrame, since: pd.Series | None, length: int, log: Log) -> pd.DataFrame:
    """The rises of a total that may start again from 0. `since` has the day on which it does, by its first row."""
    if since is None:
        known = frame.dropna()
        again = np.flatnonzero(restarts_at_new_year(known["count"]))
        # The total of a new year is its first period's count only if no row is missing before it.
        since = known["start"].iloc[[row for row in again if known["start"].iloc[row] - known.index[row - 1] == DAY]]
    pieces = []
    for _, piece in frame.groupby(frame.index.isin(since.index).cumsum()):
        if piece.index[0] in since.index:
            first = since[piece.index[0]]
            log.say(Message("The total starts from 0 on {day}.").format(day=first.date()))
            zero = pd.DataFrame({"start": first - DAY, "count": 0.0}, [first - DAY])
            pieces.append(_differences(pd.concat([zero, piece]), length, log).iloc[1:])
        else:
            pieces.append(_differences(piece, length, log) if piece["count"].notna().any() else piece)
    rises = pd.concat(pieces)
    if (overlaps := rises["start"].to_numpy()[1:] <= rises.index[:-1]).any():
        raise InputError(f"The period that ends on {rises.index[1:][overlaps][0].date()} overlaps the one before.")
    return rises


def _differences(frame: pd.DataFrame, length: int, log: Log) -> pd.DataFrame:
    """The rises of a running total. One that follows a gap is the total of all the days since the last value."""
    known = frame.dropna()
    levels, keep, fell = known["count"].to_numpy(), np.ones(len(known), bool), []
    before = 0
    for row in range(1, len(levels)):
        if levels[row] < levels[before]:
            fell.append(known.index[row])
            earlier = np.flatnonzero(keep[:before])[-1:]
            if row == len(levels) - 1 or (levels[row + 1 : row + 1 + _RECOVERY_ROWS] >= levels[before]).any():
                keep[row] = False
                continue
            if len(earlier) and levels[earlier[0]] <= levels[row]:
                keep[before] = False
        before = row
    if not keep[-1]:
        last = fell.pop().date()
        log.warn(
            "cumulative_falls",
            Message(
                "The running total falls from {before_levels:,.0f} to {last_levels:,.0f} in the last row, {last}, "
                "which is probably incomplete and is left out."
            ).format(before_levels=levels[before], last_levels=levels[-1], last=last),
        )
        frame = frame.loc[: known.index[before]]
    message = Message(
        "The running total falls on {dates}. A passing dip or spike is skipped; after a lasting fall that day is "
        "missing."
    )
    log.warn_on(fell, "cumulative_falls", message)
    known = known[keep]
    rises = known["count"].diff()
    if known["count"].iloc[0] == 0:
        rises.iloc[0] = 0
    else:
        log.say(
            Message("It starts at {count:,.0f}, so the first date's new count is unknown.").format(
                count=known["count"].iloc[0]
            )
        )
    starts = pd.DatetimeIndex([known["start"].iloc[0], *(known.index[:-1] + DAY)])
    long = (known.index - starts).days + 1 >= 1.5 * length
    message = Message(
        "After a gap in the running total, the count on {dates} covers all the days since the value before."
    )
    log.warn_on(known.index[long & (rises > 0)], "several_days", message)
    counts = pd.DataFrame({"start": starts, "count": rises.where(rises >= 0)})
    outside = frame[(frame.index < known.index[0]) | (frame.index > known.index[-1])]
    return pd.concat([counts, outside.assign(count=np.nan)]).sort_index()


def _with_gaps_filled(frame: pd.DataFrame, length: int) -> pd.DataFrame:
    """Add the periods that the file leaves out, as missing."""
    starts = pd.DatetimeIndex(frame["start"])
    holes = np.flatnonzero(starts[1:] - frame.index[:-1] > DAY)
    missing: list[tuple[pd.Timestamp, pd.Timestamp]] = []
    for hole in holes:
        first, last = frame.index[hole] + DAY, starts[hole + 1] - DAY
        count = max(round(((last - first).days + 1) / length), 1)
        begins = [first + index * length * DAY for index in range(count)]
        missing += zip(begins, [*(begin - DAY for begin in begins[1:]), last], strict=True)
    if not missing:
        return frame
    begins, ends = map(list, zip(*missing, strict=True))
    return pd.concat([frame, pd.DataFrame({"start": begins, "count": np.nan}, index=ends)]).sort_index()


def _weekly_reports(counts: pd.Series) -> list[pd.Timestamp]:
    """The days on which a daily series has gone over to one report a week, with blanks or zeros between."""
    reported = counts.index[counts > 0]
    weekly = (reported.to_series().diff() == 7 * DAY).to_numpy()
    runs = pd.Series(counts[reported].to_numpy(), reported)[weekly].groupby(np.cumsum(~weekly)[weekly])
    return [end for _, run in runs if len(run) >= _LEAST_WEEKS and run.median() >= 7 for end in run.index]


def _with_weekly_totals(frame: pd.DataFrame, ends: Sequence[pd.Timestamp], log: Log) -> pd.DataFrame:
    """Take each weekly report for its week's total."""
    if not ends:
        return frame
    frame.loc[ends, "start"] = [end - 6 * DAY for end in ends]
    overrule = overrules(option("counts", "daily"))
    message = Message("Reports come once a week on {dates}, and each is read as its week's total {overrule}.").format(
        overrule=overrule
    )
    log.warn_on(ends, "weekly_stretch", message)
    return frame.drop([end - back * DAY for end in ends for back in range(1, 7)], errors="ignore")
