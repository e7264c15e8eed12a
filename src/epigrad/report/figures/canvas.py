"""Panels put on a Matplotlib figure or turned into SVG, without pyplot and leaving the settings as they were."""

import io
import math
import re
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler

from epigrad.errors import unknown_name
from epigrad.report.figures.style import CYCLE, GREY, INK, Draw

# Inches. One panel fills a phone's width, or half of a page's, with its text at about its true size.
WIDTH, HEIGHT = 4.8, 3.0
_JOURNAL_WIDTHS = {"column": 89 / 25.4, "page": 183 / 25.4}

_STYLE: dict[Any, Any] = {
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.labelcolor": INK,
    "axes.prop_cycle": cycler(color=CYCLE),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "figure.constrained_layout.use": False,
    "font.family": "DejaVu Sans",
    "font.size": 10.5,
    "grid.color": "#E8EAED",
    "legend.fontsize": 8.5,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.7,
    "svg.fonttype": "none",
    "svg.hashsalt": "epigrad",
    "text.color": INK,
    "text.parse_math": False,
    "text.usetex": False,
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
}
# Matplotlib's settings are shared by all threads, and a batch draws from several.
_SETTINGS = threading.RLock()


@dataclass(frozen=True)
class Key:
    """One entry of a legend. `mark` is line, dashed, dotted, dot or area."""

    label: str
    mark: str
    color: str


@dataclass(frozen=True)
class Picture:
    """A panel for a page, which sets the title and the legend itself so that they wrap in any language."""

    svg: str
    title: str
    keys: list[Key]


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure although pyplot was never imported."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def grid(panels: Sequence[Draw], title: str, height: float) -> Figure:
    """The panels on one figure, each with its legend: what a result's `plot()` returns."""
    columns = min(2, len(panels))
    rows = math.ceil(len(panels) / columns)
    with _styled():
        figure = _Figure(figsize=(1.15 * WIDTH * columns, 1.2 * max(height, HEIGHT) * rows + 0.3), layout="constrained")
        for place, draw in enumerate(panels, start=1):
            ax = figure.add_subplot(rows, columns, place)
            draw(ax)
            if ax.get_legend_handles_labels()[0]:
                ax.legend()
        figure.suptitle("\n".join(textwrap.fill(line, 55 * columns) for line in title.splitlines()), fontsize=11)
    return figure


def alone(draw: Draw, ax: Axes | None, size: str | tuple[float, float], label: str, height: float) -> Figure:
    """One panel for a paper: on the user's axes, or else at a journal's size, with text of 7 and 8 points."""
    if isinstance(size, str) and size not in _JOURNAL_WIDTHS:
        raise unknown_name("size", size, _JOURNAL_WIDTHS)
    small = {"font.size": 7, "axes.titlesize": 8, "legend.fontsize": 7, "lines.linewidth": 1.1, "axes.grid": False}
    with _styled(small) if ax is None else nullcontext():
        if ax is None:
            inches = (_JOURNAL_WIDTHS[size], 0.85 * height) if isinstance(size, str) else size
            ax = _Figure(figsize=inches, dpi=200, layout="constrained").add_subplot()
            # Ticks are made as the figure is saved, in the style of that moment.
            ax.tick_params(labelsize=7)
        draw(ax)
        for side in ("left", "center"):
            if title := ax.get_title(side):
                ax.set_title("\n".join(filter(None, [textwrap.fill(title, 55), label])), loc=side)
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
    return ax.get_figure(root=True)  # type: ignore[return-value]


def picture(draw: Draw, height: float = HEIGHT) -> Picture:
    """One panel as SVG. Text stays text, so the reader's browser supplies the glyphs, Japanese ones too."""
    text = io.StringIO()
    with _styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(WIDTH, height))
        ax = figure.add_subplot()
        draw(ax)
        title = ax.get_title("left")
        ax.set_title("")
        keys = [_key(*entry) for entry in zip(*ax.get_legend_handles_labels(), strict=True)]
        figure.tight_layout(pad=0.4)
        # Without an engine, saving draws once and not twice.
        figure.set_layout_engine(None)
        figure.savefig(text, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return Picture(_inline(text.getvalue()), title, keys)


@contextmanager
def _styled(further: dict[Any, Any] | None = None) -> Iterator[None]:
    with _SETTINGS, mpl.rc_context(_STYLE | (further or {})):
        yield


def _inline(svg: str) -> str:
    """Drop what would clash in a page (the prolog, a rule for `*`, group names) and digits that no screen shows."""
    svg = re.sub(r"<style.*?</style>", "", svg[svg.index("<svg") :], count=1, flags=re.DOTALL)
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)
    svg = re.sub(r'(?<=<path d=")[^"]*', lambda path: re.sub(r"(\.\d\d)\d+|\n", r"\1", path[0]), svg)
    return re.sub(r">\s+<", "><", svg)


def _key(handle: Any, label: str) -> Key:
    if isinstance(handle, tuple):  # bars and error bars come as containers
        handle = handle[0]
    if isinstance(handle, Line2D):
        mark = {"-": "line", "None": "dot", ":": "dotted"}.get(str(handle.get_linestyle()), "dashed")
        return Key(label, mark, to_hex(handle.get_color()))
    face = mpl.colors.to_rgba_array(handle.get_facecolor())
    if not len(face) or face[0, 3] == 0:
        return Key(label, "line", to_hex(tuple(mpl.colors.to_rgba_array(handle.get_edgecolor())[0]), keep_alpha=True))
    return Key(label, "dot" if isinstance(handle, PathCollection) else "area", to_hex(tuple(face[0]), keep_alpha=True))
