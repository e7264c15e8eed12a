"""`epigrad optimize`."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer
from typer.models import OptionInfo

from epigrad.app.cli.common import Parts, finish
from epigrad.app.cli.options import Output
from epigrad.app.cli.progress import progress_bar
from epigrad.settings import parse_settings


def _option(panel: str, text: str, *names: str, metavar: str | None = None) -> OptionInfo:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


_problem, _uncertain, _beside, _search = (
    functools.partial(_option, panel) for panel in ("The problem", "Under uncertainty", "Beside the optimum", "Search")
)


@dataclass(frozen=True)
class PolicyFlags:
    """The options that a study file's `policy` table holds under the same names."""

    policy: Annotated[
        str | None,
        _problem(
            "The form of the answer: schedule (default), window, levels, trigger, or file.py:Name; with any settings, "
            'as in "trigger signal=cases".',
            metavar="FORM",
        ),
    ] = None
    by: Annotated[str | None, _problem("Give each stratum of this axis its own controls.", metavar="AXIS")] = None
    posterior: Annotated[Path | None, _uncertain("A saved fit, in place of given parameters.", metavar="DIR")] = None
    at: Annotated[
        str | None, _uncertain("The policy's first day; by default the day after the data.", metavar="DATE")
    ] = None
    risk: Annotated[
        str | None, _uncertain("mean (default), median, cvar (the worst tenth) or cvar:0.8.", metavar="RISK")
    ] = None
    chance: Annotated[float | None, _uncertain("The share of draws that keep the limits (0.9).", metavar="P")] = None
    draws: Annotated[
        int | None, _uncertain("How many draws to optimise over (200; 40 for regions together).", metavar="N")
    ] = None
    learn: Annotated[list[str] | None, _uncertain("What it is worth to learn this quantity alone.", metavar="NAME")] = (
        None
    )
    compare: Annotated[
        list[str] | None,
        _beside(
            'Score your own policy: "80% for four weeks", a CSV file, or "trigger on=0.01 off=0.002 level=0.3".',
            metavar="POLICY",
        ),
    ] = None
    equilibrium: Annotated[
        bool | None, _beside("What people choose for themselves, and the subsidy that mends it.", "--equilibrium")
    ] = None
    guess: Annotated[
        str | None, _search("A further policy to start from, as --compare takes it.", metavar="POLICY")
    ] = None
    starts: Annotated[int | None, _search("Starting policies (8, or 4 over draws).", metavar="N")] = None
    max_iterations: Annotated[int | None, _search("The most iterations for each start.", metavar="N")] = None
    seed: Annotated[int | None, _search("For the random starts and the choice of draws.", metavar="N")] = None


def optimize(
    problem: Annotated[
        str,
        typer.Argument(
            metavar="PROBLEM",
            help="lockdown, selective, rollout, measure, planner, growth-population, growth-treatment, "
            "growth-vaccination, or path/to/file.py:Name.",
        ),
    ],
    flags: PolicyFlags,
    output: Output,
    settings: Annotated[
        list[str] | None, _problem("A parameter of the problem or of its model.", "--set", metavar="NAME=VALUE")
    ] = None,
    model: Annotated[
        str | None, _problem("Another model, or path/to/file.py:Name.", "--model", metavar="MODEL")
    ] = None,
    parts: Parts = None,
    contacts: Annotated[str | None, _problem("A contact matrix, for network-classes.", metavar="FILE")] = None,
    sizes: Annotated[str | None, _problem("The sizes of its groups.", metavar="FILE")] = None,
    vary: Annotated[
        list[str] | None,
        _beside("Solve again at each value: vsl=5,15,34,100 trades deaths against income.", metavar="NAME=LIST"),
    ] = None,
) -> None:
    """Find the best policy, with the evidence that it is best."""
    given = {name: value for name, value in vars(flags).items() if value is not None}
    policy = {"problem": problem, "set": parse_settings(settings), **given}
    if vary:
        policy["vary"] = parse_settings(vary)

    from epigrad.app.studies.folders import check_not_read
    from epigrad.app.studies.policies import design_policy
    from epigrad.report import findings

    check_not_read(output.out, policy.get("posterior"))
    with progress_bar() as progress:
        plan, fit = design_policy(policy, model, progress=progress, contacts=(contacts, sizes), parts=parts or ())
    finish(plan, output, " ".join(findings(plan, output.lang)), beside=[] if fit is None else [fit])
