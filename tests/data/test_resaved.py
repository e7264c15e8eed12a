"""Files as spreadsheets and people save them again. All numbers are made up."""

import pytest

from epigrad import InputError, data
from epigrad.data import hubs, tasks


def test_a_point_before_an_exponent_separates_no_thousands(file):
    rows = "date,delay_0,delay_1\n2031-03-13,1.480E+03,590\n2031-03-14,1.512E+03,\n"
    assert data.read_vintages(file(rows)).latest.series.tolist() == [2070, 1512]


def test_accents_in_utf_8_are_not_katakana(file):
    name = "Tuë Bégü-Goçdönî"
    rows = [f"{place},2031-01-{day:02},{1000 + day}" for place in ("06", name) for day in (4, 11, 18, 25)]
    assert set(hubs.read_truth(file("\n".join(["location,target_end_date,value", *rows])))["location"]) == {"06", name}


def test_a_hubs_table_with_units_and_stray_points(file):
    truth = hubs.read_truth(file("location,target_end_date,value\n,,-\nUS,2031-01-04,5\nUS.,2031-01-11,7\n"))
    assert truth.groupby("location")["value"].sum().to_dict() == {"US": 12}
    header = "reference_date,target_end_date,location,output_type,output_type_id,value\n"
    assert hubs.read_forecasts(file(header + "2031-01-04,2031-01-11,US,quantile.,0.5,9\n"))["q0.5"].tolist() == [9]


@pytest.mark.parametrize(("kind", "level", "cause"), [("Integer", 0.5, "type 'Integer'"), ("double", None, "level")])
def test_a_mistyped_task_is_refused_before_any_fit(kind, level, cause):
    output = {"output_type_id": {"required": [level]}, "value": {"type": kind}}
    group = {"task_ids": {"horizon": {"required": [1]}}, "output_type": {"quantile": output}}
    group["target_metadata"] = [{"target_id": "cases"}]
    with pytest.raises(InputError, match=cause):
        tasks.read_tasks({"rounds": [{"round_id": "first", "model_tasks": [group]}]})
