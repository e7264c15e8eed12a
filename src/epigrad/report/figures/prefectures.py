"""Japan's prefectures as a grid of equal tiles, so that small ones can be read."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from epigrad.data import japan
from epigrad.report.figures.language import Say
from epigrad.report.figures.style import GREY, INK, number_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The JIS codes, roughly where they lie.
_LAYOUT = """
.  .  .  .  .  .  .  .  .  .  .  .  1
.  .  .  .  .  .  .  .  .  .  .  2  .
.  .  .  .  .  .  .  .  .  .  5  3  .
.  .  .  .  .  .  .  .  .  .  6  4  .
.  .  .  .  .  .  .  .  17 16 15 7  .
.  .  .  .  32 31 26 18 21 20 10 9  8
42 41 40 35 34 33 28 25 23 19 11 13 12
.  43 44 .  .  .  27 29 24 22 14 .  .
.  46 45 .  38 37 30 .  .  .  .  .  .
47 .  .  .  39 36 .  .  .  .  .  .  .
"""
_FEWEST = 12


def fill_a_map(names: Iterable[str]) -> bool:
    """Whether these are all prefectures, and enough of them."""
    found = {region.code if (region := japan.find_region(name)) and not name.isdigit() else 0 for name in names}
    return 0 not in found and len(found) >= _FEWEST


def tiles(values: Mapping[str, float], title: str, say: Say, ax: "Axes", share: bool = True) -> None:
    """Shade each prefecture by its value."""
    by_code = {region.code: value for name, value in values.items() if (region := japan.find_region(name))}
    codes = np.array([line.replace(".", "0").split() for line in _LAYOUT.strip().splitlines()], int)
    grid = np.array([[by_code.get(code, np.nan) for code in row] for row in codes], float)
    mesh = ax.pcolormesh(grid, cmap="Blues", edgecolors="white", linewidth=0.8)
    dark = np.interp(0.55, (0, 1), mesh.get_clim())
    for row, column in np.argwhere(codes):
        region, value = japan.regions()[codes[row, column]], grid[row, column]
        name = region.name if len(region.name) < 7 else f"{region.name[:4]}-\n{region.name[4:]}"
        name = name if say.lang == "en" else region.name_ja[:-1] if region.code > 1 else region.name_ja
        color = GREY if np.isnan(value) else "white" if value > dark else INK
        ax.text(column + 0.5, row + 0.5, name, ha="center", va="center", fontsize=5.6, color=color)
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((0.03, 0.86, 0.55, 0.04)), orientation="horizontal")
    number_axis(bar.ax.xaxis, share=share)
    bar.ax.tick_params(labelsize=8)
    ax.invert_yaxis()
    ax.set_axis_off()
    ax.set_title(title)
