"""The hubs' tables, with made-up numbers."""

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad.data import hubs

VALUES = np.round(1000 * hubs.LEVELS)
HUBVERSE = pd.DataFrame(
    {"reference_date": "2031-03-08", "target": "wk inc case", "horizon": 1, "location": "06"}
    | {"target_end_date": "2031-03-15", "output_type": "quantile", "output_type_id": hubs.LEVELS, "value": VALUES}
)
LEGACY = pd.DataFrame(
    {"forecast_date": "2031-03-08", "target": "1 wk ahead inc case", "target_end_date": "2031-03-15"}
    | {"location": "06", "type": "quantile", "quantile": hubs.LEVELS, "value": VALUES}
)
WIDE = pd.DataFrame([{"forecast_date": "2031-03-08", "location": "06", "target_end_date": "2031-03-15"}]).assign(
    **dict(zip(hubs.QUANTILES, VALUES, strict=True))
)


@pytest.mark.parametrize(
    "table",
    [
        WIDE,
        pd.concat([HUBVERSE, HUBVERSE[:1].assign(output_type="sample", output_type_id="s1")]),
        HUBVERSE.drop(columns="target_end_date")[::-1],
        pd.concat(
            [LEGACY, LEGACY[:1].assign(type="point", quantile=None), LEGACY.assign(target="1 wk ahead cum case")]
        ),
    ],
)
def test_every_layout_gives_the_same_forecast(table, tmp_path):
    (tmp_path / "team-model").mkdir()
    table.to_csv(tmp_path / "team-model" / "2031-03-08-team-model.csv", index=False)
    assert hubs.read_forecasts(tmp_path).to_numpy().tolist() == [
        ["team-model", pd.Timestamp("2031-03-08"), "06", pd.Timestamp("2031-03-15"), *VALUES]
    ]


def test_one_of_several_targets_is_chosen():
    both = pd.concat([LEGACY, LEGACY.assign(target="1 wk ahead inc death", value=VALUES / 10)])
    assert hubs.read_forecasts(both, "inc death")["q0.5"].tolist() == [50]
    with pytest.raises(eg.InputError, match=r"'inc case', 'inc death'\. Choose one"):
        hubs.read_forecasts(both)


@pytest.mark.parametrize(
    ("table", "phrase"),
    [
        (HUBVERSE.assign(value=VALUES[::-1]), "fall as their level rises"),
        (HUBVERSE.assign(value="lots"), "Row 2 has value 'lots', not a number"),
        (HUBVERSE.assign(reference_date="03/04/2031"), "one reading"),
        (HUBVERSE.drop(columns="output_type_id"), "no quantiles"),
        (HUBVERSE.drop(columns="reference_date"), "needs a column named forecast_date"),
        (pd.concat([WIDE.assign(age="0-4"), WIDE.assign(age="65+", **{"q0.99": 2000})]), "differ in .*'age'"),
    ],
)
def test_a_faulty_table_is_refused(table, phrase):
    with pytest.raises(eg.InputError, match=phrase):
        hubs.read_forecasts(table)


def test_a_truth_is_read_as_a_spreadsheet_saves_it(tmp_path):
    text = (
        "Weekly totals\n\nLocation;Target end date;Value\nNA;15.03.2031;1.234,0\nNA;22.03.2031;NA\nNA;29.03.2031;-5\n"
    )
    (tmp_path / "truth.csv").write_text(text + "Total;;1229\n", encoding="utf-8-sig")
    assert hubs.read_truth(tmp_path / "truth.csv").to_numpy().tolist() == [
        ["NA", pd.Timestamp("2031-03-15"), 1234],
        ["NA", pd.Timestamp("2031-03-29"), -5],
    ]


