"""Running a study that is one piece of work."""

from typing import TYPE_CHECKING

from epigrad.app.studies.inputs import Cases, Options, read_cases_of
from epigrad.app.studies.schema import DataTable, PolicyTable, Study
from epigrad.app.studies.study_file import StudySource, read_study
from epigrad.data import Counts
from epigrad.errors import InputError, SolveError, unknown_name
from epigrad.messages import Message
from epigrad.progress import Progress
from epigrad.results import Json, Result, to_json, warning

if TYPE_CHECKING:
    from epigrad.core.model import Model


def run_study(
    source: StudySource, progress: Progress | None = None, *, choose_model: bool = False, **cluster: int | str | None
) -> tuple[Result, list[Result]]:
    """The study's result, and those to be saved beside it. Its files are read before JAX is loaded.

    With `choose_model`, a forecast or a backtest takes the model that suits its options. `cluster` holds a backtest's
    `workers` and `scheduler`, which are no part of a study since no number depends on them.
    """
    study = read_study(source)
    if study.data is not None and study.command in ("forecast", "backtest"):
        from epigrad.app.studies.forecasts import run_forecast

        result, study = run_forecast(study, study.data, progress, choose_model, cluster)
        return _with_study(result, _settled(study, result)), []
    if study.data is not None:
        return _from_counts(study, study.data, progress)
    if study.posterior is not None:
        from epigrad.app.studies.decisions import decide
        from epigrad.app.studies.policies import saved_fit

        saved = saved_fit(study.posterior, study.model.parts)
        return _with_study(decide(study, saved, progress), study), [saved]
    if study.policy is not None:
        from epigrad.app.studies.policies import design_policy

        named, files = study.model.given().get("name"), (study.model.contacts, study.model.sizes)
        made = study.model.find(study.policy.set) if study.model.stages or study.model.strata else None
        plan, fit = design_policy(
            study.policy.given(), made or named, progress=progress, contacts=files, parts=study.model.parts
        )
        plan = plan if made is None else _with_study(plan, study)  # type: ignore[assignment]
        return plan, [] if fit is None else [fit]
    from epigrad.analysis.records import repeat

    made = study.model.find() if study.model.stages or study.model.strata else None
    result = repeat(study.command, made or study.model.name, study.model.set, getattr(study, study.command))
    return result if made is None else _with_study(result, study), []


def _from_counts(study: Study, table: DataTable, progress: Progress | None) -> tuple[Result, list[Result]]:
    cases = read_cases_of(study, table, progress)
    options = Options().of(study, cases)

    import epigrad
    from epigrad.app.studies.parts import built, without_cases

    model = study.model.find()
    if study.policy is not None:
        from epigrad.app.studies.policies import design_policy

        _check_names(study.policy, model)
    given: Cases | None = cases
    keywords = built(options)
    if isinstance(cases, Counts) and table.file is None:
        given, keywords = None, without_cases(cases, keywords)
    decides = study.command in ("scenarios", "replan")
    result = getattr(epigrad, "fit" if decides else study.command)(model, given, progress=progress, **keywords)
    study = _settled(study, result)
    result.summary["study"] = recorded(study)
    if decides:
        from epigrad.app.studies.decisions import decide

        try:
            return _with_study(decide(study, result, progress), study), [result]
        except (InputError, SolveError) as error:
            result.warnings.append(
                warning(
                    "plan_failed", Message("The fit is kept, but nothing was made from it. {error}").format(error=error)
                )
            )
            return result, []
    if study.policy is None:
        return result, []
    try:
        plan, _ = design_policy(study.policy.given(), model, fit=result, progress=progress)
    except (InputError, SolveError) as error:
        result.warnings.append(
            warning(
                "plan_failed", Message("The fit is kept, but no policy was made from it. {error}").format(error=error)
            )
        )
        return result, []
    if not plan.converged:
        result.warnings.append(
            warning("plan_failed", Message("The policy made from this fit did not converge. Do not use it."))
        )
    result.summary["plan"] = {key: value for key, value in plan.summary.items() if key != "study"}
    plan.summary["study"] = recorded(study)
    return result, [plan]


def _settled(study: Study, result: Result) -> Study:
    from epigrad.app.studies.recording import with_defaults

    return read_study(with_defaults({"command": study.command} | study.given(), result.summary))


def _with_study(result: Result, study: Study) -> Result:
    result.summary["study"] = recorded(study)
    return result


def _check_names(policy: PolicyTable, model: "type[Model]") -> None:
    """A mistyped problem, risk or parameter is refused before the fit, and not after it."""
    from epigrad.control import Problem
    from epigrad.control.risk import read_risk
    from epigrad.control.rules import read_rule
    from epigrad.models.lookup import find_class
    from epigrad.problems import CATALOGUE

    read_risk(policy.risk or "mean")
    known = {*find_class(policy.problem, CATALOGUE, Problem).declarations(), *model.declarations()} - {"model"}
    known |= set(read_rule(policy.policy or "schedule").declarations())
    for name in (*policy.set, *policy.vary):
        if name not in known:
            raise unknown_name(f"parameter of {policy.problem}", name, known)


def recorded(study: Study) -> Json:
    """The study as a summary holds it: with absolute paths, so that it can be repeated from any folder."""
    return to_json({"command": study.command} | {name: table for name, table in study.given().items() if table})
