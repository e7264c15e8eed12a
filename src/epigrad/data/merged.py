"""Labels that are written once for several rows, as a spreadsheet's merged cells leave them."""

from dataclasses import replace

import numpy as np

from epigrad.data import japan, words
from epigrad.data.hints import Hints, Log, listed
from epigrad.data.table import Column, Table, find_columns
from epigrad.messages import Message

_CODE = "blank_labels"


def with_labels_filled(table: Table, region: str | int | None, hints: Hints, log: Log) -> Table:
    """The table with each blank label taken from above, in the columns that choose rows.

    A blank may also mean no region, or all of them, so neither reading is taken in silence.
    """
    if all(key.codes.all() for key in table.keys):
        return table
    places = [key for key in table.keys if key.name in words.REGION or _labels_of(table, key, region)]
    asked = {key: _labels_of(table, key, region) for key in places}
    if region is None:
        asked = {key: labels for key in places if len(labels := np.setdiff1d(key.codes, 0).tolist()) > 1}
    for name, value in hints.conditions().items():
        asked |= {key: _labels_of(table, key, value) for key in find_columns(table.columns, name) if value != "*"}
    filled = {}
    for key, wanted in asked.items():
        blank = key.codes == 0
        above = key.codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))]
        doubtful = blank & np.isin(above, wanted)
        if not doubtful.any():
            continue
        rows, label = listed(table.lines[doubtful], 5), listed([table.grid.words[above[doubtful][0]]])
        if not _looks_merged(key.codes):
            # Where each row has its own label, a blank beside a wider region is that region as a whole.
            if not any(other.codes[doubtful].all() for other in places):
                log.warn(
                    _CODE,
                    Message("Rows {rows} have no {label!r}, and were left out. Write it on every row.").format(
                        rows=rows, label=key.label
                    ),
                )
        else:
            filled[key] = replace(key, codes=above)
            log.warn(
                _CODE,
                Message(
                    "Rows {rows} have no {key_label!r}, and were taken to be of {label}, as under a merged cell. Write "
                    "it on every row."
                ).format(rows=rows, key_label=key.label, label=label),
            )
    return replace(table, columns=[filled.get(column, column) for column in table.columns])


def _looks_merged(codes: np.ndarray) -> bool:
    """Whether labels head runs of blanks, rather than stand on every row with a few left out."""
    labels = codes[codes > 0]
    once = len(np.unique(labels)) == len(labels)
    repeated = ((codes[1:] == codes[:-1]) & (codes[1:] > 0)).any()
    return bool(codes[0] and (once or (not repeated and 2 * len(labels) <= len(codes))))


def _labels_of(table: Table, key: Column, name: str | int | None) -> list[int]:
    """The codes of a column's cells that spell a name."""
    if name is None:
        return []
    place = japan.find_region(name)
    texts = {code: table.grid.words[code] for code in np.unique(key.codes).tolist() if code}
    return [
        code
        for code, text in texts.items()
        if words.key(text) == words.key(name) or (place and japan.find_region(text) == place)
    ]
