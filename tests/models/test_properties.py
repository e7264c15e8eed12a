"""What must hold across the catalogue, at the edges too."""

import json

import diffrax
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epigrad as eg
from epigrad.analysis.reproduction import derived_reproduction
from epigrad.analysis.wave import derived_wave
from epigrad.app.cli.choosing import MODELS
from epigrad.core.dynamics import Dynamics
from epigrad.core.module import as_arrays
from epigrad.core.roles import Roles
from epigrad.messages import Message
from epigrad.models import CATALOGUE, SIRD, NetworkClasses, Prevention, describe, preset
from epigrad.models.presets import PRESETS


def edged(edges, low, high):
    return st.sampled_from(edges) | st.floats(low, high)


RANGES = {
    "r0": edged([0, 0.5, 1], 0.1, 8),
    "r_start": edged([0, 0.5, 1], 0.1, 8),
    "cv2": edged([0, 1000], 0.01, 10),
    "delta": edged([0, 1], 0.01, 1),
    "psi": edged([0], 0.001, 0.1),
    "assortativity": edged([0, 1], 0.01, 1),
    "coverage": edged([0, 1], 0.01, 1),
    "p": edged([0, 1], 0.01, 1),
    "alpha": edged([0, 1], 0.01, 1),
    "i0": st.sampled_from([1e-9, 1e-6, 0.2]),
}


@pytest.mark.parametrize("name", [name for name, kind in CATALOGUE.items() if kind.has_population])
@settings(max_examples=15)
@given(data=st.data())
def test_people_are_conserved_and_never_negative(name, data):
    kind = CATALOGUE[name]
    model = kind(**data.draw(st.fixed_dictionaries({key: RANGES[key] for key in RANGES if key in kind.declarations()})))
    run = eg.simulate(model).totals()
    people = run[list(Roles.of(Dynamics.of(model)).people)]
    np.testing.assert_allclose(people.sum(axis=1), people.iloc[0].sum(), rtol=1e-9)
    assert people.min(axis=None) > -1e-15
    assert np.isfinite(run).all(axis=None)