def test_a_folder_may_have_teams_of_other_targets(tmp_path):
    peak = HUBVERSE.assign(target="peak week", output_type="pmf").drop(columns=["horizon", "target_end_date"])
    teams = {"a": HUBVERSE, "b": HUBVERSE.assign(target="wk inc prop ed visits", value=hubs.LEVELS), "c": peak}
    (folder := tmp_path / "model-output").mkdir()
    (tmp_path / "locations.csv").write_text("location,population\n06,5\n")
    for name, table in teams.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    for target in (None, "wk inc case"):
        assert hubs.read_forecasts(tmp_path, target)["model"].tolist() == ["a"]
    HUBVERSE.assign(target="wk inc death").to_csv(folder / "d.csv", index=False)
    assert hubs.read_forecasts(folder, "wk inc death")["model"].tolist() == ["d"]
    with pytest.raises(eg.InputError, match="Choose one with target"):
        hubs.read_forecasts(folder)
    with pytest.raises(eg.InputError, match="Did you mean 'wk inc death'"):
        hubs.read_forecasts(folder, "wk inc deaht")


@pytest.mark.parametrize("name", ["wk inc covid prop ed visits", "wk_hosp_rate", "ili perc", "cases per 100k"])
@pytest.mark.parametrize("read", [hubs.read_forecasts, hubs.read_truth])
def test_a_target_that_is_no_count_is_refused(read, name):
    for target in (None, name):
        with pytest.raises(eg.InputError, match="scores weekly counts"):
            read(HUBVERSE[:1].assign(target=name), target)


def test_unnamed_proportions_are_no_truth():
    with pytest.raises(eg.InputError, match="proportions"):
        hubs.read_truth(pd.DataFrame({"date": ["2031-03-08", "2031-03-15"], "value": [0.02, 0.03]}))


@pytest.mark.parametrize("names", [("DE", "de"), ("06", "6"), ("Tokyo", "東京都")])
def test_a_place_is_one_however_it_is_spelt(names):
    mixed = HUBVERSE.assign(location=np.resize(names, 23))
    found = hubs.read_forecasts([mixed, WIDE.assign(location=names[1], model="second")])
    assert found[["location", *hubs.QUANTILES]].to_numpy().tolist() == 2 * [[names[0], *VALUES]]
    truth = pd.DataFrame({"location": names, "date": ["2031-03-08", "2031-03-15"], "value": 4})
    assert set(hubs.read_truth(truth)["location"]) == {names[0]}


def test_a_truth_is_each_weeks_latest_total():
    rows = [("2031-03-08", "2031-03-19", 12), ("2031-03-08", "2031-03-12", 9), ("2031-03-01", "2031-03-12", 7)]
    table = pd.DataFrame(rows, columns=["truth_date", "as_of", "value"])
    assert hubs.read_truth(table)["value"].tolist() == [12, 7]


def test_excels_serial_dates_are_dates():
    serial = HUBVERSE.assign(reference_date=47915, target_end_date=47922)
    assert hubs.read_forecasts(serial).equals(hubs.read_forecasts(HUBVERSE))


def test_horizons_in_days_say_nothing_of_what_was_known():
    assert "horizon" not in hubs.read_forecasts(HUBVERSE.assign(horizon=7))
    with pytest.raises(eg.InputError, match="remove the column horizon"):
        hubs.read_forecasts(pd.concat([HUBVERSE, HUBVERSE.assign(horizon=4, target_end_date="2031-03-22")]))


def test_daily_counts_are_no_truth():
    with pytest.raises(eg.InputError, match="Give weekly totals"):
        hubs.read_truth(pd.DataFrame({"date": pd.date_range("2031-03-01", periods=9), "value": 4}))


@pytest.mark.parametrize(
    ("codes", "found"), [(["01", "13"], "13"), (["US", "01", "13"], None), (["東京都", "x"], "東京都")]
)
def test_tokyo_is_13_only_among_japans_codes(codes, found):
    table = pd.DataFrame({"date": pd.date_range("2031-03-01", periods=9), "prefecture": "Tokyo", "cases": 4})
    assert hubs.location_of(eg.read_counts(table), codes) == found
