"""A table of where regions lie."""

from collections.abc import Sequence

import numpy as np

from epigrad.data import japan, words
from epigrad.data.hints import Hints, listed
from epigrad.data.plain import only_grid
from epigrad.data.sources import Readable, naming
from epigrad.errors import InputError

_NORTH, _EAST = words.Words("lat latitude 緯度"), words.Words("lon lng long longitude 経度")


def read_centres(source: Readable, regions: Sequence[str], hints: Hints) -> dict[str, tuple[float, float]]:
    """Each region's latitude and longitude in degrees, from the row that names it. Other rows are left out."""
    with naming(source):
        grid = only_grid(source, hints)
        for top in range(min(len(grid.codes), 100)):
            columns = [[k for k, name in enumerate(grid.row(top)) if name in kind] for kind in (_NORTH, _EAST)]
            if all(len(each) == 1 for each in columns) and columns[0] != columns[1]:
                break
        else:
            raise InputError("It needs the regions' names, and one column each named latitude and longitude.")
        body = grid.take(slice(top + 1, None))
        # Degrees have no thousands, so any mark in them is a decimal one.
        texts = [[text.replace(",", ".") for text in body.words[body.codes[:, each]]] for (each,) in columns]
        degrees = np.transpose([body.numbers(each, ".", False) for each in texts])
        others = np.delete(body.words[body.codes], [each for (each,) in columns], axis=1)
        names, found = [set(map(_comparable, row)) for row in others], {}
        for region in regions:
            rows = [row for row, own in enumerate(names) if _comparable(region) in own]
            if len(places := np.unique(degrees[rows], axis=0)) != 1 or np.isnan(places).any():
                lines = f", in rows {', '.join(map(str, body.lines[rows]))}" if rows else ""
                raise InputError(f"{listed([region])} needs one latitude and longitude, in decimal degrees{lines}.")
            found[region] = float(places[0, 0]), float(places[0, 1])
        return found


def _comparable(text: str) -> str:
    prefecture = None if text.isdigit() else japan.find_region(text)
    return words.key(prefecture.name if prefecture else text)
