"""The share and the sample's size of each survey in a table, whether it writes fractions or per cent."""

import re
from typing import NamedTuple

import numpy as np

from epigrad.data import numbers, words
from epigrad.data.hints import Hints, listed
from epigrad.data.table import Table
from epigrad.errors import InputError

_SHARE = words.Words("share prevalence seroprevalence seropositivity proportion fraction rate percent* pct % 率 割合")
_FRACTION, _OF_ONE = words.Words("proportion fraction"), words.Words("share")
_SIZE = words.Words("size n samples? tested participants donors 検体数 対象者数 検査数 標本")
_POSITIVE = words.Words("positives? seropositives? 陽性者数 陽性数")
_LOWER, _UPPER = words.Words("lower low lo 下限"), words.Words("upper high hi 上限")
# The 95% of "95% CI" is no unit.
_PER_CENT = re.compile(r"(?<!\d)(?<!\d )%|per ?cent|pct", re.IGNORECASE)
# Weighting, and correcting for the test, move a share from the crude one, but not this many times.
_MOST_ADJUSTED = 5


class _Cells(NamedTuple):
    """A column's numbers, which of them carry a %, and its name."""

    values: np.ndarray
    texts: list[str]
    signed: np.ndarray
    name: str

    @property
    def headed(self) -> bool:
        return _PER_CENT.search(self.name) is not None

    def scales(self, row: int) -> set[int]:
        """What one cell may have to be divided by."""
        return {100} if self.signed[row] or self.values[row] > 1 else {1, 100}


def shares_and_sizes(table: Table, rows: np.ndarray, hints: Hints) -> tuple[np.ndarray, np.ndarray]:
    """For some rows, the share as a fraction, and the size: as given, or as its interval implies, or else NaN."""
    lower, upper, share, positive, size = _columns(table, hints)
    every = range(len(table.lines))
    counted = ~np.isnan(positive.values) & (size.values > 0)
    bounded = ~np.isnan(lower.values + upper.values)

    def intervals(row: int, fraction: float) -> list[float]:
        """The width of each reading of the row's interval that holds the share."""
        ends = [
            (lower.values[row] / below, upper.values[row] / above)
            for above in upper.scales(row)
            for below in ({100} if lower.signed[row] else {above})
        ]
        return [high - low for low, high in ends if low - 1e-12 <= fraction <= high + 1e-12]

    def scales(row: int) -> set[int]:
        """The readings of a share that the rest of its row allows."""
        found, value = share.scales(row), share.values[row]
        if counted[row] and value > 0:
            expected = {scale: value / scale * size.values[row] for scale in found}
            # A few people either way are chance, or a correction.
            apart = {
                scale: abs(np.log((people + 1) / (positive.values[row] + 1))) for scale, people in expected.items()
            }
            found = {scale for scale in found if apart[scale] <= min(np.log(_MOST_ADJUSTED), *apart.values())}
        if bounded[row]:
            found = {scale for scale in found if intervals(row, value / scale)} or found
        if len(found) > 1 and bounded[row] and size.values[row] >= 1 and 0 < value < 1:
            # The two readings imply sizes that are over a hundred times apart.
            implied = {scale: _size(value / scale, (upper.values[row] - lower.values[row]) / scale) for scale in found}
            found = {scale for scale in found if 1 / 10 < implied[scale] / size.values[row] < 3} or found
        return found

    allowed = {row: scales(row) for row in every if not np.isnan(share.values[row])}
    settled = {min(found) for row, found in allowed.items() if len(found) == 1 and not share.signed[row]}
    usual = {100} if share.headed and settled != {1} else settled or ({1} if _are_fractions(share, size) else {1, 100})
    shares, sizes = np.full(len(rows), np.nan), size.values[rows]
    for index, row in enumerate(rows.tolist()):
        line, text = table.lines[row], share.texts[row]
        if np.isnan(size.values[row]) and not numbers.means_missing(size.texts[row]):
            raise InputError(f"Row {line} has {listed([size.texts[row]])} for a size. Write a number, or nothing.")
        if row not in allowed:
            shares[index] = positive.values[row] / size.values[row] if counted[row] else np.nan
        elif not allowed[row]:
            raise InputError(
                f"Row {line} has a share of {text}, and {positive.texts[row]} positive of {size.texts[row]}, which "
                "disagree as a fraction and as per cent. Correct one, or leave it out."
            )
        else:
            found = allowed[row] if len(allowed[row]) == 1 else usual
            if len(found) > 1 and share.values[row] != 0:
                raise InputError(
                    f"Row {line} has a share of {text}, which may be a fraction or per cent. Write every share with a "
                    "% sign, or name the column 'percent' or 'fraction'."
                )
            shares[index] = share.values[row] / min(found)
        if not 0 <= shares[index] <= 1 or sizes[index] < 1:
            raise InputError(f"Row {line} needs a share from 0 to 1 (or in %), and a size of 1 or more.")
        if np.isnan(sizes[index]) and bounded[row]:
            # From 0, both readings may hold the share.
            widths = intervals(row, shares[index])
            as_fraction = np.isclose(shares[index], share.values[row]) and not upper.headed
            width = (max if as_fraction else min)(widths, default=0)
            sizes[index] = _size(shares[index], width)
            if sizes[index] < 1:
                raise InputError(
                    f"Row {line} has an interval of {lower.texts[row]} to {upper.texts[row]}, which does not lie "
                    f"around its share of {text}. Correct it, or give the sample's size."
                )
    return shares, sizes


def _size(share: float, width: float) -> float:
    """The size of a simple random sample whose 95% interval is so wide."""
    return share * (1 - share) * (2 * 1.96 / width) ** 2 if width else 0


def _are_fractions(share: _Cells, size: _Cells) -> bool:
    """Whether shares of at most 1, with no unit, can be taken as fractions. Early surveys find under 1%."""
    if share.name in _FRACTION:
        return True
    known = share.values > 0
    values = share.values[known]
    # As fractions, these would have most people infected before the first survey, or between two.
    leap = np.diff(np.sort(np.r_[0, values])).max(initial=0) > 0.5
    # One number tells only if it is too fine for per cent, or if per cent would be fewer than two people.
    people = values / 100 * size.values[known]
    lone = len(values) == 1 and values[0] == values[0].round(2) and not people[0] < 1.75
    # Under a name such as "prevalence", both are usual, so some share must be too fine or too small for per cent.
    unnamed = share.name not in _OF_ONE and (values == values.round(2)).all() and not (people < 1.75).any()
    return not (share.signed.any() or leap or lone or unnamed)


def _columns(table: Table, hints: Hints) -> list[_Cells]:
    left, found = list(table.numeric), []
    for kind in (_LOWER, _UPPER, _SHARE, _POSITIVE, _SIZE):
        named = [column for column in left if column.name in kind]
        if len(named) > 1:
            raise InputError(f"The columns {listed(column.label for column in named)} mean the same. Keep one.")
        left = [column for column in left if column not in named]
        texts = table.grid.words[named[0].codes].tolist() if named else [""] * len(table.lines)
        values = table.grid.numbers(texts, hints.decimal, whole=kind in (_POSITIVE, _SIZE))
        found.append(_Cells(values, texts, np.array(["%" in text for text in texts]), named[0].name if named else ""))
    return found
