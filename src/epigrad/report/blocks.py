"""What a page is made of. All text in these is escaped when the page is rendered."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from epigrad.report.figures.style import Draw


@dataclass(frozen=True)
class Chart:
    """One panel. `text` says what it shows, also to a reader who cannot see it. Neighbours stand side by side.

    A result's `main` charts are those that `plot()` and a notebook show, and the first of them opens its page.
    """

    draw: Draw
    text: str
    height: float = 3.0
    main: bool = False


@dataclass(frozen=True)
class Table:
    """A data frame without its index. Numbers get three significant digits; a `folded` table opens on a click."""

    frame: pd.DataFrame
    caption: str = ""
    folded: bool = False
    #: For `Result.table`; by default from the title of its section.
    name: str = ""


@dataclass(frozen=True)
class Card:
    """A headline number, with its interval or unit as `detail`. One with a `doubt` is marked as not to be trusted."""

    label: str
    value: str
    detail: str = ""
    doubt: str = ""


@dataclass(frozen=True)
class Fragment:
    """Markup of a kind's own: a file in `templates/`, rendered with `say` and this as `data`.

    A `main` one is a figure, and opens the page.
    """

    template: str
    data: object
    main: bool = False


# A string is a paragraph.
Block = str | Chart | Table | Card | Fragment


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it."""

    title: str
    blocks: Sequence[Block]
