"""Values computed independently (SciPy), as `epigrad analyze --json` must give them."""

from decimal import Decimal

import numpy as np
import pytest

from epigrad.report.figures.language import Say

WAVE = "final_size peak_prevalence peak_time attack_at_peak herd_immunity_threshold"
CLASSES = "herd_immunity_threshold final_size peak_time"
STOCK = "critical_coverage peak_prevalence susceptible_after"
VALUES = [
    ("network cv2=0", WAVE, "0.892645 0.233484 56.9004 0.600000 0.600000"),
    ("network", WAVE, "0.475305 0.106038 55.2078 0.291330 0.263194"),
    ("network cv2=2", WAVE, "0.314947 0.068178 53.7878 0.190138 0.167447"),
    ("network-degree", "final_size attack_at_peak r0", "0.461918 0.283768 2.500000"),
    ("network-degree cv2=2", "final_size attack_at_peak r0", "0.423673 0.271843 3.888889"),
    ("network-degree cv2=2 xi0=15", "final_size attack_at_peak", "0.306873 0.185789"),
    ("network-classes", CLASSES, "0.463310 0.754241 56.5127"),
    ("network-classes assortativity=0.5", CLASSES, "0.365231 0.661958 57.3621"),
    ("network-vaccine", "final_size peak_prevalence peak_time", "0.352669 0.066318 62.0213"),
    ("sird r0=1.5", "final_size", "0.58281"),
    ("sird r0=1.7", "final_size", "0.69119"),
    ("sird r0=2", "final_size", "0.79681"),
    ("sird r0=2.4", "final_size", "0.87860"),
    ("second-wave r0=1.2", STOCK, "0.156631 0.012808 0.695638"),
    ("second-wave", STOCK, "0.325304 0.059104 0.423884"),
    ("second-wave r0=1.8", STOCK, "0.437754 0.112647 0.272535"),
    ("second-wave r0=1.8 coverage=0.2", STOCK, "0.437754 0.038996 0.372544"),
    ("sisv", "r0 r_vaccinated critical_rate critical_coverage", "7.308970 0.796026 0.234444 0.959091"),
    ("sisv", "fold_beta fold_r fold_prevalence", "12.319611 0.445761 0.333193"),
    ("prevention", "plateau_level plateau_start plateau_end", "0.083045 46.3926 79.1704"),
    ("prevention", "plateau_x final_size", "0.531436 0.805625"),
    ("prevention vsl_in=days", "plateau_level", "0.00022752"),
]
GRADIENTS = [
    ("network", "final_size", {"r0": 0.156144, "cv2": -0.238856}),
    ("network", "peak_prevalence", {"r0": 0.077737, "cv2": -0.058688}),
    ("network", "peak_time", {"r0": -31.9629, "cv2": -1.64973}),
    ("network-vaccine", "final_size", {"r0": 0.240061, "cv2": -0.184684, "delta": 0.289458, "psi": -24.5087}),
    ("sisv", "fold_r", {"delta": 1.99605}),
]


@pytest.fixture
def analyze(cli):
    def run(case, *flags):
        name, *settings = case.split()
        # Where the derivatives are needed anyway, the same compiled function gives the values.
        grad = ["--grad"] if name in ("network", "network-vaccine", "sird") else []
        done = cli("analyze", name, *(f"--set={each}" for each in settings), *grad, *flags, "--json")
        assert done.code == 0, done.stderr
        return done.json

    return run


@pytest.mark.parametrize(("case", "names", "expected"), VALUES, ids=[row[0] for row in VALUES])
def test_values_to_the_digits_shown(analyze, case, names, expected):
    values = analyze(case)["values"]
    for name, text in zip(names.split(), expected.split(), strict=True):
        half_a_digit = 0.5 * 10.0 ** Decimal(text).as_tuple().exponent
        assert values[name] == pytest.approx(float(text), rel=1e-5, abs=half_a_digit), name


