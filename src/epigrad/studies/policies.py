"""From the `policy` table of a study, or the same words on a command line, to a plan."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epigrad.control import Plan, Problem, optimize
from epigrad.core.draws import Draws
from epigrad.core.model import Model
from epigrad.core.module import build, values_of
from epigrad.data.plain import SUFFIXES
from epigrad.errors import InputError, spelled, unknown_name
from epigrad.models import CATALOGUE as MODELS
from epigrad.models.lookup import find_class, find_model, name_of
from epigrad.problems import CATALOGUE
from epigrad.progress import Progress
from epigrad.results import to_json
from epigrad.studies.store import load

if TYPE_CHECKING:
    from epigrad.inference import Fit

_PASSED_ON = ("risk", "chance", "compare", "vary", "starts", "max_iterations", "seed")
_OF_A_POSTERIOR = ("at", "chance", "draws")


def design_policy(
    policy: Mapping[str, Any], model: str | None = None, fit: "Fit | None" = None, progress: Progress | None = None
) -> tuple[Plan, "Fit | None"]:
    """The plan that `policy` describes, and the fit that it rests on: `fit`, or the one in `policy["posterior"]`.

    `model` names a model in place of the problem's own. A user's model must be named even if the fit records its
    file, since a saved result must never choose what code runs.
    """
    kind = find_class(policy["problem"], CATALOGUE, Problem)
    model_kind = None if model is None else find_model(model)
    settings = dict(policy.get("set") or {})
    if "model" in settings:
        raise InputError(f"The model is not a parameter. Name it with {spelled('model.name', '--model')}.")
    if fit is None and policy.get("posterior") is not None:
        fit = _saved_fit(policy["posterior"])
    if fit is None:
        for name in _OF_A_POSTERIOR:
            if policy.get(name) is not None:
                raise InputError(f"{_key(name)} applies to a posterior. Give {_key('posterior')} too, or leave it out.")
        source: Model | Draws = _given_model(kind, model_kind, settings)
        settings = {name: value for name, value in settings.items() if name in kind.declarations()}
    else:
        source = fit.draws(policy.get("draws", 200), at=policy.get("at"), seed=policy.get("seed", 0), model=model_kind)
    own = {name: value for name, value in settings.items() if name in kind.declarations()}
    problem = build(kind, {"model": source, **own}).replace(**settings)
    plan = optimize(problem, progress=progress, **{name: policy[name] for name in _PASSED_ON if name in policy})

    recorded = {**policy, "problem": kind.name()}
    if policy.get("posterior") is not None:
        recorded["posterior"] = _anywhere(policy["posterior"])
    if "compare" in policy:
        recorded["compare"] = [
            _anywhere(each) if each.lower().endswith(SUFFIXES) else each for each in policy["compare"]
        ]
    named = {} if model_kind is None else {"model": {"name": name_of(model_kind)}}
    study = to_json({"command": "optimize", **named, "policy": recorded})
    return Plan(plan.summary | {"study": study}, plan.tables), fit


def _key(name: str) -> str:
    """A key of the `policy` table, or its flag. Python comes here only through a study."""
    return spelled(f"policy.{name}", f"--{name}")


def _saved_fit(folder: str | os.PathLike[str]) -> Any:
    result = load(folder)
    if result.summary["kind"] in ("pooled", "together"):
        raise InputError(f"{folder} holds a fit of many regions, and a plan starts from one. Fit that region alone.")
    if result.summary["kind"] != "fit":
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
