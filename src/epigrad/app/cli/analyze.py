"""`epigrad analyze`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated

from epigrad.app.cli.choosing import LISTED, ModelFlags, option
from epigrad.app.cli.common import finish, print_table, say
from epigrad.app.cli.options import Output
from epigrad.app.cli.progress import progress_bar
from epigrad.errors import InputError
from epigrad.messages import COMMAS, Message, joined
from epigrad.report.figures.glossary import column_in_words
from epigrad.report.figures.language import Say
from epigrad.settings import Setting, parse_settings, parse_value

if TYPE_CHECKING:
    import pandas as pd

    from epigrad.results import Result

_ask = partial(option, "Questions")
_RANGE = "NAME=LOW:HIGH"
_MOST_POINTS = 100_000


@dataclass(frozen=True)
class Questions:
    """What to ask beyond the values."""

    grad: Annotated[bool, _ask("Derivatives and elasticities by every parameter.", "--grad")] = False
    sweep: Annotated[list[str] | None, _ask("One axis of a grid; or NAME=1,2,5.", metavar=f"{_RANGE}:N")] = None
    outcome: Annotated[list[str] | None, _ask("Sweep only this outcome.", metavar="NAME")] = None
    branch: Annotated[str | None, _ask("Follow the equilibria, round folds.", "--continue", metavar=_RANGE)] = None
    bistability: Annotated[list[str] | None, _ask("Twice: where two equilibria are stable.", metavar=_RANGE)] = None
    solve: Annotated[str | None, _ask(f"The parameter that is to meet --target; or {_RANGE}.", metavar="NAME")] = None
    target: Annotated[str | None, _ask("Such as peak_prevalence=0.02.", metavar="OUTCOME=VALUE")] = None

    def options(self) -> dict[str, object]:
        """These options, under the keys that a study file uses."""
        solve, limited, _ = (self.solve or "").partition("=")
        return {
            "grad": self.grad,
            "sweep": {name: _axis(name, value) for name, value in _named("--sweep", self.sweep).items()} or None,
            "outcomes": self.outcome or [],
            "continuation": _ranges("--continue", [self.branch] if self.branch else None),
            "bistability": _ranges("--bistability", self.bistability),
            "solve": solve.strip() or None,
            "between": next(iter((_ranges("--solve", [self.solve or ""]) or {}).values())) if limited else None,
            "target": _named("--target", [self.target]) if self.target else None,
        }


def analyze(chosen: ModelFlags, questions: Questions, output: Output) -> None:
    """R0, the threshold, the final size, the peak and the equilibria of a model, and how they depend on it."""
    options = questions.options() | {"stiff": chosen.stiff, "course": output.out is not None}
    values, words = chosen.values(output), Say(output.lang)

    from epigrad.analysis.records import repeat
    from epigrad.report import findings

    with progress_bar() as progress:
        progress("Compiling and solving", 0, 0)
        result = repeat("analyze", chosen.model, values, options)
    *earlier, last = _tables(result, words)
    for table in [] if output.json else earlier:
        print_table(table, output.lang)
        say("")
    reasons: dict[str, list[str]] = {}
    for name, reason in words.saved(result.summary, "reasons").items():
        reasons.setdefault(reason, []).append(name)
    notes = [
        words.of(Message("No {names}: {reason}").format(names=joined(names, COMMAS), reason=reason))
        for reason, names in reasons.items()
    ]
    finish(result, output, "\n".join([" ".join(findings(result, output.lang)), *notes]), last)


analyze.__doc__ = f"{analyze.__doc__}\n\n{LISTED}"


def _tables(result: "Result", words: Say) -> list["pd.DataFrame"]:
    from epigrad.report.analysis import values_in_words

    tables = result.tables
    shown = [values_in_words(result, words).assign(value=_digits(tables["values"]["value"]))]
    if "sensitivities" in tables:
        rows = tables["sensitivities"].dropna(subset="derivative")
        for column in ("derivative", "elasticity"):
            wide = rows.pivot(index="quantity", columns="parameter", values=column)
            wide = wide.loc[rows["quantity"].unique(), rows["parameter"].unique()]
            wide, which = (wide.T, "by") if wide.shape[1] > 10 else (wide, "of")
            heading = f"{column} {which}" if words.lang == "en" else column_in_words(column, words)
            shown.append(wide.apply(_digits).rename_axis(heading).reset_index())
    return shown + [
        tables[name] for name in ("equilibria", "bifurcations", "bistability", "sweep") if len(tables.get(name, ()))
    ]


def _digits(column: "pd.Series") -> "pd.Series":
    return column.map(lambda value: "-" if value != value else f"{value:.6g}" if abs(value) < 1e6 else f"{value:,.0f}")


def _named(flag: str, texts: list[str] | None) -> dict[str, Setting]:
    for text in texts or ():
        if not all(part.strip() for part in text.partition("=")):
            raise InputError(f"{flag} takes a name, = and its values, not {text!r}. See `epigrad analyze --help`.")
    return parse_settings(texts)


def _ranges(flag: str, texts: list[str] | None) -> dict[str, list[float]] | None:
    return {name: _numbers(text, 2, f"{flag} {name}=LOW:HIGH") for name, text in _named(flag, texts).items()} or None


def _axis(name: str, value: Setting) -> Sequence[Setting]:
    if not isinstance(value, str):
        return value if isinstance(value, list) else [value]
    if ":" not in value:
        return [parse_value(item) for item in value.split(",")]
    low, high, count = _numbers(value, 3, f"--sweep {name}=LOW:HIGH:N")
    if not (2 <= count <= _MOST_POINTS and count.is_integer()):
        raise InputError(f"--sweep {name}=LOW:HIGH:N needs a whole N from 2 to {_MOST_POINTS:,}, not {count:g}.")
    return [float(f"{low + (high - low) * k / (count - 1):.15g}") for k in range(int(count))]


def _numbers(text: Setting, count: int, form: str) -> list[float]:
    parts = str(text).split(":")
    numbers = [number for number in map(parse_value, parts) if isinstance(number, float)]
    if not len(parts) == len(numbers) == count:
        raise InputError(f"Write {form} with numbers, not {text!r}.")
    return numbers
