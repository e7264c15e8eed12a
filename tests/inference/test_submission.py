"""Tables for a forecast hub, held against a validator that shares no code with what writes them."""

import csv
import io
import json
from collections import defaultdict
from datetime import date, timedelta
from itertools import product

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad.data.tasks import read_tasks
from epigrad.predict.predictive import Predictive

Trend, DAY = eg.models.Trend, pd.Timedelta(days=1)
SATURDAYS = [str(date(2031, 3, 1) + timedelta(7 * week)) for week in range(12)]


def allowed(choice):
    return [str(value) for key in ("required", "optional") for value in choice.get(key) or []]


def validate(hub, name, text):
    """The hubverse's checks of a file of model output, for a hub of one round and one group of tasks."""
    (round_,), rows = hub["rounds"], list(csv.DictReader(io.StringIO(text)))
    (group,) = round_["model_tasks"]
    ids, outputs = group["task_ids"], group["output_type"]
    assert set(rows[0]) == {*ids, "output_type", "output_type_id", "value"}
    (round_id,) = {row[round_["round_id"]] for row in rows}
    assert name.startswith(f"{round_id}-")
    assert len(name.removeprefix(f"{round_id}-").removesuffix(".csv").split("-")) == 2
    tasks, samples = defaultdict(dict), defaultdict(list)
    for row in rows:
        assert all(row[column] in allowed(choice) for column, choice in ids.items())
        limits = outputs[row["output_type"]]["value"]
        # All output types share one column, so an integer is any whole number.
        value = float(row["value"])
        assert value.is_integer() or limits["type"] == "double"
        assert limits.get("minimum", value) <= value <= limits.get("maximum", value)
        own = tasks[tuple(row[column] for column in ids), row["output_type"]]
        assert row["output_type_id"] not in own
        own[row["output_type_id"]] = value
        if row["output_type"] == "sample":
            samples[row["output_type_id"]].append(row)
        if "reference_date" in row:
            end = date.fromisoformat(row["reference_date"]) + timedelta(7 * int(row["horizon"]))
            assert row["target_end_date"] == str(end)
    for (_, kind), own in tasks.items():
        if kind == "sample":
            params = outputs[kind]["output_type_id_params"]
            assert params["min_samples_per_task"] <= len(own) <= params["max_samples_per_task"]
            assert all(
                each.isdigit() if params["type"] == "integer" else len(each) <= params["max_length"] for each in own
            )
        elif kind in ("mean", "median"):
            assert list(own) == ["NA"]
        else:
            levels = allowed(outputs[kind]["output_type_id"])
            assert sorted(own) == sorted(levels)
            assert [own[level] for level in levels] == sorted(own.values())
    for own in samples.values():
        compound = outputs["sample"]["output_type_id_params"]["compound_taskid_set"]
        assert len({tuple(row[column] for column in compound) for row in own}) == 1
        assert sorted(row["horizon"] for row in own) == sorted({row["horizon"] for row in rows})
    needed = {column: choice["required"] for column, choice in ids.items() if choice.get("required")}
    for kind in (kind for kind, output in outputs.items() if output["is_required"]):
        given = {tuple(row[column] for column in needed) for row in rows if row["output_type"] == kind}
        assert given >= set(product(*([str(value) for value in values] for values in needed.values())))
    return pd.DataFrame(rows).astype({"value": float, "horizon": int})