VARIANTS = {
    **{name: kind() for name, kind in CATALOGUE.items() if not kind.discrete},
    "assortative": NetworkClasses(activity=[3, 6, 12], assortativity=0.4, exclude_infector=True),
    "contacts": NetworkClasses(contacts=[[5, 1, 0], [0.5, 2, 1], [0, 2, 9]]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_next_generation_matrix_gives_each_closed_form_of_r_t(name):
    @jax.jit
    def both(model):
        inputs = {"x": 0.1, "transmission": 1.2} | ({"z": np.array([0, 0.1, 0.4])} if "z" in model.inputs else {})
        dynamics = Dynamics.of(model, inputs)
        start = dynamics.start()
        state = {key: 0.8 * value + 0.01 * start["S"] for key, value in start.items()}
        if "M" in state:
            state["M"] *= 6
        model, y, u = dynamics.at(0.0, state)
        return model.series(0.0, y, u)["r_t"], derived_reproduction(dynamics, 0.0, state)

    closed, derived = both(as_arrays(VARIANTS[name]))
    assert float(derived) == pytest.approx(float(closed), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        eg.models.NetworkSEIR(cv2=1000, i0=1e-9),
        eg.models.NetworkDegree(cv2=0.5),
        NetworkClasses(activity=[3, 6, 12], assortativity=0.4, exclude_infector=True, ifr=[0.02, 0.01, 0.001]),
        eg.models.SecondWave(coverage=0.3, delta=0.4),
        eg.models.DiscreteSIR(alpha=0.6),
        eg.models.SIRVaccine(p=0.3),
        Prevention(ifr_slope=0.1, ifr_quadratic=0.1, removed0=0.01),
        Prevention(cost_quadratic=0.01, ifr_form="jones", vsl=200, removed0=0.01),
    ],
    ids=lambda model: type(model).__name__,
)
def test_gradients_agree_with_finite_differences(model):
    def analysed(model):
        return eg.analyze(model, grad=True, course=False)

    found = analysed(model)
    for key in next(iter(found.gradients.values())):
        if not np.all(value := getattr(model, key)):
            continue
        direction = 1e-4 * value * (1 if np.ndim(value) == 0 else np.array([1, -1, 1]))
        up, down = (analysed(model.replace(**{key: value + sign * direction})).values for sign in (1, -1))
        for name, level in found.values.items():
            if level is not None:
                slope = np.sum(np.array(found.gradients[name][key]) * direction)
                assert slope == pytest.approx((up[name] - down[name]) / 2, rel=1e-3, abs=2e-9 * level), (name, key)


wave_from_flows = jax.jit(
    lambda model: (
        derived_wave(Dynamics.of(model), eg.Solver(adjoint=diffrax.ForwardMode()))[0] | {"closed": model.closed_forms()}
    )
)


@pytest.mark.parametrize(
    "model",
    [
        eg.models.NetworkSEIR(),
        eg.models.NetworkSEIR(r0=9, cv2=1000),
        eg.models.NetworkSEIR(r0=0.9, cv2=0, i0=0.1),
        Prevention(),
        Prevention(ifr_slope=0.3, i0=1e-9),
        Prevention(r0=1.2),
        Prevention(i0=0.1),
        Prevention(r0=0.8),
    ],
)
def test_the_flows_give_each_closed_form_of_the_wave(model):
    found = jax.tree.map(float, wave_from_flows(as_arrays(model)))
    shared = found.keys() & found["closed"].keys()
    assert shared
    assert {key: found[key] for key in shared} == pytest.approx({key: found["closed"][key] for key in shared}, rel=1e-6)


@pytest.mark.parametrize("model", [Prevention(), Prevention(ifr_slope=0.3), Prevention(i0=0.1)])
def test_the_plateau_is_level_from_its_start_to_its_end(model):
    level, start, end = (eg.analysis.quantity(model, f"plateau_{name}") for name in ("level", "start", "end"))
    run = eg.simulate(model)
    held = (run.t > start) & (run.t < end)
    np.testing.assert_allclose(run["I"][held], level, rtol=1e-7)
    np.testing.assert_allclose(run["care"][held], 1 - 1 / (2.5 * run["S"][held]))
    assert held.sum() > 10
    assert not run["care"][run.t > end].any()


def test_the_help_lists_the_catalogue_and_each_model_describes_itself(cli):
    assert list(MODELS) == list(CATALOGUE)
    for name, kind in CATALOGUE.items():
        assert name in cli("simulate", "--help").stdout
        assert all(f"  {key} = " in describe(kind) for key in kind.declarations())
    assert "per day" in cli("simulate", "network", "--describe").stdout
    assert "per day" in json.loads(cli("analyze", "network", "--describe", "--json").stdout)["description"]


@pytest.mark.parametrize(
    ("model", "code"),
    [
        (eg.models.NetworkVaccine(i0=0.3), "seed_capped"),
        (NetworkClasses(activity=[0.5, 3, 6], exclude_infector=True), "negative_infectiousness"),
        (eg.models.NetworkDegree(cv2=2), "r_start_is_not_r0"),
    ],
)
def test_a_model_warns_of_values_that_mislead(model, code):
    assert code in model.cautions() and code not in type(model)().cautions()


def test_the_catalogues_results_are_explained_in_japanese_too():
    texts = [text for kind in CATALOGUE.values() for text in (*kind.glossary.values(), *kind.absences.values())]
    assert {type(text) for text in texts} == {Message}


def test_presets():
    assert all(SIRD(**preset(name, SIRD)).fatal_share(0.1) > 0 for name in PRESETS)
    alvarez = Prevention(**preset("alvarez"))
    assert (alvarez.vsl, alvarez.start()["R"], float(alvarez.fatal_share(0.2))) == pytest.approx((20, 0.01, 0.02))
    assert float(SIRD(**preset("eichenbaum-fatality")).fatal_share(0.1)) == pytest.approx(0.014)
    assert float(SIRD(**preset("jones-fatality")).fatal_share(0.0)) == pytest.approx(0.0009 / 0.3509)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("network-classes --set shares=0.5,0.5", "activity needs 2 numbers, not 3"),
        ("network-classes --set shares=0.3,0.3,0.3", "sum to 1"),
        ("network-classes --set z=0,0,3", "at most what each class can give up"),
        ("network-classes --set contacts=1,2;3,4", "needs 3×3 numbers"),
        ("network-vaccine --set classes=501", "at most 500"),
        ("network-vaccine --set psi=0.1,0.2", "each of the 24 classes"),
        ("network --set r0=1,2", "one number"),
        ("network --set x=0.1,0.2", "one number"),
        ("network --set x=0@0,0.5", "VALUE@TIME"),
        ("sisv --set i0=0.8", "at most 1"),
        ("sisv --preset chari", "does not take"),
        ("sird --set ifr_form=jonas", "Did you mean 'jones'"),
        ("sir --reporting 0.5", "--cases"),
    ],
)
def test_settings_that_do_not_go_together(cli, arguments, message):
    run = cli("simulate", *arguments.split())
    assert run.code == 2
    assert message in run.stderr
