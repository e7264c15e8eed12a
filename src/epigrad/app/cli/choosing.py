"""MODEL, and the options with which `simulate` and `analyze` set it up."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.models import OptionInfo

from epigrad.app.cli.common import print_json, printable
from epigrad.app.cli.options import Output
from epigrad.errors import InputError
from epigrad.report.figures.language import Say
from epigrad.settings import parse_settings

if TYPE_CHECKING:
    from epigrad.data import Counts

# Written out here so that --help does not wait for JAX. A test holds it against the catalogue.
MODELS = {
    "network": "local herd immunity: the most active are infected first",
    "network-seir": "the same with a latent stage",
    "network-degree": "Iwamoto's own form, in numbers of contacts",
    "network-classes": "any set of groups, or a contact matrix",
    "network-vaccine": "network with a leaky vaccine",
    "network-waning": "immunity wanes, and people's activity changes",
    "sir": "everyone mixes alike",
    "seir": "sir with a latent stage",
    "sird": "sir with deaths, which may rise with the load",
    "discrete-sir": "Moridaira's spreadsheet, in head counts and days",
    "second-wave": "the vaccine stock that prevents a second wave",
    "sir-vaccine": "births, deaths and a vaccine at birth",
    "sisv": "no immunity and a leaky vaccine: a backward bifurcation",
    "prevention": "people protect themselves, and the wave has a plateau",
    "renewal": "R_t from any generation time, with no population",
}
LISTED = "\n".join(f"{name:17}{text}" for name, text in MODELS.items())


def option(panel: str, text: str, *names: str, metavar: str | None = None) -> OptionInfo:
    """An option in one panel of the help."""
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


_model, _cases = partial(option, "The model"), partial(option, "Start after a first wave (second-wave)")
_SET = "A parameter or an input: r0=2, activity=1,2,4, x=0.3, or the path x=0@0,0.5@30,0@90."


@dataclass(frozen=True)
class ModelFlags:
    """A model and its settings."""

    model: Annotated[str, typer.Argument(metavar="MODEL", help="One of the above, or path/to/file.py:Name.")]
    settings: Annotated[list[str] | None, _model(_SET, "--set", metavar="NAME=VALUE")] = None
    preset: Annotated[list[str] | None, _model("A study's values: alvarez, jones-fatality, ...", metavar="NAME")] = None
    contacts: Annotated[str | None, _model("A contact matrix, for network-classes.", metavar="FILE")] = None
    sizes: Annotated[str | None, _model("The sizes of its groups.", metavar="FILE")] = None
    stiff: Annotated[bool, _model("Use an implicit solver, for rates far apart.", "--stiff")] = False
    describe: Annotated[bool, _model("Print its equations, parameters and units, and stop.", "--describe")] = False

    cases: Annotated[str | None, _cases("The cases of that wave, or mhlw.", metavar="FILE")] = None
    region: Annotated[str | None, _cases("Their region.", metavar="NAME")] = None
    column: Annotated[str | None, _cases("Their column, where several could be.", metavar="NAME")] = None
    last: Annotated[str | None, _cases("The last day to count.", "--to", metavar="DATE")] = None
    population: Annotated[float | None, _model("People, for --stochastic or --cases.", metavar="N")] = None
    reporting: Annotated[float | None, _cases("The share of infections reported; 1 if unset.", metavar="SHARE")] = None

    def values(self, output: Output) -> dict[str, Any]:
        """The settings as plain data, with presets and files read; `--set` wins. `--describe` ends here."""
        values: dict[str, Any] = parse_settings(self.settings)
        values, cases = self._contacts() | values, self._cases()

        from epigrad import models
        from epigrad.models.lookup import find_model

        kind = find_model(self.model)
        if self.describe:
            from epigrad.models.description import about, described
            from epigrad.report.descriptions import of_model, of_phrase

            words = Say(output.lang)
            text = described(kind, of_model(self.model, about(kind), words), partial(of_phrase, say=words))
            if output.json:
                print_json({"model": self.model, "description": text})
            else:
                typer.echo(printable(text))
            raise typer.Exit
        for name in reversed(self.preset or ()):
            values = models.preset(name, kind) | values
        if cases is not None:
            if not hasattr(kind, "after"):
                raise InputError(f"{self.model} cannot start from a file of cases. Use second-wave, or `epigrad fit`.")
            given = {name: values[name] for name in ("population", "susceptible") if name in values}
            after = kind.after(cases, 1.0 if self.reporting is None else self.reporting, **given)
            values |= {"population": after.population, "susceptible": after.susceptible}
        return values

    def _contacts(self) -> dict[str, object]:
        if self.contacts is None and self.sizes is None:
            return {}
        from epigrad.data.contacts import contact_settings

        return contact_settings(self.contacts, self.sizes)

    def _cases(self) -> "Counts | None":
        if self.cases is None:
            if any(
                value is not None for value in (self.region, self.column, self.last, self.population, self.reporting)
            ):
                raise InputError("--region, --column, --to, --population and --reporting describe --cases FILE.")
            return None
        from epigrad.data import read_counts

        counts = read_counts(self.cases, region=self.region, column=self.column, population=self.population)
        return counts.between(None, self.last)
