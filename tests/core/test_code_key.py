"""A key changes with all that a user's code can reach, and code that might reach more has none."""

import types

import jax
import pytest

import epigrad as eg
from epigrad._xla.code_key import key_of

MODEL = """
import functools, math, os, time
import equinox as eqx, jax, jax.numpy as jnp, numpy as np
import epigrad as eg
{before}
class Own(eg.models.SIR):
    {inside}
    def flows(self, t, y, u):
        return [eg.infection("S", "I", {rate} * y.S * y.I * self.i0)]
"""


def key(rate="1.0", before="", inside="", **names):
    exec(MODEL.format(rate=rate, before=before, inside=inside), names)
    return key_of(jax.tree.structure(names["Own"]()))


@pytest.mark.parametrize(
    "parts",
    [
        {"rate": "#"},
        {"rate": "jnp.exp(#) * np.log(math.pi)"},
        {"rate": "RATE", "before": "RATE = #"},
        {"rate": "sum(RATE for _ in range(2))", "before": "RATE = #"},
        {"rate": "RATES['a'][0]", "before": "RATES = dict(a=[#])"},
        {"rate": "TABLE[5000]", "before": "TABLE = np.zeros(10_000); TABLE[5000] = #"},
        {"rate": "TABLE[0]", "before": "TABLE = jax.device_put(np.array([#]))"},
        {"rate": "f()", "before": "f = (lambda rate: lambda: rate)(#)"},
        {"rate": "f()", "before": "def f(rate=#): return rate"},
        {"rate": "f()", "before": "def f(*, rate=#): return rate"},
        {"rate": "f(3)", "before": "def f(n): return f(n - 1) if n else g()\ndef g(): return #"},
        {"rate": "f.rate", "before": "def f(): pass\nf.rate = #"},
        {"rate": "f(1)", "before": "f = functools.partial(max, #)"},
        {"rate": "f(1.0)", "before": "f = [jnp.sin, jnp.cos][# - 1]"},
        {"rate": "BASE.r0", "before": "BASE = eg.models.SIR(r0=#)"},
        {
            "rate": "Other().a",
            "before": "class Other(eqx.Module):\n    a: float = eqx.field(default_factory=lambda: #)",
        },
        {"rate": "self.rate", "inside": "rate = #"},
        {"rate": "#", "inside": "glossary = dict(eg.models.SIRD.glossary)"},
        {"rate": "self.rate", "inside": "rate = property(lambda self: #)"},
        {"rate": "self.rate", "inside": "rate: int = #"},
        {"rate": "u.z", "inside": "inputs = dict(x=0.0, z=#)"},
        {"inside": "def start(self): return super().start() | dict(S=#)"},
    ],
    ids=str,
)
def test_a_key_is_the_same_for_the_same_code_and_changes_with_it(parts):
    first, again, changed = (key(**{name: text.replace("#", each) for name, text in parts.items()}) for each in "112")
    assert first.whole == again.whole != changed.whole


def test_a_key_follows_a_helper_through_modules_by_any_name():
    def with_helper(rate):
        package, helper = types.ModuleType("package"), types.ModuleType("helper")
        exec(f"RATE = {rate}\ndef rate(): return RATE", vars(helper))
        package.helper = helper
        return key("self.modules[0].helper.rate()", inside="modules = [package]", package=package).whole

    assert with_helper(1) == with_helper(1) != with_helper(2)


@pytest.mark.parametrize(
    "parts",
    [
        {"rate": "np.loadtxt('rate.txt')"},
        {"rate": "jnp.load('rate.npy')"},
        {"rate": "float(open('rate.txt').read())"},
        {"rate": "float(FILE.read_text())", "before": "import pathlib; FILE = pathlib.Path('rate.txt')"},
        {"rate": "eg.read_counts('rate.csv').values[0]"},
        {"rate": "float(os.environ['RATE'])"},
        {"rate": "time.time()"},
        {"rate": "np.random.rand()"},
        {"rate": "getattr(math, 'pi')"},
        {"rate": "math.__dict__['pi']"},
        {"rate": "f()", "before": "def f():\n    import helper\n    return helper.RATE"},
        {"rate": "f()", "before": "f = functools.cache(lambda: 1.0)"},
        {"rate": "f(1.0)", "before": "f = jax.custom_jvp(lambda x: x)"},
        {"rate": "f(1.0)", "before": "f = np.frompyfunc(lambda x: x, 1, 1)"},
        {"rate": "settings.rate", "before": "class Settings: rate = 1.0\nsettings = Settings()"},
        {"rate": "lazy.rate", "before": "lazy = type(os)('lazy'); lazy.__getattr__ = len"},
        {"rate": "lazy.rate", "before": "class Lazy(type(os)): __getattr__ = len\nlazy = Lazy('lazy')"},
        {"rate": "NOT_DEFINED_YET"},
    ],
    ids=str,
)
def test_code_that_may_depend_on_anything_else_has_no_key(parts):
    assert key(**parts) is None


def test_a_class_that_claims_to_be_ours_goes_by_its_code():
    text = "class SIR(eg.Model):\n    def start(self): return dict(S={})"
    found = set()
    for share in (0.5, 0.9):
        names = {"__name__": eg.models.SIR.__module__, "eg": eg}
        exec(text.format(share), names)
        found.add(key_of(names["SIR"]).whole)
    assert len(found | {key_of(eg.models.SIR).whole}) == 3


def test_the_catalogue_goes_by_name():
    keys = [key_of(kind) for kind in eg.models.CATALOGUE.values()]
    assert len({each.whole for each in keys}) == len(set(eg.models.CATALOGUE.values()))
    assert all(each.foreign is None for each in keys)
