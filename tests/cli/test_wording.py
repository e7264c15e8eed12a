"""Errors name keywords in Python and flags on the command line, and `help()` explains every argument."""

import inspect
import re

import pytest

import epigrad as eg
from epigrad.errors import command_line
from epigrad.studies.policies import design_policy

STUDY = {"command": "simulate", "model": {"name": "sir"}}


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
PUBLIC += [eg.simulate, eg.optimize, eg.run, eg.parameter, eg.flow, eg.infection, eg.change]


@pytest.mark.parametrize("function", list(filter(inspect.isfunction, PUBLIC)), ids=lambda function: function.__name__)
def test_help_explains_every_argument(function):
    explained = re.findall(r"^    \*?(\w+): ", inspect.getdoc(function).partition("\nArgs:\n")[2], re.MULTILINE)
    assert explained == list(inspect.signature(function).parameters)
