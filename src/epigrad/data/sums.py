"""Finding by arithmetic the series that are sums or copies of others."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from epigrad.data import classes

# Evidence is in bits: 20 is a coincidence of one in a million.
_SURE, _SUSPECT = 20, 12
_MOST_REGRESSED = 80
_NEIGHBOURS = 6


@dataclass
class Overlaps:
    """Overlaps among series, by index. `sums` gives the parts of each total, and `copies` the original of each copy.

    `subsets` are those whose labels put them inside another, and `doubts` the groups that may overlap.
    """

    sums: dict[int, list[int]] = field(default_factory=dict)
    copies: dict[int, int] = field(default_factory=dict)
    subsets: dict[int, int] = field(default_factory=dict)
    doubts: list[list[int]] = field(default_factory=list)

    def widest(self) -> dict[int, list[int]]:
        """The largest totals that share no part."""
        chosen: dict[int, list[int]] = {}
        for total, parts in sorted(self.sums.items(), key=lambda item: -len(item[1])):
            if all(set(parts).isdisjoint(other) for other in chosen.values()):
                chosen[total] = parts
        return chosen

    def counted_once(self, count: int) -> list[int]:
        """Of `count` series, those that hold everyone once. A total is preferred, since its parts may lack a few."""
        totals = self.widest()
        left_out = {*self.sums, *self.copies, *self.subsets}.union(*totals.values())
        return [each for each in range(count) if each not in left_out or (each in totals and each not in self.subsets)]


def _compared(values: np.ndarray, written: np.ndarray, total: int, parts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """A series and the sum of some others, on the dates that can tell whether they are equal."""
    whole, cells = values[:, total], values[:, parts]
    added = np.nansum(cells, axis=1)
    # A blank part explains a shortfall. A missing row is a gap among large counts, and a zero among small ones.
    excused = np.isnan(cells).any(axis=1) & (whole > added)
    excused |= ~written[:, total] & (added >= 10) | ~written[:, parts].any(axis=1) & (whole >= 10)
    # A running total that stands still says nothing new.
    moved = (np.diff(whole, prepend=0) != 0) | (np.diff(added, prepend=0) != 0)
    telling = ~np.isnan(whole) & ~excused & moved & ((whole != 0) | (added != 0))
    return np.abs(whole[telling]), np.abs(added[telling])


def _evidence(values: np.ndarray, written: np.ndarray, total: int, parts: list[int]) -> float:
    """How unlikely separate counts are to agree as well as a series does with a sum. It is -inf if they disagree."""
    whole, added = _compared(values, written, total, parts)
    gap = np.abs(whole - added)
    sizes = np.nansum(values[:, parts], axis=0)
    # Two halves, such as the sexes, may well be close. A series is seldom close to the sum of several.
    several = sizes.max() < 0.85 * sizes.sum()
    minor = 1 - sizes.max() / max(sizes.sum(), 1)
    close = gap <= (np.maximum(0.03 * whole, 2 * (whole >= 10)) if several else min(0.03, minor / 4) * whole)
    if len(gap) and close.mean() >= 0.75:
        # Two Poisson counts of mean m are equal once in sqrt(4 pi m) times.
        bits = np.log2(np.sqrt(4 * np.pi * np.maximum(whole, 0.1)) / (2 * gap + 1))
        return float(np.where(close, np.maximum(bits, 2 * several), -2).sum())
    least, most = (0.85, 1.03) if several else (1 - minor, 1)
    near = (added >= least * whole - 1) & (added <= most * whole + 1)
    return _SUSPECT if minor and (whole >= 30).sum() >= 8 and near.mean() >= 0.9 else -np.inf


def _guesses(
    values: np.ndarray, sizes: np.ndarray, total: int, pool: list[int], copies: dict[int, int]
) -> Iterator[list[int]]:
    """Sets from `pool` that may add up to a series: all, those beside it in the file, or what a regression picks."""
    originals = [each for each in pool if each not in copies]
    sets = [pool, originals, *([each] for each in originals[-_NEIGHBOURS:])]
    ordered = np.sort(pool)
    for run in (ordered[ordered > total], ordered[ordered < total][::-1]):
        length = np.abs(np.cumsum(sizes[run]) - sizes[total]).argmin() + 1 if len(run) else 0
        sets += [run[:count].tolist() for count in (length, length + 1)]
    yield from (parts for parts in sets if parts and 0.6 <= sizes[parts].sum() / sizes[total] <= 1.5)
    if 2 < len(pool) <= _MOST_REGRESSED:
        from scipy.optimize import nnls

        known = values[:, [total, *originals]]
        known = known[~np.isnan(known).any(axis=1)]
        for _ in range(2):
            if len(known) <= len(originals):
                return
            weights = nnls(known[:, 1:], known[:, 0], maxiter=100 * len(originals))[0]
            alike = ([each, *(copy for copy in copies if copies[copy] == each)] for each in originals)
            yield [each for same, weight in zip(alike, weights, strict=True) for each in same[: round(weight)]]
            # A few wrong dates can mislead least squares, so it is tried again without the worst.
            known = known[np.argsort(np.abs(known[:, 1:] @ weights - known[:, 0]))[: int(0.8 * len(known))]]


def _equal_groupings(values: np.ndarray, written: np.ndarray, series: list[int]) -> list[int]:
    """Series of which some add up to the same as the others, as ages and sexes do in one column."""
    known = values[:, series][~np.isnan(values[:, series]).any(axis=1)]
    if not 4 <= len(series) <= min(len(known) - 4, _MOST_REGRESSED):
        return []
    weights = np.linalg.svd(known, full_matrices=False)[2][-1]
    signs = np.rint(weights / np.abs(weights).max())
    sides = [[each for each, sign in zip(series, signs, strict=True) if sign == side] for side in (1, -1)]
    if min(map(len, sides)) < 2:
        return []
    added = np.column_stack([values[:, side].sum(axis=1) for side in sides])
    return sides[0] + sides[1] if _evidence(added, np.isfinite(added), 0, [1]) >= _SURE + len(series) else []


def find_overlaps(
    values: np.ndarray, written: np.ndarray, labels: Sequence[str], totals: Collection[str] = (), places: bool = False
) -> Overlaps:
    """`values` has a row for each date and a column for each label. It is 0 where no row was `written`.

    `totals` are labels that have proved to be totals elsewhere in the table, and need no more evidence. If the labels
    are of `places`, one such as "1-3" is not a range of ages.
    """
    found = Overlaps()
    values = np.where(written, values, 0)
    # Sizes are shares of each date's largest count, so that blanks do not make a series look small.
    largest = np.nan_to_num(np.abs(values)).max(axis=1)
    sizes = np.nansum(np.abs(values), axis=0) / np.maximum(largest @ (written & ~np.isnan(values)), 1e-9)
    meanings = [classes.meaning(label) for label in labels]
    meanings = [classes.Meaning() if places and each.ages else each for each in meanings]
    trusted = [label in totals or classes.names_a_total(label) for label in labels]
    pool: list[int] = []
    for total in sorted(range(len(labels)), key=lambda each: (trusted[each], sizes[each], meanings[each].width)):
        possible = [each for each in pool if not meanings[total].apart_from(meanings[each])]
        inside = [each for each in possible if trusted[total] or meanings[total].holds(meanings[each])]
        guesses = _guesses(values, sizes, total, possible, found.copies) if possible and sizes[total] else ()
        scored = [(_evidence(values, written, total, list(s)), s) for s in dict.fromkeys(map(tuple, guesses)) if s]
        bits, parts = max(scored, key=lambda pair: (pair[0], len(pair[1])), default=(-np.inf, ()))
        # The more sets are tried, the more agree by chance. The sum of all the others is the one to expect.
        chance = -6 if 1 < len(parts) == len(labels) - 1 else 2 * np.log2(len(labels) / 2)
        if inside and _evidence(values, written, total, inside) >= (bits if bits >= _SURE else 0):
            found.sums[total] = inside
        elif bits >= _SURE + chance and len(parts) > 1:
            found.sums[total] = list(parts)
        else:
            pool.append(total)
            if bits >= _SURE + chance:
                found.copies[total] = parts[0]
            elif bits >= _SUSPECT + chance or (bits == _SUSPECT and len(parts) == len(possible)):
                found.doubts.append([total, *parts])
    # Equal parts of one total are not copies of each other.
    for parts_of_one in found.sums.values():
        found.copies = {copy: of for copy, of in found.copies.items() if not {copy, of} <= set(parts_of_one)}
    kept = found.counted_once(len(labels))
    for wide in (each for each in kept if meanings[each].ages or trusted[each]):
        for other in kept:
            both = (written & ~np.isnan(values))[:, [wide, other]].all(axis=1)
            if other == wide or wide in found.subsets or not both.any():
                continue
            named = trusted[wide] or meanings[wide].holds(meanings[other])
            if named and both.mean() > 0.5 and (values[both, wide] >= values[both, other]).mean() >= 0.9:
                found.subsets[other] = wide
            elif meanings[wide].crosses(meanings[other]):
                found.doubts.append([wide, other])
    kept = found.counted_once(len(labels))
    found.doubts = [group for group in found.doubts if not found.subsets.keys() & set(group)]
    if not all(meanings[each].known for each in kept) or len({bool(meanings[each].ages) for each in kept}) > 1:
        found.doubts += filter(None, [_equal_groupings(values, written, kept)])
    return found
