"""Running a study that is one piece of work."""

from typing import Any

from epigrad.errors import unknown_name
from epigrad.results import Result, to_json
from epigrad.studies.inputs import Options, Progress, in_window, read_series_of
from epigrad.studies.schema import Data, Policy, Study
from epigrad.studies.study_file import StudySource, read_study


def run_study(source: StudySource, progress: Progress | None = None) -> tuple[Result, list[Result]]:
    """The study's result, and those to be saved beside it. Its files are read before JAX is loaded."""
    study = read_study(source)
    if study.data is not None:
        return _from_counts(study, study.data, progress)
    if study.policy is not None:
        from epigrad.studies.policies import design_policy

        plan, fit = design_policy(study.policy.given(), study.model.given().get("name"), progress=progress)
        return plan, [] if fit is None else [fit]
    from epigrad.analysis.records import repeat

    return repeat(study.command, study.model.name, study.model.set, getattr(study, study.command)), []


def _from_counts(study: Study, table: Data, progress: Progress | None) -> tuple[Result, list[Result]]:
    regions = [in_window(counts, table) for counts in read_series_of(table, study.fit.pool, progress)]
    cases = regions if study.fit.pool else regions[0]
    options = Options().of(study, cases) | study.forecast.given()

    from epigrad import inference
    from epigrad.models.lookup import find_model

    model = find_model(study.model.name)
    if study.policy is not None:
        from epigrad.studies.policies import design_policy

        _check_names(study.policy, model)
    result = getattr(inference, study.command)(model, cases, progress=progress, **options)
    result.summary["study"] = recorded(study)
    if study.policy is None:
        return result, []
    plan, _ = design_policy(study.policy.given(), study.model.name, fit=result, progress=progress)
    result.summary["plan"] = {key: value for key, value in plan.summary.items() if key != "study"}
    plan.summary["study"] = recorded(study)
    return result, [plan]


def _check_names(policy: Policy, model: Any) -> None:
    """A mistyped problem or parameter is refused before the fit, and not after it."""
    from epigrad.control import Problem
    from epigrad.models.lookup import find_class
    from epigrad.problems import CATALOGUE

    known = {*find_class(policy.problem, CATALOGUE, Problem).declarations(), *model.declarations()} - {"model"}
    for name in (*policy.set, *policy.vary):
        if name not in known:
            raise unknown_name(f"parameter of {policy.problem}", name, known)


def recorded(study: Study) -> dict[str, Any]:
    """The study as a summary holds it: with absolute paths, so that it can be repeated from any folder."""
    return to_json({"command": study.command} | {name: table for name, table in study.given().items() if table})