def made_up_hub(outputs=None, targets=("wk inc flu hosp",), **ids):
    """A tuple of values is required, and a list optional. None takes a column away."""
    ids = {"reference_date": SATURDAYS[1:8], "target": list(targets), "horizon": [-1, 0, 1, 2]} | {
        "location": ["US", "06", "13"],
        "target_end_date": SATURDAYS,
        **ids,
    }
    count = {"type": "integer", "minimum": 0}
    drawn = {"type": "integer", "min_samples_per_task": 20, "max_samples_per_task": 50}
    outputs = outputs or {
        "quantile": {"output_type_id": {"required": [0.1, 0.5, 0.9]}, "is_required": True, "value": count},
        "mean": {"output_type_id": {"required": None}, "is_required": True, "value": {"type": "double"}},
        "cdf": {"output_type_id": {"required": [700, 9000]}, "is_required": False, "value": {"type": "double"}},
        "sample": {
            "output_type_id_params": drawn | {"compound_taskid_set": ["location"]},
            "is_required": False,
            "value": count,
        },
    }
    about = {"target_units": "count", "target_type": "discrete", "is_step_ahead": True, "time_unit": "week"}
    group = {
        "task_ids": {
            name: {"required": list(own), "optional": None}
            if isinstance(own, tuple)
            else {"required": None, "optional": own}
            for name, own in ids.items()
            if own is not None
        },
        "output_type": outputs,
        "target_metadata": [about | {"target_id": name, "target_keys": {"target": name}} for name in targets],
    }
    origin = next(name for name in ("reference_date", "origin_date") if ids.get(name))
    return {"rounds": [{"round_id_from_variable": True, "round_id": origin, "model_tasks": [group]}]}


def simulated(last="2031-03-15", location="06", weekly=False):
    days = pd.date_range(end=last, periods=112)
    series = pd.Series(np.random.default_rng(1).poisson(100, 112), days)
    series = series.rolling(7).sum()[6::7] if weekly else series
    return pd.DataFrame(
        {"week_ending" if weekly else "date": series.index, "location": location, "cases": series.to_numpy()}
    )


def checked(hub, result):
    about = result.summary["submission"]
    return validate(hub, about["file"], result.tables[about["table"]].to_csv(index=False))


@pytest.fixture
def plain(monkeypatch):
    """In place of a fit: draw i has 100 + i cases on each day ahead, and as many on the last, which is not all in."""

    def predict(model, cases, keywords, settings, outlook, *_):
        draws = np.arange(100.0, 301)
        recent = pd.DataFrame({cases.series.index[-1]: draws})
        summary = {"model": {"name": "trend"}, "settings": {}, "checks": {}}
        return Predictive(cases, np.outer(draws, np.ones(outlook.horizon)), recent, True, [], summary)

    monkeypatch.setitem(eg.forecast.__wrapped__.__globals__, "predict", predict)


