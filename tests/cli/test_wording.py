"""Errors name keywords in Python and flags on the command line, and `help()` explains every argument."""

import inspect
import re
from dataclasses import fields

import pandas as pd
import pytest

import epigrad as eg
from epigrad.app.studies.policies import design_policy
from epigrad.errors import command_line
from epigrad.generative.keywords import Keywords
from epigrad.infer.settings import Sampling

STUDY = {"command": "simulate", "model": {"name": "sir"}}
COUNTS = pd.Series([3, 1, 4] * 10, pd.date_range("2030-01-07", periods=30))


@pytest.mark.parametrize(
    ("call", "keyword", "flag"),
    [
        (lambda: eg.analyze(eg.models.SIR(), solve="r0"), "target=", "--target"),
        (lambda: eg.analyze(eg.models.SIR(), outcomes=["r0"]), "outcomes=", "--outcome "),
        (lambda: eg.simulate(eg.models.SIR(), 0), "days must", "--days must"),
        (lambda: eg.optimize(eg.problems.Lockdown(), risk="cvar"), "risk='cvar'", "--risk cvar"),
        (lambda: eg.optimize(eg.problems.Lockdown(), max_iterations=0), "max_iterations", "--max-iterations"),
        (lambda: design_policy({"problem": "lockdown", "at": "2022-07-01"}), "policy.at", "--at"),
        (lambda: eg.run(STUDY, regions=["Tokyo"]), "regions=", "--region "),
        (lambda: eg.fit(eg.models.SIR, COUNTS), "population=N", "--population N"),
        (lambda: eg.fit(eg.models.SIR, COUNTS, full=False, drift_days=7), "drift=True", "--drift too"),
        (lambda: eg.fit(eg.models.SIR, COUNTS[:9], population=1e4), ".between(", "--from and --to"),
        (lambda: eg.fit(eg.models.SIR, COUNTS, target_accept=2), "target_accept=", "--target-accept"),
        (lambda: eg.fit(eg.models.SIR, COUNTS, population=1e6), "generation_time=2.6", "--generation-time 2.6"),
        (lambda: eg.run(STUDY, "."), "out=", "--out"),
    ],
)
def test_an_error_is_worded_for_its_caller(call, keyword, flag):
    with pytest.raises(eg.InputError, match=re.escape(keyword)) as error:
        call()
    assert "--" not in str(error.value)
    with command_line(), pytest.raises(eg.InputError, match=re.escape(flag)):
        call()


def test_a_warning_is_worded_for_its_caller():
    model = eg.models.Prevention()
    assert "vsl_in='days'" in model.cautions()["mixed_units"]
    with command_line():
        assert "--set vsl_in=days" in model.cautions()["mixed_units"]


PUBLIC = [getattr(package, name) for package in (eg.analysis, eg.models, eg.report) for name in package.__all__]
PUBLIC += [eg.simulate, eg.optimize, eg.run, eg.parameter, eg.flow, eg.infection, eg.change, eg.save, eg.load]


@pytest.mark.parametrize("function", list(filter(inspect.isfunction, PUBLIC)), ids=lambda function: function.__name__)
def test_help_explains_every_argument(function):
    explained = re.findall(r"^    \*?(\w+): ", inspect.getdoc(function).partition("\nArgs:\n")[2], re.MULTILINE)
    assert explained == list(inspect.signature(function).parameters)


@pytest.mark.parametrize("verb", [eg.fit, eg.joint, eg.compare, eg.forecast, eg.backtest], ids=lambda v: v.__name__)
def test_a_verb_that_fits_names_and_explains_every_keyword(verb):
    parameters = inspect.signature(verb).parameters
    assert all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values())
    assert set(re.findall(r"^    (\w+): ", inspect.getdoc(verb), re.MULTILINE)) == set(parameters)
    shared = [field.name for kind in (Keywords, Sampling)[: 1 if verb is eg.joint else 2] for field in fields(kind)]
    # The other verbs fit without chance.
    assert set(shared) - ({"stochastic"} if verb not in (eg.fit, eg.joint) else set()) <= set(parameters)
