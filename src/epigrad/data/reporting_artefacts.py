"""Reporting artefacts: several days reported as one count (a "pile"), false zeros, backlogs, incomplete last days.

A series keeps its counts as they were published. A fit adjusts for these artefacts through `as_meant`, which looks at
nothing after the fit's window.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epigrad.data import japan
from epigrad.data.counts import DAY, Counts, Finding
from epigrad.data.hints import Log, overrules
from epigrad.errors import option
from epigrad.messages import Message

CODES = ("piled_up", "false_zeros", "incomplete")
_LONGEST_PILE = 21
_LEAST_WEEKS = 3
#: If this many cases are expected, a count of 0 is not chance.
_MANY = 20
#: Below so many a day, one cluster or one quiet day can look like a habit.
_HIGH = 50
#: The days before a window that show what the artefacts were as it began.
_RUN_UP = 56
#: A step of this many times a series' own scatter is not chance.
_SURE = 6
#: On the log scale, the least shortfall and the least excess that count as artefacts, however smooth the series.
_LEAST_FALL, _LEAST_RISE = 0.1, 0.3
#: A steady series' log counts lie this close to a smooth curve, beyond chance.
_STEADY = 0.06


@dataclass(frozen=True)
class _Gap:
    """The days from `first` up to `report`, which are zero or blank. `level` is the count a day around them, or NaN."""

    first: int
    report: int
    count: float
    level: float
    blank: bool

    @property
    def days(self) -> int:
        return self.report - self.first


@dataclass(frozen=True)
class Artefacts:
    """`piles` gives the first day of each pile by its last.

    `minor` are the last days of the piles that only a fit mentions: those after a stray zero, and those of few cases.
    """

    piles: dict[pd.Timestamp, pd.Timestamp]
    minor: list[pd.Timestamp]
    false_zeros: list[pd.Timestamp]
    backlogs: list[pd.Timestamp]
    incomplete: list[pd.Timestamp]

    @property
    def days(self) -> set[pd.Timestamp]:
        """Every day of a pile."""
        return {day for last, first in self.piles.items() for day in pd.date_range(first, last)}

    def warn(self, log: Log, minor: bool = True) -> None:
        overrule = overrules(option("counts", "daily"))
        log.warn_on(
            [day for day in self.piles if minor or day not in self.minor],
            "piled_up",
            Message(
                "The count on {dates} also holds the days just before it, which are zero or absent. A fit takes it as "
                "the total of those days {overrule}."
            ).format(overrule=overrule),
        )
        log.warn_on(
            self.false_zeros,
            "false_zeros",
            Message(
                "The count is 0 on {dates}, amid high counts, as if reporting had stopped. A fit takes those days as "
                "missing {overrule}."
            ).format(overrule=overrule),
        )
        # The reader has its own warning of a spike.
        log.warn_on(
            self.backlogs if minor else [],
            "backlog",
            Message(
                "The count on {dates} is far above those around it, like old cases reported at once. A fit or a "
                "forecast takes it as missing {overrule}."
            ).format(overrule=overrule),
        )
        log.warn_on(
            self.incomplete,
            "incomplete",
            Message(
                "The last counts, on {dates}, are far below what the weeks before lead to, so they are probably not "
                "all in yet. A fit or a forecast takes them as missing {overrule}."
            ).format(overrule=overrule),
        )


def find_artefacts(counts: pd.Series, starts: pd.DatetimeIndex, in_japan: bool) -> Artefacts:
    """What a series of new counts shows."""
    lengths = ((counts.index - starts).days + 1).to_numpy()
    if (lengths == 1).sum() < 7:
        return _of_long_periods(counts / lengths, starts, lengths, in_japan)
    dates = pd.date_range(starts[0], counts.index[-1])
    rows = counts.index.searchsorted(dates)
    rate, single = (counts.to_numpy(float) / lengths)[rows], lengths[rows] == 1
    gaps = _gaps(rate, single)
    regular = _regular(gaps, rate)
    piles: dict[int, int] = {}
    minor, false_zeros, closed = [], [], np.zeros(len(rate), bool)
    for gap in regular:
        closed[gap.first : gap.report] = True
    for gap in gaps:
        usual = gap in regular or _goes_on(gap, closed, piles)
        if usual or _holds_its_days(gap, rate):
            piles[gap.report] = gap.first
            minor += [] if usual or gap.blank or gap.days >= 6 else [gap.report]
        elif _amid_many(gap, rate):
            false_zeros += [day for day in range(gap.first, gap.report) if rate[day] == 0]
    if not any(rate[last] >= _MANY or np.isnan(rate[first]) for last, first in piles.items() if last not in minor):
        minor = list(piles)
    for last, first in piles.items():
        rate[first : last + 1] = rate[last] / (last + 1 - first)
    rate[false_zeros] = np.nan
    backlogs = [day for day in _backlogs(rate, piles) if single[day]]
    rate[backlogs] = np.nan
    # The steps of weekly totals, and the dip of a holiday, are not the fall of counts that come late.
    stepped = not single[-7:].all() or any(last >= len(rate) - 7 and last - first >= 5 for last, first in piles.items())
    holiday = in_japan and len(japan.days_off(dates[-1] - DAY, dates[-1])) > 0
    short = _incomplete(rate, closed, zeros_only=stepped or holiday)
    if not (stepped or (in_japan and japan.days_off(dates[-1] - 7 * DAY, dates[-1]))):
        rate[[day for last, first in piles.items() for day in range(first, last)]] = np.nan
        short = max(short, range(len(rate) - _days_off_trend(rate), len(rate)), key=len)
    late = [day for day in short if single[day] and np.isfinite(counts.iloc[rows[day]])]
    return Artefacts(
        {dates[last]: dates[first] for last, first in piles.items()},
        list(dates[minor]),
        list(dates[false_zeros]),
        list(dates[backlogs]),
        list(dates[late]),
    )


def as_meant(classes: Sequence[Counts], *, keep_last: bool = False) -> list[Counts]:
    """The counts with each pile as one period, and false zeros and backlogs as missing.

    So are incomplete days, unless `keep_last`. The classes of one series are published together, so their sum decides
    for all.
    """
    one = classes[0]
    if one.kind == "stock" or one.literal:
        return list(classes)
    begins = one.starts[0]
    seen = [pd.concat([each.whole[begins - _RUN_UP * DAY : begins - DAY], each.series]) for each in classes]
    total = pd.concat(seen, axis=1).sum(axis=1, skipna=False)
    earlier = total.index[total.index < begins]
    # `whole` has only the periods' last days, so its first period serves to date the second.
    artefacts = find_artefacts(
        total.iloc[min(len(earlier), 1) :], (earlier[:-1] + DAY).append(one.starts), one.in_japan
    )
    log = Log()
    artefacts.warn(log)
    return [_with(each, artefacts, log.findings, keep_last) for each in classes]


def _with(counts: Counts, artefacts: Artefacts, found: list[Finding], keep_last: bool) -> Counts:
    index, piled = counts.series.index, artefacts.days
    # A pile that began before the window cannot be set against the window's days.
    inside = {last: first for last, first in artefacts.piles.items() if first >= counts.starts[0]}
    merged = replace(artefacts, piles=inside).days
    missing = [*(piled - merged), *artefacts.false_zeros, *artefacts.backlogs]
    missing += [] if keep_last else artefacts.incomplete
    starts = counts.starts.to_series(index=index)
    starts[list(inside)] = list(inside.values())
    keep = ~index.isin(list(merged - set(inside)))
    findings = []
    for finding in counts.findings:
        left = tuple(day for day in finding.dates if day not in piled and day not in artefacts.backlogs)
        if finding.code in ("missing", "backlog") and finding.dates:
            findings += [replace(finding, dates=left)] if left else []
        elif finding.code not in CODES:
            findings.append(finding)
    return replace(
        counts,
        series=counts.series.mask(index.isin(missing))[keep],
        starts=pd.DatetimeIndex(starts[keep], name=counts.starts.name),
        findings=(*findings, *found),
    )


def _of_long_periods(rate: pd.Series, starts: pd.DatetimeIndex, lengths: np.ndarray, in_japan: bool) -> Artefacts:
    """The artefacts of weekly or longer counts: zeros, and a last count that breaks with those before it."""
    counts, ends = rate.to_numpy() * lengths, rate.index
    piles, false_zeros, backlogs, late = {}, [], [], []
    for first, report in _runs(counts == 0):
        before = counts[first - 1] if first else 0
        if report == len(counts):
            late += list(ends[first:]) if before >= 5 * _MANY and report - first <= 3 else []
        elif before >= 5 * _MANY and counts[report] >= 5 * _MANY:
            after = counts[report + 1] if report + 1 < len(counts) else before
            if report - first <= 2 and counts[report] >= (report - first + 1) ** 0.6 * max(before, after):
                piles[ends[report]] = starts[first]
            else:
                false_zeros += list(ends[first:report])
    if len(counts) >= 5 and counts[-1] > 0 and (counts[-5:-1] >= 5 * _MANY).all():
        growth = np.diff(np.log(rate.to_numpy()[-16:] + 0.5 / lengths[-16:]))
        turns = np.diff(growth)
        # A holiday lowers one week's count, and the next rebounds.
        judged = len(turns) > 6 and not (in_japan and len(japan.days_off(starts[-2], ends[-1])) > 1)
        limit = _SURE * np.maximum(np.sqrt(np.mean(turns[:-1] ** 2)), np.sqrt(6 / counts[-2])) if judged else np.inf
        collapsed = growth[-1] < min(growth[-4:-1].min(), 0) - np.log(2.5)
        late += [ends[-1]] if collapsed or -turns[-1] > np.maximum(limit, _LEAST_FALL) else []
        backlogs += [ends[-1]] if min(turns[-1], growth[-1]) > np.maximum(limit, _LEAST_RISE) else []
    return Artefacts(piles, [], false_zeros, backlogs, late)


def _runs(flags: np.ndarray) -> list[list[int]]:
    """Where each run of True begins, and the place after its end."""
    return np.flatnonzero(np.diff(np.r_[False, flags, False])).reshape(-1, 2).tolist()


def _gaps(rate: np.ndarray, single: np.ndarray) -> list[_Gap]:
    """Every run of days without a case that has a count before it, or that the series opens with, and one after."""
    empty = ~(rate > 0)
    # A day that follows a gap may hold more than its own cases.
    plain = np.where(empty | (np.r_[False, empty[:-1]] & single), np.nan, rate)
    gaps = []
    for first, report in _runs(empty):
        if report < len(rate) and single[first : report + 1].all() and (first or report <= 3):
            sides = plain[max(first - 7, 0) : first], plain[report + 1 : report + 8]
            means = [np.nanmean(side) for side in sides if np.isfinite(side).any()]
            level = float(np.exp(np.mean(np.log(means)))) if means else np.nan
            gaps.append(_Gap(first, report, rate[report], level, bool(np.isnan(rate[first:report]).all())))
    return gaps


def _regular(gaps: list[_Gap], rate: np.ndarray) -> set[_Gap]:
    """The gaps that come on the same weekdays week after week, and that neither chance nor lost counts explain."""
    chains: list[list[_Gap]] = []
    by_end: dict[tuple[int, int], list[_Gap]] = {}
    for gap in (gap for gap in gaps if gap.days < 7):
        chain = by_end.pop((gap.report - 7, gap.days), None)
        # A holiday may lengthen one week's gap.
        if chain is None and gap.report >= 7 and not rate[gap.report - 8] > 0:
            chain = by_end.pop((gap.report - 14, gap.days), None)
        if chain is None:
            chains.append(chain := [])
        chain.append(gap)
        by_end[gap.report, gap.days] = chain
    return {gap for chain in chains if len(chain) >= _LEAST_WEEKS and _piles_up(chain, rate) for gap in chain}


def _piles_up(chain: list[_Gap], rate: np.ndarray) -> bool:
    days = chain[0].days
    if not all(gap.blank for gap in chain):
        # Cases come in clusters, so only a region that has some on most other days can be judged.
        means = [np.nansum(rate[max(gap.report - 6, 0) : gap.report + 1]) / 7 for gap in chain]
        return days * sum(np.log1p(mean / 2) for mean in means if mean >= 2) >= 9
    judged = [gap for gap in chain if np.isfinite(gap.level)]
    if not judged:
        return bool(np.median([gap.count for gap in chain]) >= 7)
    count, level = sum(gap.count for gap in judged), sum(gap.level for gap in judged)
    ratio = np.median([gap.count / gap.level for gap in judged])
    return ratio >= (days + 1) ** 0.45 and count >= level + 4 * np.sqrt(level)


def _goes_on(gap: _Gap, closed: np.ndarray, piles: dict[int, int]) -> bool:
    """Whether a gap is a usual one that a holiday has lengthened, or the next of reports that have become sparse."""
    if gap.days > _LONGEST_PILE:
        return False
    if piles.get(gap.first - 1, gap.first) <= gap.first - 4 and gap.days >= 4:
        return True
    near = [day + shift for day in range(gap.first, gap.report) for shift in (-7, 7)]
    return any(closed[day] for day in near if 0 <= day < len(closed)) and gap.count >= gap.level * gap.days**0.5


def _holds_its_days(gap: _Gap, rate: np.ndarray) -> bool:
    """Whether the count after a single gap is more like the total of its days than like one day's."""
    if gap.days > _LONGEST_PILE or gap.first == 0 or not gap.count >= gap.level * max(1.5, (gap.days + 1) ** 0.6):
        return False
    if not gap.blank:
        return gap.level >= 10 and gap.level * gap.days >= _MANY and (gap.level >= _HIGH or _unbroken(gap, rate))
    # The weekday may always be a high one.
    alike = rate[[day for day in (gap.report - 7, gap.report + 7) if 0 <= day < len(rate)]]
    usual = gap.days == 1 and (alike > 0).any() and gap.count < 1.4 * np.mean(alike[alike > 0])
    return gap.count >= gap.level + 5 * np.sqrt(gap.level) and not usual