def test_the_command_writes_what_cdcs_hub_accepts(cli, shared_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tasks, table = shared_data / "hubverse" / "tasks.json", simulated("2025-01-11", "13", weekly=True)
    table.to_csv("simulated.csv", index=False)
    command, name = ("forecast", "simulated.csv", "--tasks", tasks, "--model-id", "us-one"), "2025-01-18-us-one.csv"
    assert name in cli(*command).stdout
    rows = validate(json.loads(tasks.read_text()), name, (tmp_path / name).read_text())
    assert len(rows) == 5 * (23 + 200)
    assert set(zip(rows["target"], rows["location"], strict=True)) == {("wk inc covid hosp", "13")}
    medians = rows[rows["output_type_id"] == "0.5"].set_index("horizon")["value"]
    assert medians[-1] == table["cases"].iloc[-1]
    assert medians[0] == pytest.approx(700, rel=0.15)
    assert "--force" in cli(*command, "--seed", 1).stderr
    assert "proportion" in cli(*command, "--task", "target=wk inc covid prop ed visits").stderr
    assert cli(*command, "--out", "out").code == 0
    assert validate(json.loads(tasks.read_text()), name, (tmp_path / "out" / name).read_text()).equals(rows)


def test_a_week_adds_what_is_counted_what_is_coming_in_and_what_is_forecast(plain):
    hub, table = made_up_hub(), simulated("2031-03-18")
    rows, counts = checked(hub, eg.forecast(Trend, table, 7, tasks=hub)), table.set_index("date")["cases"]
    means = rows[rows["output_type"] == "mean"].set_index("horizon")["value"].to_dict()
    begun = counts["2031-03-16":"2031-03-17"].sum()
    assert means == {-1: counts["2031-03-09":"2031-03-15"].sum(), 0: begun + 5 * 200, 1: 1400, 2: 1400}
    paths = rows[rows["output_type"] == "sample"].pivot(index="output_type_id", columns="horizon", values="value")
    assert ((paths[0] - begun) / 5).equals(paths[2] / 7)
    assert rows.query("output_type == 'cdf' and horizon == 1")["value"].tolist() == pytest.approx(
        [1 / 201, 1], abs=1e-6
    )


def test_several_regions_meet_a_hub_that_requires_them(plain, cli, tmp_path, japanese_page):
    hub = made_up_hub(location=("US", "06"), horizon=(0, 1))
    with pytest.raises(eg.InputError, match="also requires the location 'US'"):
        eg.forecast(Trend, simulated(), tasks=hub)
    (tmp_path / "tasks.json").write_text(json.dumps(hub))
    pd.concat([simulated(), simulated(location="US")]).to_csv(tmp_path / "simulated.csv", index=False)
    cli(
        "forecast",
        tmp_path / "simulated.csv",
        "--regions",
        "all",
        "--tasks",
        tmp_path / "tasks.json",
        "--out",
        tmp_path / "out",
    )
    result = eg.load(tmp_path / "out")
    assert set(checked(hub, result)["location"]) == {"US", "06"}
    assert "2031-03-22-epigrad-trend.csv" in japanese_page(result)


def test_each_regions_warnings_are_kept_under_its_name(plain):
    tables = simulated(), simulated(location="US").drop(index=50)
    regions = [eg.read_counts(table) for table in tables]
    (own,), (entry,) = regions[1].warnings, eg.forecast(Trend, regions, tasks=made_up_hub()).warnings
    said = {"message": f"US: {own['message']}", "message_ja": f"US：{own['message_ja']}"}
    assert entry == own | {"region": "US", "msgid": entry["msgid"], "arguments": entry["arguments"]} | said


def test_a_round_that_is_not_dated_on_a_weeks_end(plain):
    mondays = [str(date.fromisoformat(day) + timedelta(2)) for day in SATURDAYS[:6]]
    hub = made_up_hub(reference_date=None, origin_date=mondays, horizon=[1, 2], target_end_date=SATURDAYS[1:8])
    rows = checked(hub, eg.forecast(Trend, simulated(), tasks=hub))
    assert set(zip(rows["origin_date"], rows["horizon"], rows["target_end_date"], strict=True)) == {
        ("2031-03-17", 1, "2031-03-22"),
        ("2031-03-17", 2, "2031-03-29"),
    }


def test_ecdcs_horizons_are_asked_for_and_then_follow_its_calendar(plain, shared_data, codes):
    tasks, cases = shared_data / "respicast" / "tasks.json", simulated("2025-01-05", "CZ", weekly=True)
    with pytest.raises(eg.InputError, match=r"if on 2025-01-05, give task=\{'offset': '-10'\}"):
        eg.forecast(Trend, cases, tasks=tasks)
    with pytest.raises(eg.InputError, match="weeks end on Sunday"):
        eg.forecast(Trend, cases, tasks=tasks, task={"offset": -9})
    result = eg.forecast(Trend, cases, tasks=tasks, task={"offset": -10})
    columns = ["origin_date", "horizon", "target_end_date"]
    calendar = pd.read_csv(shared_data / "respicast" / "forecasting_weeks.csv").query("origin_date == '2025-01-15'")
    ours = result.tables["2025-01-15-epigrad-trend"][columns].drop_duplicates()
    assert ours.to_numpy().tolist() == calendar[columns].to_numpy().tolist()
    assert "after_the_round" not in codes(result)
    early = eg.forecast(Trend, cases, tasks=tasks, task={"offset": -10, "origin_date": "2025-01-08"})
    assert "after_the_round" in codes(early)


def test_a_hub_whose_horizon_1_ends_on_the_rounds_date(plain):
    hub = made_up_hub(reference_date=None, origin_date=SATURDAYS[1:8], horizon=[1, 2], target_end_date=SATURDAYS[1:9])
    rows = checked(hub, eg.forecast(Trend, simulated(), tasks=hub)).query("horizon == 1")
    assert set(rows["target_end_date"]) == set(rows["origin_date"]) == {"2031-03-22"}


def test_tasks_may_have_comments(tmp_path):
    hub = made_up_hub() | {"schema_version": 'https://example.org/*a*/"//'}
    (tmp_path / "tasks.json").write_text('// The "hub\n/* of\n2031 */' + json.dumps(hub) + " // end", "utf-8-sig")
    assert read_tasks(tmp_path / "tasks.json") == hub


@pytest.mark.parametrize(("given", "ids"), [({"compound_taskid_set": []}, 20), ({}, 20 * 4 * 2)])
def test_an_empty_compound_set_joins_every_task_and_an_omitted_one_none(plain, given, ids):
    params = {"type": "integer", "min_samples_per_task": 20, "max_samples_per_task": 20} | given
    hub = made_up_hub({"sample": {"output_type_id_params": params, "value": {"type": "integer"}}})
    result = eg.forecast(Trend, [simulated(), simulated(location="US")], tasks=hub)
    assert result.tables["2031-03-22-epigrad-trend"]["output_type_id"].nunique() == ids


@pytest.mark.parametrize(("column", "word"), [("deaths", "death"), ("新規死亡者数", "death"), ("admissions", "hosp")])
def test_the_target_is_named_by_what_was_counted(plain, column, word):
    counts = eg.read_counts(simulated().rename(columns={"cases": column}), column=column)
    assert set(eg.forecast(Trend, counts).tables["quantiles"]["target"]) == {f"wk inc {word}", f"day inc {word}"}
    hub = made_up_hub(targets=("wk inc case",))
    with pytest.raises(eg.InputError, match="the hub's target is 'wk inc case'"):
        eg.forecast(Trend, counts, tasks=hub)
    assert eg.forecast(Trend, counts, tasks=hub, task={"target": "wk inc case"}).summary["submission"]["rows"]


def test_chosen_values_are_used_and_saved_in_the_study(plain, tmp_path, codes):
    hub = made_up_hub(targets=("wk inc flu hosp", "wk inc rsv hosp"), age_group=["0-4", "65+"])
    task = {"target": "wk inc rsv hosp", "age_group": "65+", "location": "US", "reference_date": date(2031, 3, 8)}
    result = eg.forecast(Trend, simulated(), tasks=hub, task=task)
    rows = checked(hub, result)
    assert {name: set(rows[name]) for name in task} == {name: {str(value)} for name, value in task.items()}
    assert "after_the_round" in codes(result)
    eg.save(result, tmp_path / "out", page=False)
    assert checked(hub, eg.run(tmp_path / "out" / "study.toml")).equals(rows)


CATEGORIES = {"pmf": {"output_type_id": {"required": ["up", "down"]}, "is_required": True, "value": {"type": "double"}}}


@pytest.mark.parametrize(
    ("hub", "cases", "phrase"),
    [
        (made_up_hub(), simulated(location="Bavaria"), "Bavaria is not one of the hub's locations"),
        (made_up_hub(), simulated("2031-07-05"), "no round of the hub falls"),
        (
            made_up_hub(),
            simulated("2031-03-16", weekly=True),
            "weeks end on Saturday, and those of the counts on Sunday",
        ),
        (made_up_hub(targets=("wk inc flu hosp", "wk inc rsv hosp")), simulated(), "Say which the counts are of"),
        (made_up_hub(targets=("wk flu hosp rate",)), simulated(), "cannot meet"),
        (made_up_hub(age_group=["0-4", "65+"]), simulated(), "age_group may be"),
        (made_up_hub(horizon=(0, 20), target_end_date=None), simulated(), "at most 84 days"),
        (made_up_hub(CATEGORIES), simulated(), "requires the output type pmf"),
        ({"rounds": [{"round_id": "x"}]}, simulated(), "lacks the key 'model_tasks'"),
        ("nowhere.json", simulated(), "Cannot read nowhere.json"),
    ],
)
def test_tasks_that_cannot_be_met_are_refused(plain, hub, cases, phrase):
    with pytest.raises(eg.InputError, match=phrase):
        eg.forecast(Trend, cases, tasks=hub)
