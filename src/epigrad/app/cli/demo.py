"""The command `demo`."""

import dataclasses
import itertools
import json
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from epigrad.app.cli.common import finish
from epigrad.app.cli.options import Output
from epigrad.app.cli.progress import progress_bar
from epigrad.messages import Message
from epigrad.report.figures.language import Say

# Late enough for the slower wave of the scenario to have ended too.
_LAST_DAY = "2030-12-31"
# The wave has no deaths to fit, so its fatality is given.
_RULE = {"problem": "lockdown", "set": {"weeks": 52, "ifr": 0.001}, "policy": "trigger signal=cases", "draws": 50}


def demo(
    output: Output, seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same numbers.")] = 0
) -> None:
    """Fit a built-in simulated wave, run a scenario and design a rule on it, and write the report. Works offline."""
    if output.out is None:
        folders = (Path("epigrad-demo" + (f"-{number}" if number > 1 else "")) for number in itertools.count(1))
        output = dataclasses.replace(
            output, out=next(folder for folder in folders if output.force or not folder.exists())
        )

    from epigrad import Fit, fit, models, report
    from epigrad.app.studies.policies import design_policy
    from epigrad.app.studies.recording import with_defaults
    from epigrad.control.decisions import scenarios
    from epigrad.data import read_counts
    from epigrad.data.shipped import shipped_file

    about = json.loads(shipped_file("demo_simulated_wave.json").read_text(encoding="utf-8"))
    wave = shipped_file("demo_simulated_wave.csv")
    cases = read_counts(wave, population=about["population"], simulated=True)
    policy = {**_RULE, "seed": seed}
    with progress_bar() as progress:
        # Behaviour was constant in the simulation, and a fit that knows it is several times quicker.
        fitted = cast(Fit, fit(models.Network, cases, drift=False, seed=seed, progress=progress))
        changed = scenarios(fitted, _scenarios(Say(output.lang)), to=_LAST_DAY, draws=500, seed=seed, progress=progress)
        plan, _ = design_policy(policy, fit=fitted, progress=progress)

    truth = about["truth"]
    known = models.Network(r0=truth["r0"], cv2=truth["cv2"]).closed_forms()
    fitted.summary["truth"] = truth | {
        "damping": (1 + 2 * truth["cv2"]) / truth["reporting"],
        **{name: float(known[name]) for name in ("herd_immunity_threshold", "final_size")},
    }
    data = {"file": str(wave), "population": about["population"], "simulated": True}
    study = {"command": "fit", "data": data, "sampler": {"seed": seed}, "policy": policy}
    fitted.summary["study"] = with_defaults(study, fitted.summary)
    table = fitted.tables["parameters"]
    table = table.assign(simulated_truth=table["name"].map(fitted.summary["truth"]))
    findings = [report.findings(each, output.lang) for each in (fitted, changed, plan)]
    verdict = "\n\n".join("\n".join(sentences) for sentences in (findings[0], findings[1][:2], findings[2][:3]))
    finish(fitted, output, verdict, table, beside=[changed, plan])


def _scenarios(say: Say) -> dict[str, dict[str, Any]]:
    lower = {"scale": {"transmission": {"by": 0.8, "from": "2030-01-28"}}}
    return {say.of(Message("20% less transmission from week 4")): lower}