def _unbroken(gap: _Gap, rate: np.ndarray) -> bool:
    """Whether the days before a gap all had cases."""
    return bool((rate[max(gap.first - 4, 0) : gap.first] > 0).all())


def _amid_many(gap: _Gap, rate: np.ndarray) -> bool:
    """Whether the counts on both sides are too high for the gap's zeros to be true."""
    if gap.first == 0:
        return False
    sides = rate[max(gap.first - 3, 0) : gap.first], rate[gap.report : gap.report + 3]
    least = min(np.nanmedian(side) for side in sides)
    return least >= _MANY and least * gap.days >= (100 if gap.days > 1 else 300)


def _scatter(logs: np.ndarray) -> float:
    """How far a log count usually lies from that of a week before, carried on by the growth of the time."""
    weekly = pd.Series(logs).diff(7)
    errors = (weekly - weekly.rolling(5, min_periods=3).median().shift(2)).dropna()
    return float(np.sqrt((errors**2).mean())) if len(errors) >= 5 else 0.2


def _backlogs(rate: np.ndarray, piles: dict[int, int]) -> list[int]:
    """The days of each spike, of up to three reports, that neither growth, its weekday nor the scatter explains."""
    rate = rate.copy()
    found: list[int] = []
    ends = {first: last for last, first in piles.items()}
    highest = pd.Series(rate).rolling(7, min_periods=1).max().shift(1).to_numpy()
    for first in np.flatnonzero(rate >= highest + _HIGH).tolist():
        before = rate[max(first - 35, 0) : first]
        # Where cases are few, a spike is a cluster.
        if np.isnan(rate[first]) or (before[-7:] >= 10).sum() < 5:
            continue
        logs = np.log(before + 0.5)
        growth = (logs[7:] - logs[:-7])[-5:]
        due = before[-7:][0] * (np.exp(np.nanmedian(growth)) if np.isfinite(growth).any() else 3)
        end = first
        for reports in range(3):
            if (end := ends.get(end, end) + 1) > len(rate):
                break
            after = rate[end : end + 7]
            # With no later day to show that the counts came back, it may be the start of a surge.
            back = (after > 0).any()
            usual = np.nanmax(np.r_[before[-7:], after if back else due])
            excess = np.log(np.maximum(rate[first:end].min(), 1) / usual)
            plain = np.log(3) if back else np.inf if reports else np.log(5)
            if excess >= _LEAST_RISE and excess >= min(plain, _SURE * max(_scatter(logs), np.sqrt(2 / usual))):
                found += range(first, end)
                rate[first:end] = np.nan
                break
    return found


