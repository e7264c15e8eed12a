"""Stages and strata as tables of a study, and counts by two columns. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import epigrad as eg

AGES = """
[model]
name = "seir"
set = { r0 = 2, sigma = 0.3333333333333333, gamma = 0.25, i0 = 1e-4 }
stages = { E = 2, I = 3 }

[model.strata.age]
contacts = "contacts.csv"
sizes = "sizes.csv"
"""
CONTACTS, LABELS = [[8, 6, 0.6], [2, 9, 0.9], [0.6, 2.7, 2]], ["0-19", "20-64", "65+"]


def test_a_study_simulates_the_specifications_model_from_files_matched_by_label(cli, tmp_path):
    pd.DataFrame(CONTACTS, LABELS, LABELS).to_csv(tmp_path / "contacts.csv")
    (tmp_path / "sizes.csv").write_text("age,population\n65+,200\n0-19,200\n20-64,600\n")
    (tmp_path / "study.toml").write_text(f'command = "simulate"\n{AGES}')
    for study, out in ((tmp_path / "study.toml", "first"), (tmp_path / "first" / "study.toml", "again")):
        run = cli("run", study, "--out", tmp_path / out)
        assert run.code == 0, run.stderr
        table = eg.load(tmp_path / out).tables["run"]
        prevalence = table.filter(regex=r"^I\d").sum(axis=1)
        assert (prevalence.max(), table["t"][prevalence.idxmax()]) == pytest.approx((0.0945144, 66), rel=1e-5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "needs shares"),
        ("shares = { a = 1, b = 1 }\nby.r1 = [1, 2]", "r0"),
        ('shares = { a = 1, b = 1 }\nmoves.ageing = { to = { a = "c" }, rate = 0.1 }', "label in ageing"),
        ("share = { a = 1 }", "shares"),
    ],
)
def test_a_bad_axis_is_refused(cli, tmp_path, table, message):
    (tmp_path / "study.toml").write_text(
        f'command = "simulate"\n[model]\nname = "sir"\n[model.strata.age]\nborn = "a"\n{table}'
    )
    run = cli("run", tmp_path / "study.toml")
    assert run.code == 2 and message in " ".join(run.stderr.split())


def by_two_axes(r0):
    model = eg.stratify(
        eg.models.SIR(gamma=0.2, i0=2e-4), "age", shares={"young": 3, "65+": 1}, by={"susceptibility": [1, 0.5]}
    )
    model = eg.stratify(model, "state", shares={"east": 1, "west": 2}, contacts=np.eye(2) + 1e-3, by={"r0": r0})
    mean = -0.3e6 * eg.simulate(model, 70).to_xarray()["S"].diff("t")
    table = mean.copy(data=np.random.default_rng(0).poisson(mean)).rename("cases").to_dataframe().reset_index()
    return table.assign(date=pd.Timestamp("2031-01-01") + pd.to_timedelta(table.pop("t"), "D"))


def test_counts_by_two_columns_are_labelled_by_both_and_leave_the_totals_out():
    table = by_two_axes([2.0, 1.7])
    total = table.groupby(["date", "age"], as_index=False)["cases"].sum().assign(state="Total")
    found = eg.data.read_classes(pd.concat([total, table]), "state+age")
    expected = table.groupby(table["state"] + "/" + table["age"])["cases"].sum()
    assert {label: each.series.sum() for label, each in found.items()} == expected.to_dict()


@pytest.mark.slow
def test_a_study_fits_strata_to_counts_by_two_columns_and_its_folder_runs_again(cli, tmp_path):
    by_two_axes([2.0, 1.7]).to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "study.toml").write_text("""
        data = { file = "cases.csv", population = 1e6, simulated = true, counts = "daily" }
        fit = { by = "state+age", drift = false, stochastic = false }
        [model]
        name = "sir"
        set.gamma = 0.2
        [model.strata.age]
        shares = { young = 3, "65+" = 1 }
        by.susceptibility = { young = 1, "65+" = "Beta(2, 2)" }
        [model.strata.state]
        shares = { east = 1, west = 2 }
        contacts = [[1.001, 0.001], [0.001, 1.001]]
        by = { r0 = { spread = "HalfNormal(0.3)" }, i0 = { spread = 0.5 } }
    """)
    run = cli("run", tmp_path / "study.toml", "--out", tmp_path / "fit", "--json")
    assert run.code == 0, run.stderr
    found = [
        run.json["parameters"][name]["q50"] for name in ("state_r0[east]", "state_r0[west]", "age_susceptibility_65")
    ]
    assert found == pytest.approx([2.0, 1.7, 0.5], rel=0.03)
    assert cli("scenarios", tmp_path / "fit", "--scale", "transmission[east]=0.8", "--draws", 10).code == 0