@pytest.mark.slow
@pytest.mark.xdist_group("reference_gradients")
@pytest.mark.parametrize(("case", "name", "expected"), GRADIENTS)
def test_gradients(analyze, case, name, expected):
    found = analyze(case, "--grad")["gradients"][name]
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("r0", "doses"), [(1.2, 2_176_873), (1.5, 4_521_126), (1.8, 6_083_961)])
def test_the_papers_doses(analyze, r0, doses):
    assert analyze(f"second-wave r0={r0}")["values"]["doses"] == pytest.approx(doses, rel=1e-4)


def test_the_susceptible_from_tokyos_cases(analyze, shared_data):
    file = shared_data / "mhlw" / "newly_confirmed_cases_daily.csv"
    found = analyze("second-wave", "--cases", file, "--region", "Tokyo", "--to", "2021-06-14", "--reporting", 0.5)
    assert found["model"]["parameters"]["susceptible"] == pytest.approx(1 - 2 * (1 - 0.9881), abs=2e-4)


def test_deaths_follow_the_final_size_and_elasticities_the_derivatives(analyze):
    found = analyze("sird ifr=0.01")
    never = 1 - found["values"]["final_size"]
    slope = -0.01 * never * np.log(never) / (2.5 * (1 - 2.5 * never))
    assert found["gradients"]["deaths"]["r0"] == pytest.approx(slope, rel=1e-4)
    assert found["elasticities"]["deaths"]["ifr"] == pytest.approx(1)


@pytest.mark.parametrize("settings", ["cv2=0", "cv2=1", "cv2=1000 i0=1e-9", "r0=6", "r0=1 cv2=0.01"])
@pytest.mark.parametrize("vaccine", ["psi=0", "delta=1"])
def test_a_vaccine_that_does_nothing_leaves_network(analyze, settings, vaccine):
    plain, classes = analyze(f"network {settings}"), analyze(f"network-vaccine {settings} {vaccine}")
    assert classes["values"] == pytest.approx(plain["values"], rel=1e-5)
    for name in ("final_size", "peak_prevalence", "peak_time"):
        assert classes["gradients"][name]["cv2"] == pytest.approx(plain["gradients"][name]["cv2"], rel=1e-4, abs=1e-9)
    assert not classes["warnings"]


def test_too_few_classes_are_pointed_out(analyze):
    assert [entry["code"] for entry in analyze("network-vaccine r0=18")["warnings"]] == ["coarse_quadrature"]


@pytest.mark.parametrize(
    ("case", "name", "reason"),
    [
        ("sisv delta=0.2", "critical_coverage", "at least 1"),
        ("sisv delta=1", "critical_rate", "at least 1"),
        ("sisv delta=0", "fold_r", "no fold"),
        ("sisv psi=0", "fold_beta", "no fold"),
        ("sisv", "final_size", "renew"),
        ("second-wave delta=0.9", "doses", "leaks"),
        ("prevention r0=1.2", "plateau_start", "too small"),
    ],
)
def test_what_does_not_exist_is_null_with_the_reason(analyze, case, name, reason):
    found = analyze(case)
    assert found["values"][name] is None
    assert reason in found["reasons"][name] and Say("ja").saved(found, "reasons")[name].endswith("。")
    assert list(Say("ja").saved(found, "meanings")) == list(found["values"])


def test_the_spreadsheet(cli):
    def run(*settings):
        return cli("simulate", "discrete-sir", "--days", 100, *(f"--set={each}" for each in settings), "--json")

    states = np.array([run().json["states"][name] for name in "SIR"]).T
    np.testing.assert_allclose(states[[1, 7]], [[99, 1.9, 0.1], [38.01056, 54.60156, 8.38788]], rtol=1e-6)
    paper, slowed = (np.array(run("alpha=0.8", f"rescale_only={flag}").json["series"]["r_t"]) for flag in (1, 0))
    assert (np.argmax(paper < 1), round(paper[7], 4)) == (7, 0.7602)
    assert np.argmax(slowed < 1) > 30
    assert run("beta=0.05").code == 2
    assert "below 0" in run("beta=0.05").stderr
