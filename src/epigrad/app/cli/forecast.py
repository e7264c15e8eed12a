"""The command `forecast`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epigrad.app.cli.common import Parts, finish
from epigrad.app.cli.fitting import Drift, ForecastFlags, Regions, SamplerFlags, Statistics, region_list, run_flags
from epigrad.app.cli.options import Output, VintageFlags
from epigrad.errors import InputError

if TYPE_CHECKING:
    from epigrad.results import Json, Result


def _hub(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="A hub's table", show_default=False)


@dataclass(frozen=True)
class Hub:
    """Which table to write for a forecast hub."""

    tasks: Annotated[str | None, _hub("The hub's tasks.json. Its table goes in --out, or else here.", "FILE")] = None
    task: Annotated[list[str] | None, _hub("A value for one of its columns, as in location=06.", "NAME=VALUE")] = None
    model_id: Annotated[str | None, _hub("The team and the model, for the file's name.", "TEAM-MODEL")] = None

    def table(self) -> "Json":
        chosen = {}
        for text in self.task or ():
            name, _, value = (part.strip() for part in text.partition("="))
            if not value or name in chosen:
                raise InputError(f"--task takes NAME=VALUE once for each name, as in location=06, not {text!r}.")
            chosen[name] = value
        return {"tasks": self.tasks, "task": chosen or None, "model_id": self.model_id}


def forecast(
    source: VintageFlags,
    statistics: Statistics,
    sampler: SamplerFlags,
    output: Output,
    outlook: ForecastFlags,
    hub: Hub,
    regions: Regions = None,
    drift: Drift = None,
    parts: Parts = None,
) -> None:
    """Forecast the cases after the window's last day. FILE may also be the folder of a saved fit."""
    from epigrad.app.studies.folders import check_not_read
    from epigrad.report import findings

    if Path(source.file, "summary.json").is_file():
        usual = (
            VintageFlags(source.file),
            Statistics(model=statistics.model),
            SamplerFlags(seed=sampler.seed),
            ForecastFlags(outlook.horizon),
        )
        if (source, statistics, sampler, outlook, hub, regions, drift) != (*usual, Hub(), None, None):
            raise InputError("A saved fit is run on as it is. Give only --horizon, --seed, --model and --parts.")
        check_not_read(output.out, source.file)
        result = _of_saved_fit(source.file, statistics.model, parts or [], outlook.horizon or 28, sampler.seed)
    elif parts:
        raise InputError("--parts is for a saved fit. To fit a part of your own, name it in a study file.")
    else:
        keys = {"drift": drift, "pool": region_list(regions, source)}
        result = run_flags("forecast", source, statistics, sampler, keys, outlook.table() | hub.table())
    if hub.tasks and output.out is None and result.converged:
        _write_here(result, output.force)
    finish(result, output, "\n".join(findings(result, output.lang)))


def _of_saved_fit(folder: str, model: str | None, parts: list[str], horizon: int, seed: int) -> "Result":
    from epigrad.app.studies.policies import saved_fit
    from epigrad.models.lookup import find_forecaster
    from epigrad.predict.forecast import forecast

    fit = saved_fit(folder, parts)
    return forecast(fit if model is None else fit.with_model(find_forecaster(model)), horizon=horizon, seed=seed)


def _write_here(result: "Result", force: bool) -> None:
    from epigrad.writing import write_whole

    about = result.summary["submission"]
    path, content = Path(about["file"]), result.tables[about["table"]].to_csv(index=False, lineterminator="\n").encode()
    try:
        if path.exists() and not force and path.read_bytes() != content:
            raise InputError(f"{path} is here already. Add --force to replace it, or save in a folder with --out.")
        write_whole(path, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Save in a folder with --out.") from None
