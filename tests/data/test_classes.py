"""Counts by class, and their match with a contact matrix."""

import numpy as np
import pandas as pd
import pytest

from epigrad import InputError
from epigrad.data import Contacts, japan, read_classes

NAN = np.nan


def long(classes, name="cases", by="age", freq="D"):
    """A row for each class and date, but none where the value is None."""
    rows = [
        {"date": day, by: label, name: value}
        for label, values in classes.items()
        for day, value in zip(pd.date_range("2021-03-07", periods=len(values), freq=freq), values, strict=True)
        if value is not None
    ]
    return pd.DataFrame(rows)


def check(found, expected, kind="new"):
    assert list(found) == list(expected)
    first = next(iter(found.values()))
    for label, counts in found.items():
        np.testing.assert_array_equal(counts.series, expected[label])
        assert counts.series.index.equals(first.series.index) and counts.starts.equals(first.starts)
        assert counts.kind == kind


def codes(counts):
    return [entry["code"] for entry in counts.warnings]


def test_classes_share_their_days(file):
    frame = long({"65+": [None, 2, 1], "All": [9, 9, 9], "0-19": [4, None, 6], "不明": [1, 0, 2], "": [5, 0, 0]})
    for source in (frame, file(frame.to_csv(index=False))):
        found = read_classes(source, "Age", "Tottori")
        check(found, {"0-19": [4, NAN, 6], "65+": [NAN, 2, 1]})
        for counts in found.values():
            assert counts.population == japan.find_region("Tottori").population
            unknown, blank = (entry["message"] for entry in counts.warnings if entry["code"] == "class_left_out")
            assert "'不明'" in unknown and "3 cases" in unknown and "blank" in blank and "5 cases" in blank


@pytest.mark.parametrize(
    "labels", [["<10", "10-19", "100+"], ["10歳未満", "10代", "90歳以上"], ["under 5", "5-14", "15+"], ["1", "2", "10"]]
)
def test_labels_with_numbers_are_sorted(labels):
    assert list(read_classes(long({label: [3, 1] for label in labels[::-1]}, by="group"), "group")) == labels


def test_other_labels_stay_as_they_come():
    labels = ["young", "65+", "adult"]
    assert list(read_classes(long({label: [3, 1] for label in labels}), "age")) == labels


def test_spellings_of_a_label_are_one_class():
    frame = long({"0-19": [4, None], "0 – 19": [None, 6], "Adult": [1, None], "adult": [None, 2]})
    check(read_classes(frame, "age"), {"0-19": [4, 6], "Adult": [1, 2]})


def test_one_decision_on_running_totals():
    # Alone, the small class would pass for new counts.
    found = read_classes(long({"a": [day**2 for day in range(12)], "b": [0] * 12}, "total cases"), "age")
    check(found, {"a": [0, *range(1, 22, 2)], "b": [0] * 12}, "cumulative")


def test_gaps_in_running_totals():
    found = read_classes(long({"a": [0, 2, 5, 9, None, 12], "b": [0, None, 4, 5, None, 7]}, "cumulative"), "age")
    check(found, {"a": [0, 2, 3, 4, 3], "b": [0, NAN, NAN, 1, 2]}, "cumulative")
    assert codes(found["b"]) == ["several_days", "class_gap", "missing"]


def test_weeks_are_told_from_all_classes():
    found = read_classes(long({"a": [5, 9, 7, 3], "b": [None, 2, None, None]}, freq="7D"), "age")
    check(found, {"a": [5, 9, 7, 3], "b": [NAN, 2, NAN, NAN]})
    assert found["b"].interval_days == 7
    days = {label: [3, 1, 2] + [0, 0, 0, 0, 0, 0, total] * 5 for label, total in (("a", 40), ("b", 2))}
    check(read_classes(long(days), "age"), {"a": [3, 1, 2] + [40] * 5, "b": [3, 1, 2] + [2] * 5})


def test_with_a_region_and_other_columns():
    frame = pd.concat(
        long({"old": [n, 2 * n], "young": [3 * n, n]}, "admissions").assign(prefecture=place, sex=sex)
        for place, sex, n in [("Tokyo", "f", 1), ("Tokyo", "m", 10), ("Osaka", "f", 100), ("Osaka", "m", 200)]
    ).reset_index(drop=True)
    check(found := read_classes(frame, "age", "Tokyo"), {"old": [11, 22], "young": [33, 11]})
    assert found["old"].warnings == []
    check(read_classes(frame, "age", "Osaka", where={"sex": "f"}), {"old": [100, 200], "young": [300, 100]})
    check(read_classes(frame, "prefecture"), {"Tokyo": [44, 33], "Osaka": [1200, 900]})


def test_stocks():
    found = read_classes(long({"a": [NAN, 2, None, 4], "b": [1, None, None, 3]}, "in_bed"), "age", counts="stock")
    check(found, {"a": [NAN, 2, NAN, 4], "b": [1, NAN, NAN, 3]}, "stock")
    assert codes(found["a"]) == codes(found["b"]) == []


def test_a_list_of_cases(file):
    rows = [(1, "20代"), (1, "20代"), (3, "10歳未満"), (4, "20代"), (5, "-")]
    path = file("No,公表_年月日,年代\n" + "".join(f"{n},2021-03-0{d},{age}\n" for n, (d, age) in enumerate(rows, 1)))
    found = read_classes(path, "年代", counts="rows")
    check(found, {"10歳未満": [0, 0, 1, 0, 0], "20代": [2, 0, 0, 1, 0]})
    assert "1 case " in found["20代"].warnings[0]["message"]


@pytest.mark.parametrize(("sizes", "whole"), [([3000, 5000], 8000), ([9000, 9000], 9000)])
def test_the_population_is_the_whole_regions(sizes, whole):
    frame = long({"a": [1, 2], "b": [3, 1]}).assign(population=np.repeat(sizes, 2))
    assert [counts.population for counts in read_classes(frame, "age").values()] == [whole, whole]


def test_refusals():
    with pytest.raises(InputError, match=r"two classes.*'a', 'Total'"):
        read_classes(long({"a": [1, 2], "Total": [1, 2]}), "age")
    with pytest.raises(InputError, match=r"Unknown column 'ages'.*'age'"):
        read_classes(long({"a": [1, 2], "b": [1, 2]}), "ages")


def test_labels_in_a_matrixs_order():
    named = Contacts(np.eye(3), None, ("65 Plus", "0–19", "20 - 64"))
    assert named.ordered(["0-19", "20-64", "65plus"]) == ["65plus", "0-19", "20-64"]
    assert Contacts(np.eye(2), None, ("0", "1")).ordered(["b", "a"]) == ["b", "a"]
    with pytest.raises(InputError, match=r"2 classes.*3 groups"):
        named.ordered(["0-19", "20+"])
    with pytest.raises(InputError, match="same name"):
        Contacts(np.eye(2), None, ("<10", "10+")).ordered(["10", "10+"])
