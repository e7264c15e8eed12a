"""A plain table with a header, such as a panel of regions' output."""

import pandas as pd

from epigrad.data import numbers
from epigrad.data.hints import Hints
from epigrad.data.plain import only_grid
from epigrad.data.sources import Readable


def read_panel(source: Readable) -> pd.DataFrame:
    """Its columns by the names in the first row that is as wide as any. Those that hold only numbers are numbers."""
    grid = only_grid(source, Hints())
    top = int((grid.codes > 0).sum(axis=1).argmax())
    found = {}
    for name, codes in zip(grid.row(top), grid.codes[top + 1 :].T, strict=True):
        texts = pd.Series(grid.words[codes]).mask(lambda each: each.map(numbers.means_missing))
        is_numeric = (grid.numeric[codes] | texts.isna()).all()
        found[name] = pd.Series(grid.numbers(texts.fillna(""), None, False)) if is_numeric else texts
    return pd.DataFrame(found)
