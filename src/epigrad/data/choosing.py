"""Choosing the column of amounts, and the rows that make up one series."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from epigrad.data import classes, diseases, japan, overlap, words
from epigrad.data.hints import Hints, Log, listed, overrules, rows_chosen, where_option
from epigrad.data.layout import BLOCK
from epigrad.data.limits import MOST_GROUPS
from epigrad.data.regions import is_total, values_of
from epigrad.data.table import Column, Table, find_column, find_columns
from epigrad.errors import InputError, option, unknown_name
from epigrad.messages import Message

# A stock or a flow may be of anything, so the only column of numbers serves whatever its name.
ANY_NAME = ("stock", "flow")

_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")
_DISEASE = words.Words("disease* pathogen virus condition 疾病 疾患 感染症")
_INDICATOR = words.Words(
    "indicator* indicateur measure* metric* variable* type kind series outcome* target 項目 指標 区分 種別"
)
_REMARK = words.Words("level source* note* remark* comment* method* provider* unit* definition* version 備考 出典")

_CORONA = words.Words("corona* c_19 コロナ")
_SOME_DEATHS = words.Words(
    "male female men women age* sex years? under over plus to in at hospital* icu care nursing homes? community "
    "probable all_causes? 男 女 性 歳 代 以上 未満 自宅 施設"
)

#: Parts that come to more than the first share of a series are not within it; below the second, they hardly matter.
_ABOUT_ALL, _NEGLIGIBLE = 1.1, 0.05

# The numbers of a column in some rows.
Amounts = Callable[[Column, np.ndarray], np.ndarray]


def _is_named_as(label: str, want: str | None) -> bool:
    if want == "stock":
        return words.names_a_stock(label)
    return want is None or words.measure(label) == ("cases" if want == "flow" else want)


def _is_ages(label: str) -> bool:
    return classes.meaning(label).ages is not None


def clearly_right(labels: Sequence[str], want: str | None, dose: int | None = None) -> list[int]:
    """The labels that are best for what is wanted. If there is only one, it is a clear choice."""
    if want in ANY_NAME and len(labels) == 1:
        return [0]
    found = [index for index, label in enumerate(labels) if _is_named_as(label, want)]
    if dose is not None:
        numbered = re.compile(rf"\b({_ORDINALS[dose - 1]}|{dose}(?! ?\d))(\b|回)")
        others = re.compile(rf"\b({'|'.join(_ORDINALS)}|\d(?! ?\d))(\b|回)")
        if any(others.search(words.fold(label)) for label in labels):
            found = [index for index, label in enumerate(labels) if numbered.search(words.fold(label))]
            # "Second doses without the deceased" narrows "second doses".
            found = [
                i for i in found if not any(labels[i].startswith(labels[j]) for j in found if labels[j] != labels[i])
            ]
    if not found:
        unknown = [index for index, label in enumerate(labels) if words.measure(label) is None]
        amounts = [index for index in unknown if words.is_plain(labels[index]) and not _is_ages(labels[index])]
        found = unknown if len(unknown) == len(labels) > 1 or len(labels) == 1 else amounts
        return [index for index in found if index in amounts and not is_total(labels[index])] or found
    if want not in (None, "stock"):
        named = found
        for prefer in (
            words.is_plain,
            lambda label: label not in words.CUMULATIVE,
            lambda label: label in words.NEW,
            lambda label: label not in words.TOTAL,
        ):
            found = [index for index in found if prefer(labels[index])] or found
        found = sorted({*found, *(index for index in named if _is_rival(labels[index], labels[found[0]], want))})
    return found


def _names_a_cause(label: str) -> bool:
    return label in _CORONA or bool(diseases.named_in(label))


def _is_rival(label: str, plain: str, want: str | None) -> bool:
    """Whether a narrower name may be the one meant: beside "covid deaths", plain "deaths" are of every cause."""
    summed = [name in words.CUMULATIVE or name in words.TOTAL for name in (label, plain)]
    if not words.is_plain(plain) or summed == [True, False]:
        return False
    return _names_a_cause(label) or (want == "deaths" and not words.is_plain(_SOME_DEATHS.removed_from(label)))


def _could_be_new(label: str, want: str) -> bool:
    summed = label in words.CUMULATIVE or label in words.TOTAL
    return _is_named_as(label, want) and words.is_plain(label) and not summed


def total_column(
    table: Table, rows: np.ndarray, columns: list[Column], best: list[Column], amounts: Amounts
) -> Column | None:
    """Of several columns that are equally good, the one that is the sum of the others, if they are of one kind.

    The sum of columns with unknown names may be anything, such as the tests, which are the positives and negatives.
    """
    named = {c.label: c for c in columns if c in best or words.measure(c.name) is None}
    if len(best) < 2 or len(pd.unique(table.ends[rows])) < len(rows) or len(named) > MOST_GROUPS:
        return None
    try:
        label = overlap.whole_of({name: pd.Series(amounts(c, rows), table.ends[rows]) for name, c in named.items()})
    except InputError:  # An unclear decimal mark matters only in the column that is read.
        return None
    parts = [c.name for name, c in named.items() if name != label and not classes.is_unknown(name)]
    alike = all(classes.meaning(name).known or words.measure(name) for name in parts)
    return named[label] if label is not None and alike and not any(map(_names_a_cause, parts)) else None


def choose_column(columns: list[Column], want: str | None, dose: int | None = None) -> Column:
    """The one column that is clearly right, or a refusal that lists the candidates."""
    best = [columns[index] for index in clearly_right([column.name for column in columns], want, dose)]
    if want is not None and len(best) == 1 and len(pd.unique(best[0].codes)) <= 3:
        # A column with hardly any values may be a flag, such as "is this case new", beside the real counts.
        best += [column for column in columns if _could_be_new(column.name, want) and len(pd.unique(column.codes)) > 3]
    if best and all(np.array_equal(column.codes, best[0].codes) for column in best):
        return best[0]
    if not columns:
        raise InputError(
            "It has dates, but no column of numbers. If it lists one case on each row, "
            f"count them with {option('counts', 'rows')}."
        )
    names = listed(f"{column.letter}: {column.name}" if column.letter else column.name for column in best or columns)
    what = {None: "the series", "stock": "a stock", "flow": "the counts"}.get(want, f"new {want}")
    cause = f"Several columns could be {what}: {names}" if best else f"No column is named as {what}; there are {names}"
    flags = option("column")
    if best and not any(words.measure(column.name) for column in best):
        flags += f" or {option('region')}"
    raise InputError(f"{cause}. Choose one with {flags}, by its name or its letter.")


def rows_where(table: Table, hints: Hints, log: Log) -> tuple[np.ndarray, list[Column]]:
    """The rows that meet `where`, and the columns over which it asks for a sum."""
    rows, summed = np.arange(len(table.ends)), []
    for name, value in hints.conditions().items():
        key = find_column(table.columns, name)
        if value == "*":
            summed.append(key)
        elif (kept := _rows_with(table, [key], rows, value, log)) is None:
            raise unknown_name(f"value of {key.label}", value, values_of(table, key, rows))
        else:
            rows = kept
    return rows, summed


def rows_of_dose(table: Table, key: Column, rows: np.ndarray, dose: int, hints: Hints, log: Log) -> np.ndarray:
    """The rows of one dose of a course, unless `where` has chosen among the doses."""
    if any(find_columns([key], name) for name in hints.conditions()):
        return rows
    if (kept := _rows_with(table, [key], rows, str(dose), log)) is None:
        raise unknown_name(f"value of {key.label}", str(dose), values_of(table, key, rows))
    return kept


def _signs(text: str) -> list[str]:
    return re.findall(r"\d+|[<>≤≥+]", unicodedata.normalize("NFKC", text))


def _rows_with(table: Table, keys: list[Column], rows: np.ndarray, value: str, log: Log) -> np.ndarray | None:
    for key in keys:
        alike = {
            text: code for text, code in values_of(table, key, rows).items() if words.key(text) == words.key(value)
        }
        # Signs matter among numbers: 14 is not 1-4, and <5 is not 5+.
        matches = {text: code for text, code in alike.items() if _signs(text) == _signs(value)}
        if matches:
            text = next(iter(matches))
            block = Message("The block {text!r}.").format(text=text)
            log.say(block if key.name == BLOCK else rows_chosen(key.label, text))
            return rows[np.isin(key.codes[rows], list(matches.values()))]
    return None


def narrow(
    table: Table, rows: np.ndarray, columns: list[Column], name: str, what: str, log: Log
) -> tuple[np.ndarray, list[Column], bool]:
    """Keep the columns, or else the rows, that bear a name. The last value says whether it was columns."""
    for spelling in [name, *(diseases.other_names(name) if what == "disease" else [])]:
        if found := find_columns(columns, spelling):
            return rows, found, True
        if (kept := _rows_with(table, table.keys, rows, spelling, log)) is not None:
            return kept, columns, False
    if columns is table.numeric and (found := find_columns(table.columns, name)):
        return rows, found, True
    blocks = [text for key in table.keys if key.name == BLOCK for text in values_of(table, key, rows)]
    raise unknown_name(what, name, blocks + [c.parts[0] if what == "disease" and c.parts else c.label for c in columns])


def diseases_in(table: Table, rows: np.ndarray, columns: list[Column], context: str) -> set[str]:
    """Find the diseases that the rows are labelled with; or else that the columns, or the title and file, name."""
    found: set[str] = set()
    for key in table.columns:
        if key.name == BLOCK or (key.name in _DISEASE and key not in table.numeric):
            for text in filter(None, values_of(table, key, rows)):
                found |= diseases.named_in(text) or ({text} if key.name != BLOCK else set())
    return found or diseases.named_in(" ".join(each.name for each in columns)) or diseases.named_in(context)


def _distinct(table: Table, rows: np.ndarray, keys: Sequence[Column]) -> int:
    return len(pd.unique(table.series_ids(rows, keys) * 10**6 + table.ends[rows].astype(np.int64)))


def _can_be_summed(key: Column, values: dict[str, int]) -> bool:
    named = key.name in words.REGION or key.name in words.GROUP
    return named or all(not text.isdecimal() and japan.find_region(text) for text in values)


def _names_the_amount(key: Column, column: Column) -> bool:
    """Whether a label says what a column counts. One that never changes may be a mere remark."""
    if key.name in _INDICATOR or (key.codes != key.codes[0]).any():
        return key.name not in _REMARK
    return words.is_plain(column.name) and key.name not in _REMARK


def _several_series(key: Column, texts: list[str], measures: bool) -> InputError:
    flag = option("column") if measures else f"{where_option(key.label, 'VALUE')}, or add them up with the value *"
    flag = option("disease") if key.name == BLOCK or key.name in _DISEASE else flag
    return InputError(f"It holds {len(texts)} series: {listed(texts, 20)}. Choose one with {flag}.")


def keep_every_disease(table: Table, rows: np.ndarray, totals: np.ndarray) -> None:
    """Refuse if the rows of a total over regions are there for only some of the diseases."""
    for key in (key for key in table.keys if key.name in _DISEASE):
        texts, kept = list(values_of(table, key, rows)), list(values_of(table, key, totals))
        if len(kept) < len(texts) and all(kept) and not any(map(is_total, kept)):
            raise InputError(f"Only {listed(kept)} of {listed(texts)} has a total. Choose with {option('disease')}.")


def _without_total(
    table: Table, rows: np.ndarray, key: Column, total: np.ndarray, values: np.ndarray
) -> tuple[Column, np.ndarray] | None:
    """A column of groups of which only some have the rows `total`, and the rows of its other groups."""
    for outer in table.keys:
        own = values_of(table, outer, rows[total])
        inside = np.isin(outer.codes[rows], list(own.values()))
        if outer is key or inside.all() or not all(own) or any(map(is_total, own)):
            continue
        whole, parts, rest = (np.nansum(values[each]) for each in (total, inside & ~total, ~inside))
        if outer.name in _DISEASE or (parts and abs(whole - parts) < abs(whole - parts - rest)):
            return outer, ~inside
    return None


def split_into_parts(
    table: Table, rows: np.ndarray, column: Column, amounts: Amounts, summed: list[Column], want: str | None, log: Log
) -> tuple[np.ndarray, np.ndarray, str]:
    """Where dates repeat, narrow the rows to one series, or to parts that add up to one.

    Gives the rows, the part of each, and the name of the amount if the rows hold it rather than the header.
    """
    parts, amount = list(summed), ""
    unlike: list[Column] = []
    keys = [key for key in table.keys if key not in summed]
    for key in sorted(keys, key=lambda key: not any(map(is_total, values_of(table, key, rows[:5000])))):
        values = values_of(table, key, rows)
        texts = list(values)
        measures = key.name not in words.REGION and key.name != BLOCK and len(texts) < 200 and all(texts)
        measures = measures and 2 * sum(words.measure(text) is not None for text in texts) >= len(texts)
        if len(texts) == 1 and measures and _names_the_amount(key, column):
            amount = texts[0]
        before = _distinct(table, rows, parts)
        if _distinct(table, rows, [*parts, key]) < before * (1 if _can_be_summed(key, values) else 1.2) + 1:
            continue
        totals = [text for text in texts if is_total(text)]
        if measures and len(best := clearly_right(texts, want)) == 1:
            chosen = amount = texts[best[0]]
        elif len(totals) == 1 and not measures:
            chosen = totals[0]
        elif not _can_be_summed(key, values):
            if measures or want is None or key.name == BLOCK or key.name in _DISEASE or len(texts) > MOST_GROUPS:
                raise _several_series(key, texts, measures)
            # These are not to be added up, but one may prove to be the total of the others.
            unlike.append(key)
            parts.append(key)
            continue
        elif (
            "" in values
            and _blank_is_the_whole(table, key)
            and (want is None or _beside_blank(table, key, rows, amounts(column, rows)) <= _ABOUT_ALL)
        ):
            chosen = ""
        else:
            parts.append(key)
            continue
        total = key.codes[rows] == values[chosen]
        if not measures and want and (lacking := _without_total(table, rows, key, total, amounts(column, rows))):
            outer, rest = lacking
            if outer not in parts and not _can_be_summed(outer, groups := values_of(table, outer, rows)):
                raise _several_series(outer, list(groups), measures=False)
            if not _can_be_summed(key, values) and _distinct(table, rows[rest], [outer]) < _distinct(
                table, rows[rest], [outer, key]
            ):
                raise _several_series(key, texts, measures=False)
            rows, parts = rows[total | rest], list(dict.fromkeys([*parts, outer, key]))
            continue
        whole = Message("Rows where {label!r} is empty, taken for the whole.").format(label=key.label)
        log.say(rows_chosen(key.label, chosen) if chosen else whole)
        rows = rows[total]
    every = rows
    if parts and want is not None:
        rows = rows[overlap.counted_once(table, rows, parts, amounts(column, rows), summed + unlike, log)]
    for key in (key for key in parts if key not in summed):
        texts = list(values_of(table, key, rows))
        if len(texts) > 1 and key in unlike:
            raise _several_series(key, list(values_of(table, key, every)), measures=False)
        if len(texts) > 1:
            log.say(
                Message("The sum over {n_texts} values of {label!r}: {texts}.").format(
                    n_texts=len(texts), label=key.label, texts=listed(texts, 4)
                )
            )
        if len(texts) > 1 and "" in texts and want is not None:
            _check_blank_is_a_part(key, _beside_blank(table, key, rows, amounts(column, rows)), log)
    if summed:
        log.say(Message("The sum over {summed}.").format(summed=listed(key.label for key in summed)))
    return rows, table.series_ids(rows, parts), amount


def _beside_blank(table: Table, key: Column, rows: np.ndarray, values: np.ndarray) -> float:
    """The rows with a label as a share of those with none, on the dates that these have."""
    blank, ends = key.codes[rows] == 0, table.ends[rows]
    labelled = ~blank & np.isin(ends, ends[blank & ~np.isnan(values)])
    return float(np.nansum(values[labelled]) / max(np.nansum(values[blank]), 1e-9))


def _check_blank_is_a_part(key: Column, share: float, log: Log) -> None:
    """Rows with no label may be a mainland beside its territories, or a total that already holds them."""
    alone, added = where_option(key.label, ""), where_option(key.label, "*")
    if _NEGLIGIBLE < share <= _ABOUT_ALL:
        raise InputError(
            f"The rows with no {key.label} may be the whole, or one more part: the others come to {share:.0%} of them. "
            f"Take them alone with {alone}, or add all up with {added}."
        )
    if share <= _NEGLIGIBLE:
        message = Message("The rows with a {label!r} add {share:.1%} to those with none {overrule}.").format(
            label=key.label, share=share, overrule=overrules(alone)
        )
        log.say(message)


def _blank_is_the_whole(table: Table, key: Column) -> bool:
    """A row with no province is its country's total, unless the file has countries that come in provinces only."""
    for outer in table.keys:
        if outer is not key and outer.name in words.REGION and outer.codes.all():
            countries = len(pd.unique(outer.codes))
            if countries < len(pd.unique(table.series_ids(np.arange(len(key.codes)), [outer, key]))):
                return len(pd.unique(outer.codes[key.codes == 0])) == countries
    return True
