"""From the `policy` table of a study, or the same words on a command line, to a plan."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epigrad.app.studies.fields import policy_beside
from epigrad.app.studies.store import load
from epigrad.control import Plan, Problem, optimize
from epigrad.control.rules import read_rule
from epigrad.core.draws import Draws
from epigrad.core.model import Model
from epigrad.core.module import build, values_of
from epigrad.data.contacts import contact_settings
from epigrad.data.counts import DAY
from epigrad.data.panel import read_panel
from epigrad.data.sources import naming
from epigrad.errors import InputError, spelled, unknown_name
from epigrad.models import CATALOGUE as MODELS
from epigrad.models.lookup import find_class, find_model, name_of, run_file
from epigrad.problems import CATALOGUE, price_from_panel
from epigrad.progress import Progress
from epigrad.results import to_json

if TYPE_CHECKING:
    from epigrad.posterior.result import Fit

_PASSED_ON = (
    "equilibrium",
    "by",
    "risk",
    "chance",
    "compare",
    "guess",
    "vary",
    "learn",
    "starts",
    "max_iterations",
    "seed",
)
_OF_A_POSTERIOR = ("at", "chance", "draws")


def design_policy(
    policy: Mapping[str, Any],
    model: str | type[Model] | None = None,
    fit: "Fit | None" = None,
    progress: Progress | None = None,
    contacts: tuple[str | None, str | None] = (None, None),
    parts: Sequence[str] = (),
) -> tuple[Plan, "Fit | None"]:
    """The plan that `policy` describes, and the fit that it rests on: `fit`, or the one in `policy["posterior"]`.

    `model` names a model in place of the problem's own. A user's model must be named even if the fit records its
    file, since a saved result must never choose what code runs. `contacts` are the files of a matrix and of its sizes.
    """
    kind = find_class(policy["problem"], CATALOGUE, Problem)
    matrix = contact_settings(*contacts)
    model = model or ("network-classes" if matrix else None)
    model_kind = find_model(model) if isinstance(model, str) else model
    settings = matrix | priced(policy) | dict(policy.get("set") or {})
    form = read_rule(policy.get("policy", "schedule"))
    # A rule's numbers may be set like any others.
    of_the_rule = {
        name: settings.pop(name) for name in form.declarations() if name in settings.keys() - kind.declarations()
    }
    if "model" in settings:
        raise InputError(f"The model is not a parameter. Name it with {spelled('model.name', '--model')}.")
    if fit is None and policy.get("posterior") is not None:
        fit = saved_fit(policy["posterior"], parts)
    if fit is None:
        for name in _OF_A_POSTERIOR:
            has_priors = any(isinstance(value, str) and "(" in value for value in settings.values())
            if policy.get(name) is not None and not (name == "chance" and has_priors):
                raise InputError(f"{_key(name)} applies to a posterior. Give {_key('posterior')} too, or leave it out.")
        source: Model | Draws = _given_model(kind, model_kind, settings)
        settings = {name: value for name, value in settings.items() if name in kind.declarations()}
    else:
        usual = 40 if fit.summary["kind"] == "together" else 200
        # Draws with no date would be solved for the window's first day, and then again for the policy's.
        at = policy.get("at") or fit.joint(model_kind).window[-1] + DAY
        source = fit.draws(policy.get("draws", usual), at=at, seed=policy.get("seed", 0), model=model_kind)
    passed = {name: policy[name] for name in _PASSED_ON if name in policy}
    plan = optimize(problem_on(source, kind, settings), policy=form.replace(**of_the_rule), progress=progress, **passed)

    recorded = {**policy, "problem": kind.name()}
    if policy.get("posterior") is not None:
        recorded["posterior"] = _anywhere(policy["posterior"])
    recorded |= {name: policy_beside(policy[name], _anywhere) for name in ("policy", "guess") if name in policy}
    if "compare" in policy:
        recorded["compare"] = [policy_beside(each, _anywhere) for each in policy["compare"]]
    files = {name: _anywhere(file) for name, file in zip(("contacts", "sizes"), contacts, strict=True) if file}
    named: dict[str, Any] = {} if model_kind is None else {"model": {"name": name_of(model_kind), **files}}
    if parts:
        named = {"model": named.get("model", {}) | {"parts": list(map(_anywhere, parts))}}
    study = to_json({"command": "optimize", **named, "policy": recorded})
    return Plan(plan.summary | {"study": study}, plan.tables, rule=plan.rule), fit


def priced(policy: Mapping[str, Any]) -> dict[str, object]:
    """The settings that a policy's table `price` gives."""
    if (table := policy.get("price")) is None:
        return {}
    with naming(table["file"]):
        panel = read_panel(table["file"])
        return price_from_panel(panel, **{name: each for name, each in table.items() if name != "file"})


def problem_on(source: Model | Draws, kind: type[Problem], settings: Mapping[str, object]) -> Problem:
    """The problem on a model or on draws, with settings of its own or of the model's."""
    own = {name: value for name, value in settings.items() if name in kind.declarations()}
    return build(kind, {"model": source, **own}).replace(**settings)


def _key(name: str) -> str:
    """A key of the `policy` table, or its flag. Python comes here only through a study."""
    return spelled(f"policy.{name}", f"--{name}")


def saved_fit(folder: str | os.PathLike[str], parts: Sequence[str] = ()) -> Any:
    """Load a fit. `parts` are the files that define its own processes and likelihoods, which only the user can name."""
    for file in parts:
        run_file(file)
    result = load(folder)
    if not hasattr(result, "specification"):
        saved = spelled("save(fit, folder)", "`epigrad fit --out`")
        raise InputError(f"{folder} holds a {result.summary['kind']}, not a fit. Name a folder of {saved}.")
    return result


def _given_model(kind: type[Problem], model_kind: type[Model] | None, settings: Mapping[str, object]) -> Model:
    """The model with its settings. One of the catalogue keeps what the problem chose for its own, such as i0."""
    field = next(field for field in dataclasses.fields(kind) if field.name == "model")
    usual: Any = field.default_factory() if callable(field.default_factory) else field.default
    if model_kind is None and not isinstance(usual, Model):
        named = spelled("model.name", "--model")
        raise InputError(
            f"{kind.__name__} has no model of its own. Name one with {named}, or give {_key('posterior')}."
        )
    wanted: type[Model] = model_kind or type(usual)
    known = wanted.declarations()
    for name in settings:
        if name not in known and name not in kind.declarations():
            raise unknown_name(f"parameter of {kind.name()}", name, {*known, *kind.declarations()} - {"model"})
    chosen = {}
    if isinstance(usual, Model) and (wanted is type(usual) or wanted in MODELS.values()):
        defaults: dict[str, Any] = {field.name: field.default for field in dataclasses.fields(usual)}
        chosen = {name: value for name, value in values_of(usual).items() if not np.array_equal(value, defaults[name])}
    return build(wanted, {name: value for name, value in (chosen | dict(settings)).items() if name in known})


def _anywhere(path: str | os.PathLike[str]) -> str:
    return str(Path(path).expanduser().resolve())
