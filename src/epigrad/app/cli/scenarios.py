"""`epigrad scenarios`."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from epigrad.app.cli.choosing import option
from epigrad.app.cli.common import Parts, finish
from epigrad.app.cli.options import Output
from epigrad.app.cli.progress import progress_bar
from epigrad.errors import InputError
from epigrad.settings import parse_settings, parse_value

_change, _costs = (functools.partial(option, panel) for panel in ("Scenarios, one for each flag", "Policies and costs"))
_DATED = "NAME=VALUE[@FROM[..TO]]"


@dataclass(frozen=True)
class ScenarioFlags:
    scale: Annotated[list[str] | None, _change("Multiply: transmission=0.8@2022-07-15.", metavar=_DATED)] = None
    shift: Annotated[
        list[str] | None, _change("Move a measure, a covariate or the doses: emergency=-14.", metavar="NAME=DAYS")
    ] = None
    settings: Annotated[list[str] | None, _change("Give a value: cv2=0.", "--set", metavar=_DATED)] = None
    policy: Annotated[
        list[str] | None,
        _costs(
            'A scenario that is a policy: "50% for four weeks", a CSV file, or a rule with its numbers.',
            metavar="POLICY",
        ),
    ] = None

    def tables(self) -> dict[str, dict[str, Any]]:
        """Each flag as a study's table, named by what was typed."""
        found: dict[str, dict[str, Any]] = {}
        for how, key, flags in (
            ("scale", "by", self.scale),
            ("shift", "", self.shift),
            ("set", "value", self.settings),
        ):
            for flag in flags or ():
                name, _, text = (part.strip() for part in flag.partition("="))
                amount, at, dates = text.partition("@")
                if not name or not amount or (at and not key):
                    raise InputError(f"--{how} takes {_DATED if key else 'NAME=DAYS'}, not {flag!r}.")
                ends = {end: day for end, day in zip(("from", "to"), dates.split("..", 1), strict=False) if day}
                found[f"{how} {flag}"] = {
                    how: {name: {key: parse_value(amount), **ends} if ends else parse_value(amount)}
                }
        return found | {policy: {"policy": policy} for policy in self.policy or ()}


def scenarios(
    posterior: Annotated[Path, typer.Argument(metavar="DIR", help="A saved fit, or a study file of scenarios.")],
    changes: ScenarioFlags,
    output: Output,
    to: Annotated[str | None, typer.Option(help="The last day; by default the fit's.", metavar="DATE")] = None,
    model: Annotated[str | None, typer.Option(help="The fit's model, if it is your own.", metavar="FILE:NAME")] = None,
    parts: Parts = None,
    seed: Annotated[int | None, typer.Option(help="For the drift after the window.", metavar="N")] = None,
    problem: Annotated[
        str | None, _costs("The problem whose costs to count; lockdown for a --policy.", metavar="PROBLEM")
    ] = None,
    cost: Annotated[
        list[str] | None, _costs("A parameter of that problem, such as vsl=20.", metavar="NAME=VALUE")
    ] = None,
    at: Annotated[
        str | None, _costs("The policies' first day; by default a plan's, or else the fit's.", metavar="DATE")
    ] = None,
    learn: Annotated[
        list[str] | None, _costs("Give the EVPPI of this parameter only, or of a group as in r0+cv2.", metavar="NAME")
    ] = None,
    draws: Annotated[int | None, typer.Option(help="How many draws to run.", metavar="N")] = None,
) -> None:
    """Run a fit's draws again with something changed, and on past the window."""
    study: dict[str, Any] = {
        "to": to,
        "scenarios": changes.tables(),
        "model": {"name": model, "parts": parts},
        "sampler": {"seed": seed, "draws": draws},
    }
    if problem or cost or at or learn or changes.policy:
        study["policy"] = {"problem": problem or "lockdown", "set": parse_settings(cost), "at": at, "learn": learn}
    if posterior.is_file() and (to or model or parts or seed is not None or study["scenarios"] or "policy" in study):
        raise InputError(f"{posterior} is a study file, which says all that is to be run. Put the changes in it.")

    from epigrad.app.studies.folders import check_not_read
    from epigrad.app.studies.single import run_study
    from epigrad.app.studies.study_file import read_study
    from epigrad.report import findings

    checked = read_study(
        posterior if posterior.is_file() else {"command": "scenarios", "posterior": posterior, **study}
    )
    if checked.command != "scenarios":
        raise InputError(f'{posterior} is not a study with command = "scenarios". Use `epigrad run`.')
    check_not_read(output.out, checked.posterior)
    with progress_bar() as progress:
        result, beside = run_study(checked, progress)
    finish(result, output, "\n".join(findings(result, output.lang)), beside=beside)
