"""What every finished piece of work has in common, so that one piece of code saves, prints and reports it."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epigrad.messages import Message, from_saved, is_catalogued, to_saved, translated, verbatim

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: One object of strict JSON, such as a summary or a warning.
Json = dict[str, Any]

# A result with one of these warnings is saved, but the command exits with 3.
UNTRUSTED = frozenset({"not_converged", "plan_failed", "jobs_failed"})


def warning(code: str, message: Message, **details: object) -> Json:
    """Make one entry of a summary's `warnings`. The message says what is wrong and names the remedy."""
    said = {"message": str(message), "message_ja": translated(message, "ja")}
    return {"code": code, **said, "msgid": message.msgid, "arguments": to_saved(message.arguments), **details}


def message_of(entry: Mapping[str, Any]) -> Message:
    """Restore a warning's message, or take its saved text if the catalogue does not have it."""
    if entry.get("msgid"):
        message = Message(entry["msgid"], from_saved(entry["arguments"]))
        if is_catalogued(message, "ja"):
            return message
    return verbatim(entry["message"], ja=entry["message_ja"])


def with_messages(**entries: Any) -> Json:
    """Make entries of a summary from messages, or lists or dicts of them, which `Say.saved` reads in any language.

    Each is in English under its own key, and as msgids with their arguments under `<key>_i18n`.
    """
    return to_json(entries) | {f"{key}_i18n": to_saved(value) for key, value in entries.items()}


def quantiles(draws: Any, prefix: str = "", levels: tuple[int, ...] = (5, 50, 95)) -> dict[str, np.ndarray]:
    """Quantiles over the first axis, named q05, q50 and so on. Draws for which a value does not exist are left out."""
    with np.errstate(invalid="ignore", over="ignore"):
        finite = np.isfinite(draws)
        if finite.all():
            found = np.quantile(draws, np.array(levels) / 100, axis=0)
        else:
            # A quantity that most draws lack has no interval.
            exists = finite.mean(axis=0) > 0.5
            found = np.nanquantile(np.where(exists, np.where(finite, draws, np.nan), 0), np.array(levels) / 100, axis=0)
            found = np.where(exists, found, np.nan)
    return {f"{prefix}q{level:02d}": value for level, value in zip(levels, found, strict=True)}


def quantiles_by_name(outcomes: Mapping[str, Mapping[str, np.ndarray]]) -> Json:
    """From the draws of each outcome of each alternative, to their quantiles."""
    return {name: {outcome: quantiles(draws) for outcome, draws in own.items()} for name, own in outcomes.items()}


def paired(outcomes: Mapping[str, Mapping[str, np.ndarray]], baseline: str) -> dict[str, dict[str, np.ndarray]]:
    """For each alternative, its outcomes minus those of the baseline, draw by draw."""
    base = outcomes[baseline]
    return {
        name: {outcome: draws - base[outcome] for outcome, draws in own.items() if outcome in base}
        for name, own in outcomes.items()
        if name != baseline
    }


def to_json(value: object) -> Any:
    """Plain Python for strict JSON: arrays become lists, dates ISO text, and what is not finite None."""
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, Message):
        return str(value)
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value).date().isoformat()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        return to_json((array.astype("datetime64[D]") if array.dtype.kind == "M" else array).tolist())
    return value


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Plain data and nothing else, so that a result loaded from disk is the result that was saved.

    `summary` is strict JSON with at least `kind` and `warnings`. `tables` are saved as CSV without their index; the
    first is the one to show. `groups` are ArviZ's groups, saved as `posterior.nc`.
    """

    summary: Json
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    groups: dict[str, "xr.Dataset"] = field(default_factory=dict)
    #: The arguments of the Python call that made it, from which `save` writes a study file. It is not saved itself.
    call: object = field(default=None, kw_only=True)

    @property
    def warnings(self) -> list[Json]:
        """What to know before using the numbers: a list of `{"code", "message", "message_ja", "arguments", …}`."""
        return self.summary["warnings"]

    @property
    def converged(self) -> bool:
        """Whether the sampler, the optimiser or every job of a batch can be trusted to have finished."""
        return not any(entry["code"] in UNTRUSTED for entry in self.warnings)

    def to_pandas(self) -> pd.DataFrame:
        """The main table, indexed by its first column."""
        table = next(iter(self.tables.values()))
        return table.set_index(table.columns[0])

    def to_xarray(self) -> "xr.Dataset":
        """The main table as a dataset."""
        return self.to_pandas().to_xarray()

    def plot(self) -> "Figure":
        """The main charts of the result's page, on one Matplotlib figure."""
        return _display().plot(self)

    def contents(self) -> pd.DataFrame:
        """The names of the page's figures and tables, and what each shows."""
        return _display().contents(self)

    def figure(
        self, name: str, ax: "Axes | None" = None, *, size: str | tuple[float, float] = "column", lang: str = "en"
    ) -> "Figure":
        """One figure of the page.

        Args:
            name: As `contents()` lists it.
            ax: Axes of your own to draw on, in your own style.
            size: Without `ax`: "column" (89 mm wide), "page" (183 mm), or a width and a height in inches.
            lang: "en" or "ja".
        """
        return _display().figure(self, name, ax, size, lang)

    def table(self, name: str, lang: str = "en") -> pd.DataFrame:
        """One table of the page, in the page's units, by its name in `contents()`. Its caption is in `attrs`."""
        return _display().table(self, name, lang)

    def __repr__(self) -> str:
        notes = [f"[{entry['code']}] {entry['message']}" for entry in self.warnings]
        return "\n".join([self.to_pandas().to_string(max_rows=40, float_format="{:.4g}".format), *notes])

    def _repr_html_(self) -> str:
        return _display().html(self)


def _display() -> ModuleType:
    # Found by name when first used, as pandas finds its plotting backend: a result is plain data, and needs no report.
    return import_module("epigrad.report.display")
