"""A study's model, with the stages and the strata of its tables."""

import json
from dataclasses import MISSING, fields
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from epigrad.core.model import Model
from epigrad.core.module import build
from epigrad.core.priors import parse_prior
from epigrad.core.transformations.stages import stages
from epigrad.core.transformations.stratify import Hierarchical, Move, stratify
from epigrad.errors import InputError
from epigrad.models.lookup import class_with_defaults, find_forecaster
from epigrad.results import Json


def model_of(name: str, structure: Json) -> Any:
    """The class that `name` stands for, transformed as `ModelTable.structure` says."""
    kind = find_forecaster(name)
    return _transformed(kind, json.dumps(structure)) if structure else kind


@cache
def _transformed(kind: type[Model], text: str) -> type[Model]:
    structure, declared = json.loads(text), kind.declarations()
    required = {each.name: declared[each.name].prior for each in fields(kind) if each.default is MISSING}
    given = {name: prior for name, prior in required.items() if prior} | structure["values"]
    words = {each.name for each in fields(kind) if each.type in (str, "str")}
    model = build(kind, {k: each if k in words else parse_prior(k, each) for k, each in given.items() if k in declared})
    if structure["stages"]:
        model = stages(model, **structure["stages"])
    for axis, table in structure["strata"].items():
        contacts = table.get("contacts")
        if "groups" in table:
            contacts = pd.DataFrame(np.array(contacts), table["groups"], table["groups"])
        if not (shares := table.get("shares")):
            raise InputError(f"model.strata.{axis} needs shares, or else files of contacts and of sizes.")
        by = {name: _scattered(each, shares) for name, each in table.get("by", {}).items()}
        moves = {name: Move(**each) for name, each in table.get("moves", {}).items()}
        model = stratify(model, axis, shares=shares, contacts=contacts, by=by, moves=moves, born=table.get("born"))
    return class_with_defaults(model, type(model).__name__, "builtins")


def _scattered(given: Any, labels: Json) -> Any:
    is_hierarchical = isinstance(given, dict) and set(given) == {"spread"} and "spread" not in labels
    return Hierarchical(given["spread"]) if is_hierarchical else given
