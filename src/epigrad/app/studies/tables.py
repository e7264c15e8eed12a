"""Tables as CSV that a spreadsheet can open safely and that read back exactly."""

import re
from io import BytesIO
from pathlib import Path

import pandas as pd

# A spreadsheet runs a cell that starts like a formula. A leading apostrophe makes it text; text that has one already
# gets another, and so does empty text, which would otherwise read back as missing.
_NEEDS_QUOTE = re.compile(r"\s*[=+\-@＝＋－＠]|['\t\r\n]|\s*$")


def _guarded(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _NEEDS_QUOTE.match(value) else value


def write_table(table: pd.DataFrame, path: Path | BytesIO) -> dict[str, str]:
    """Write a table without its index, and give the type of each column, which `read_table` needs."""
    table = table.infer_objects().rename(columns=str)
    for name in table.columns[table.dtypes == "object"]:
        kind = pd.api.types.infer_dtype(table[name])
        if kind in ("boolean", "date"):
            table[name] = table[name].astype("boolean" if kind == "boolean" else "datetime64[s]")
    types = {name: str(dtype) for name, dtype in table.dtypes.items()}
    for name in table.columns:
        if table[name].dtype.kind == "O":
            table[name] = table[name].map(_guarded)
    table.rename(columns=_guarded).to_csv(path, index=False, encoding="utf-8", lineterminator="\r\n")
    return types


def read_table(path: Path, types: dict[str, str]) -> pd.DataFrame:
    """The table that `write_table` wrote."""
    if not types:
        return pd.DataFrame()
    text = pd.read_csv(path, dtype=object, keep_default_na=False, na_values=[""], skip_blank_lines=False)
    if list(text.columns) != [_guarded(name) for name in types]:
        raise ValueError(f"the columns of {path.name} are not those that were saved")
    columns = zip(types.items(), text.columns, strict=True)
    return pd.DataFrame({name: _typed(text[label], dtype) for (name, dtype), label in columns})


def _typed(text: pd.Series, dtype: str) -> pd.Series:
    kind = pd.api.types.pandas_dtype(dtype).kind
    if kind == "b":
        return text.map({"True": True, "False": False}).astype(dtype)
    if kind == "O":
        return text.map(lambda value: value.removeprefix("'"), na_action="ignore").astype(dtype)
    return (text.astype(float) if kind == "f" else text).astype(dtype)
