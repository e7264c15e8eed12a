"""From a study of scenarios or of replanning, and its fit, to the result."""

from datetime import date, timedelta
from typing import Any

from epigrad.app.studies.policies import priced, problem_on
from epigrad.app.studies.schema import Study
from epigrad.control import Problem
from epigrad.control.decisions import replan, scenarios
from epigrad.control.proposals import dates_of
from epigrad.core.model import Model
from epigrad.models.lookup import find_class
from epigrad.posterior.result import Fit
from epigrad.problems import CATALOGUE
from epigrad.progress import Progress
from epigrad.results import Result


def decide(study: Study, fit: Fit, progress: Progress | None) -> Result:
    """Run the study's scenarios or replanning on a fit.

    The study must name a user's model even if the fit records its file, since a saved result must never choose what
    code runs.
    """
    model: Any = study.model.find() if "name" in study.model.model_fields_set else None
    policy = {} if study.policy is None else study.policy.given()
    passed: dict[str, Any] = {"to": study.to} if study.command == "scenarios" else {}
    passed |= {"seed": study.sampler.seed} | {
        key: policy[key] for key in ("draws", "seed", "at", "chance", "learn") if key in policy
    }
    if study.posterior and study.sampler.draws:
        passed["draws"] = study.sampler.draws
    problem = _problem(study, fit, model)
    if study.command == "replan":
        assert problem is not None
        return replan(fit, problem, progress=progress, **study.replan.given(), **passed)
    if problem is not None and study.to is None and "weeks" in problem.declarations().keys() - policy.get("set", {}):
        passed["to"] = _last_day(study, fit, policy.get("at"))
    changes = {name: table.given() for name, table in study.scenarios.items()}
    return scenarios(fit, changes, problem=problem, model=model, progress=progress, **passed)


def _last_day(study: Study, fit: Fit, at: date | None) -> date | None:
    """Where a problem with no `weeks` of the user's ends: with a plan's controls, or else with the window."""
    planned = [dates for table in study.scenarios.values() if (dates := dates_of(table.policy)) is not None]
    if planned:
        return max(dates[-1] for dates in planned).date() + timedelta(days=6)
    last = date.fromisoformat(fit.data["last"])
    return last if (at or last) <= last else None


def _problem(study: Study, fit: Fit, model: type[Model] | None) -> Problem | None:
    if study.policy is None:
        return None
    return problem_on(
        fit.draws(2, model=model),
        find_class(study.policy.problem, CATALOGUE, Problem),
        priced(study.policy.given()) | study.policy.set,
    )
