"""Telling a list with a row for each patient from a table of counts."""

import numpy as np
import pandas as pd

from epigrad.data import words
from epigrad.data.hints import listed
from epigrad.data.table import Column, Table
from epigrad.errors import InputError, option

_FLAG = words.Words("flag flg yn ^is ^has フラグ 有無")
_PERSON = words.Words("patient_(?:id|no) case_(?:id|no) ^no$ ^id$ 患者(?![数報]) 例目 症例番号 通し番号")


def refuse_list_of_patients(table: Table, rows: np.ndarray, candidates: list[Column]) -> None:
    """Refuse if every column that could be the counts only describes a patient, as a yes/no flag does."""
    if candidates and all(_describes_a_patient(table, rows, column) for column in candidates):
        raise InputError(
            f"It seems to list one patient on each row, with no counts in {listed(c.label for c in candidates)}. "
            f"Count the rows with {option('counts', 'rows')}, or name a column of counts with {option('column')}."
        )


def _describes_a_patient(table: Table, rows: np.ndarray, column: Column) -> bool:
    texts = set(table.grid.words[pd.unique(column.codes)])
    binary = texts <= {"", "0", "1", "0.0", "1.0"}
    if binary and column.name in _FLAG:
        return True
    day, days = pd.factorize(table.ends[rows])
    # A table of counts has as many rows on one date as on the next, unless it leaves out its zeros.
    per_day = np.bincount(day)
    if np.bincount(per_day).max() > 0.8 * len(days):
        return False
    series = table.series_ids(rows, table.keys)
    repeats = len(rows) - len(pd.unique(series * len(days) + day))
    if binary and repeats and column.codes.all() and not texts & {"0", "0.0"}:
        return True
    if len(rows) >= 10 and set(table.grid.words[column.codes]) == set(map(str, range(1, len(column.codes) + 1))):
        return True
    if words.is_plain(column.name) or (not repeats and len(rows) > 0.7 * len(days) * (series.max() + 1)):
        return False
    personal = any(each.name in _PERSON for each in table.columns) and any(k.name in words.GROUP for k in table.keys)
    return (
        (binary and len(texts) > 1) or (personal and words.measure(column.name) != "cases") or repeats > 0.1 * len(rows)
    )
