"""The command `demo`."""

import dataclasses
import itertools
import json
from pathlib import Path
from typing import Annotated, cast

import typer

from epigrad.cli.common import finish, progress_bar
from epigrad.cli.options import Output


def demo(
    output: Output, seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same numbers.")] = 0
) -> None:
    """Fit a built-in simulated wave, optimise a policy on it, and write the report. Works offline."""
    if output.out is None:
        folders = (Path("epigrad-demo" + (f"-{number}" if number > 1 else "")) for number in itertools.count(1))
        output = dataclasses.replace(
            output, out=next(folder for folder in folders if output.force or not folder.exists())
        )

    from epigrad import inference, models, report
    from epigrad.data import read_counts
    from epigrad.data.shipped import shipped_file
    from epigrad.studies.policies import design_policy

    about = json.loads(shipped_file("demo_simulated_wave.json").read_text(encoding="utf-8"))
    wave = shipped_file("demo_simulated_wave.csv")
    cases = read_counts(wave, population=about["population"], simulated=True)
    policy = {"problem": "lockdown", "set": {"weeks": 52}, "risk": "median", "seed": seed}
    with progress_bar() as progress:
        fitted = cast(inference.Fit, inference.fit(models.Network, cases, seed=seed, progress=progress))
        plan, _ = design_policy(policy, fit=fitted, progress=progress)

    truth = about["truth"]
    known = models.Network(r0=truth["r0"], cv2=truth["cv2"]).closed_forms()
    fitted.summary["truth"] = truth | {
        "damping": (1 + 2 * truth["cv2"]) / truth["reporting"],
        **{name: float(known[name]) for name in ("herd_immunity_threshold", "final_size")},
    }
    data = {"file": str(wave), "population": about["population"], "simulated": True}
    fitted.summary["study"] = {"command": "fit", "data": data, "sampler": {"seed": seed}, "policy": policy}
    table = fitted.tables["parameters"]
    table = table.assign(simulated_truth=table["name"].map(fitted.summary["truth"]))
    verdict = [*report.findings(fitted, output.lang), report.findings(plan, output.lang)[0]]
    finish(fitted, output, "\n".join(verdict), table, beside=[plan])