def _incomplete(rate: np.ndarray, closed: np.ndarray, zeros_only: bool) -> range:
    """The last days, if they fall short of the same weekdays before by more than the series' own scatter explains."""
    if not (rate > 0).any():
        return range(0)
    end, reported = np.flatnonzero(np.isfinite(rate))[-1] + 1, np.flatnonzero(rate > 0)[-1] + 1
    last_week = rate[max(reported - 7, 0) : reported]
    usual = end - reported < 7 and reported >= 7 and closed[reported - 7 : end - 7].all()
    if reported < end:
        level = np.nanmedian(last_week)
        if not (usual or (level >= 10 and level * (end - reported) >= _HIGH and not (last_week == 0).any())):
            return range(0)
    return range(reported - (0 if zeros_only else _short_days(rate[:reported], reported < end and not usual)), end)


def _days_off_trend(rate: np.ndarray) -> int:
    """How many of the last days break away below a steady series, though by too little for any one day to show it.

    The log counts are fitted by weekdays and a curve, with a step or a slope down in each of the last seven days.
    """
    back = np.flatnonzero(rate[::-1][:35] > 0)
    counts = rate[::-1][back]
    if len(back) < 21 or back[0] > 0 or np.median(counts[:14]) < _HIGH:
        return 0
    days = np.tile(np.arange(1, 8), 2)
    drops = np.maximum(1 - back[:, None] / days, 0)
    drops[:, 7:] = drops[:, 7:] > 0
    chance = np.mean(1 / counts)

    def fitted(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each drop's depth on the last day, that over its standard error, and the variance that it leaves."""
        curve = np.column_stack([back[:, None] % 7 == np.arange(7), (back[:, None] / 35) ** np.arange(1, degree + 1)])
        both = np.column_stack([np.log(counts), drops])
        rest = both - curve @ np.linalg.lstsq(curve, both, rcond=None)[0]
        sizes = (rest[:, 1:] ** 2).sum(axis=0) + 1e-9
        depths = -rest[:, 0] @ rest[:, 1:] / sizes
        variance = (rest[:, 0] @ rest[:, 0] - depths**2 * sizes) / (len(back) - 8 - degree)
        return depths, depths * np.sqrt(sizes / np.maximum(variance, chance)), variance

    depths, sureness, variance = fitted(2)
    best = int(sureness.argmax())
    # A series that wanders by itself often breaks its curve for a few days.
    steady = variance[best] < 1.5 * chance + _STEADY**2 and depths[best] < 0.5
    # The turn of a wave is smooth, so a freer curve takes it up.
    left, still_sure, _ = fitted(4)
    broken = sureness[best] > 4 and still_sure[best] > 2 and min(depths[best], 1.5 * left[best]) > _LEAST_FALL
    # Growth that merely stops quickening is no shortfall.
    return min(int(days[best]) + 1, 7) if steady and broken and fitted(1)[0][best] > _LEAST_FALL else 0


def _short_days(rate: np.ndarray, zeros_follow: bool) -> int:
    """How many of the last days are too low. A turn of the wave is gradual, and late reports fall off steeply."""
    logs = pd.Series(np.log(rate[-42:] + 0.5))
    weekly = logs.diff(7)

    def shortfall(days: int) -> tuple[np.ndarray, float]:
        growth = weekly.iloc[-days - 5 : -days].median()
        # Either of the two weeks before may have held a backlog.
        expected = np.fmin(logs.shift(7) + growth, logs.shift(14) + 2 * growth + 0.15).to_numpy()[-days:]
        return logs.to_numpy()[-days:] - expected, float(np.exp(expected[-1]))

    if weekly.iloc[:-4].count() < 5 or weekly.iloc[-9:-4].count() < 3:
        return 0
    short, expected = shortfall(4)
    limit = max(0.4, 3.5 * max(_scatter(logs.to_numpy()[:-4]), np.sqrt(2 / expected)))
    # Two low days running are surer than one.
    steep = short[-1] < -limit or (short[-2:].mean() < -0.8 * limit and short[-1] < short[-2])
    if not (expected >= _HIGH and (steep or (zeros_follow and short[-1] < -limit / 2))):
        return 0
    fitting = [
        days for days in range(2, 8) if weekly.iloc[-days - 5 : -days].count() and (shortfall(days)[0] < -0.1).all()
    ]
    # The day before those that clearly fall short is usually incomplete too.
    return max(fitting, default=0) + 1
