"""Options that several commands share. A parameter annotated with a bundle stands for all of the bundle's fields."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from epigrad.app.cli.progress import progress_bar
from epigrad.app.cli.readings import telling_readings

if TYPE_CHECKING:
    from epigrad import results
    from epigrad.data import Counts

Lang = Annotated[
    Literal["en", "ja"],
    typer.Option(help="The language of the page and of the results that are printed.", rich_help_panel="Output"),
]


def _option(panel: str, text: str, *names: str, metavar: str | None = None) -> object:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


_which = functools.partial(_option, "Which counts")
_how = functools.partial(_option, "How to read the file, where it is not clear")
_output = functools.partial(_option, "Output")


@dataclass(frozen=True)
class DataFlags:
    """FILE, and the options that say which counts to take from it."""

    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A table of counts, - for standard input, or mhlw for the ministry's.")
    ]
    region: Annotated[str | None, _which("Tokyo, 東京都, 13, Japan, or a name in the file.", metavar="NAME")] = None
    column: Annotated[str | None, _which("The column of counts, where several could be.", metavar="NAME")] = None
    first: Annotated[str | None, _which("The first day, such as 2022-06-20.", "--from", metavar="DATE")] = None
    last: Annotated[str | None, _which("The last day, included.", "--to", metavar="DATE")] = None
    wave: Annotated[int | None, _which("One of Japan's waves, 1 to 8.", metavar="N")] = None
    population: Annotated[float | None, _which("People in the region. Japan's are built in.", metavar="N")] = None

    sheet: Annotated[str | None, _which("A workbook's sheet, by name or number.", metavar="NAME")] = None
    disease: Annotated[str | None, _which("Which disease, such as COVID-19 or measles.", metavar="NAME")] = None
    where: Annotated[list[str] | None, _which("Only these rows; the value * adds all up.", metavar="COLUMN=VALUE")] = (
        None
    )
    skip: Annotated[list[str] | None, _which("Take a day, such as a backlog's, as missing.", metavar="DATE")] = None
    refresh: Annotated[bool, _which("Download mhlw again.", "--refresh")] = False
    counts: Annotated[str | None, _how("daily, weekly, sparse, cumulative, stock, rows.", metavar="KIND")] = None
    dates: Annotated[
        str | None,
        _how("dmy, mdy or ymd; for weeks, iso or mmwr; for time stamps, a zone such as Asia/Tokyo.", metavar="HOW"),
    ] = None
    dated: Annotated[str | None, _how("Whether a week is dated by its first or last day.", metavar="first|last")] = None
    date_column: Annotated[str | None, _how("The column of dates or day numbers.", metavar="NAME")] = None
    year: Annotated[int | None, _how("The year of the earliest date, if dates have none.", metavar="N")] = None
    first_day: Annotated[str | None, _how("The date of the first day, if days are numbered.", metavar="DATE")] = None
    encoding: Annotated[str | None, _how("Such as utf-8, cp932 or cp1252.", metavar="NAME")] = None
    decimal: Annotated[str | None, _how("The decimal mark, . or ,", metavar="MARK")] = None

    def read(self) -> "Counts":
        """The counts in the window. `--from` and `--to` move the ends of a `--wave`."""
        from epigrad.data import read_counts
        from epigrad.data.window import asking_for

        options = {name: value for name, value in asdict(self).items() if name not in ("file", "first", "last", "wave")}
        with progress_bar() as progress, asking_for(self.first, self.last, self.wave):
            counts = read_counts(self.file, progress=progress, **options)
        if self.wave is None:
            return counts.between(self.first, self.last)
        return counts.wave(self.wave, self.first, self.last)

    def study(self) -> "results.Json":
        """The `data` table of a study file that reads the same counts from any folder."""
        flags = {"first": "from", "last": "to"}
        given = {flags.get(name, name): value for name, value in asdict(self).items() if value not in (None, [])}
        if not self.refresh:
            del given["refresh"]
        return given | {"file": self.file if self.file in ("mhlw", "-") else str(Path(self.file).resolve())}


@dataclass(frozen=True)
class VintageFlags(DataFlags):
    """Those, for a FILE that may also give the date of each report."""

    layout: Annotated[
        str | None,
        _how("With two dates, the rows: triangle (additions), snapshots, or list (of cases).", metavar="KIND"),
    ] = None
    undated: Annotated[str | None, _how("What to do with cases that lack one date.", metavar="spread|drop")] = None


Json = Annotated[bool, _output("Print one JSON object, and nothing else.", "--json")]


@dataclass(frozen=True)
class Output:
    """Where results go. An unusable `--out` is refused here, before any work begins."""

    json: Json = False
    out: Annotated[Path | None, _output("Save the results and their report in this folder.", metavar="DIR")] = None
    force: Annotated[bool, _output("Replace an earlier result in DIR.", "--force")] = False
    lang: Lang = "en"

    def __post_init__(self) -> None:
        if self.out is not None:
            from epigrad.app.studies.folders import check_destination

            check_destination(self.out, self.force)


def with_bundles_spread(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: each parameter that is a dataclass gives way to that class's fields."""
    bundles = {}
    flat: list[inspect.Parameter] = []
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            fields = inspect.signature(parameter.annotation).parameters
            bundles[parameter.name] = (parameter.annotation, fields)
            flat.extend(fields.values())
        else:
            flat.append(parameter)

    def run(**arguments: object) -> None:
        lang = arguments.get("lang", "en")
        built = {name: kind(**{key: arguments.pop(key) for key in fields}) for name, (kind, fields) in bundles.items()}
        with telling_readings(str(lang)):
            command(**arguments, **built)

    run.__doc__ = command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    vars(run)["__signature__"] = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flat])
    return run
