"""Totals, copies and overlapping groups, lists of patients, and tables one below another. All numbers are made up."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epigrad import InputError, data

CASES = Path(__file__).parent / "cases"
DAYS = pd.date_range("2031-03-03", periods=20)
A, B, C, D = np.random.default_rng(0).poisson([[40], [25], [70], [12]], (4, len(DAYS))).astype(float)
ALL = A + B + C + D


def long(series, by="district", name="cases"):
    keys = [by] if isinstance(by, str) else by
    frame = pd.DataFrame(series, DAYS).rename_axis(index="date", columns=keys)
    return frame.melt(ignore_index=False, value_name=name).reset_index()


def codes(counts):
    return [entry["code"] for entry in counts.warnings]


def changed(values, **at):
    return np.array([at.get(f"day{day}", value) for day, value in enumerate(values)])


@pytest.mark.parametrize(
    ("name", "options", "total"),
    [
        ("age_total_00plus", {}, 1488),
        ("age_zen", {}, 1230),
        ("age_overlap", {}, 1845),
        ("age_overlap", {"where": ["age=*"]}, 1845),
        ("concat_swapped", {"region": "Tokyo"}, 615),
        ("constant_label", {"region": "Avonia", "column": "fever_total"}, 269),
        ("line_list_flag", {"region": "Tottori", "counts": "rows"}, 60),
    ],
)
def test_cases(name, options, total):
    counts = data.read_counts(CASES / f"{name}.csv", **options)
    assert (counts.series.sum(), codes(counts)) == (total, [])


PARTS = {"a": A, "b": B, "c": C, "d": D}
TOTALS = {
    "any label": PARTS | {"x": ALL},
    "named": PARTS | {"Total": ALL},
    "twice": PARTS | {"x": ALL, "y": ALL},
    "subtotals": {"ac": A + C, **PARTS, "bd": B + D, "x": ALL},
    "one subtotal": PARTS | {"ad": A + D},
    "subtotals that share a part": PARTS | {"ab": A + B, "bc": B + C},
    "blank parts": PARTS | {"a": changed(A, day3=np.nan, day9=np.nan), "x": ALL},
    "blank total": PARTS | {"x": changed(ALL, day3=np.nan)},
    "a wrong part": PARTS | {"a": changed(A, day3=400), "x": ALL},
    "a few unlisted": PARTS | {"c": C - np.arange(20) % 3, "x": ALL},
    "equal halves": {"a": ALL / 2, "b": ALL / 2, "x": ALL},
    "none": PARTS,
}


@pytest.mark.parametrize("name", TOTALS)
@pytest.mark.parametrize("by", ["age", "district", "setting"])
def test_everyone_is_counted_once(name, by):
    counts = data.read_counts(long(TOTALS[name], by), where=None if by == "age" else {by: "*"})
    np.testing.assert_array_equal(counts.series, ALL)
    assert codes(counts) == []


@pytest.mark.parametrize("by", ["district", "setting"])
def test_the_files_own_total_needs_no_option(by):
    np.testing.assert_array_equal(data.read_counts(long(TOTALS["any label"], by)).series, ALL)
    with pytest.raises(InputError, match=r"region=|where="):
        data.read_counts(long(TOTALS["one subtotal"], by))


@pytest.mark.parametrize(
    "series",
    [
        {("y", "m"): A, ("y", "f"): B, ("y", "x"): A + B, ("o", "m"): C, ("o", "f"): D, ("o", "x"): C + D}
        | {("z", "m"): A + C, ("z", "f"): B + D, ("z", "x"): ALL},
        {("y", "x"): A + B, ("o", "x"): C + D, ("z", "m"): A + C, ("z", "f"): B + D, ("z", "x"): ALL},
        {("y", "p"): A, ("y", "q"): B, ("y", "y"): A + B, ("o", "r"): C, ("o", "s"): D, ("z", "z"): ALL},
    ],
)
def test_nested_groupings(series):
    frame = long(series, ["age", "sex"]).assign(region="R")
    for counts in (data.read_counts(frame), data.read_stock(frame), data.read_regions(frame)["R"]):
        np.testing.assert_array_equal(counts.series, ALL)
        assert codes(counts) == []


def test_a_total_that_is_mostly_one_part():
    whole = 30 * A + B + C + np.arange(20) % 5
    assert data.read_counts(long({"a": 30 * A, "b": B, "c": C, "z": whole}, "age")).series.sum() == whole.sum()


def test_a_blank_total_is_missing_where_its_parts_fall_short():
    whole = changed(ALL + np.arange(20) % 2, day3=np.nan)
    np.testing.assert_array_equal(data.read_counts(long(PARTS | {"z": whole}, "age")).series, whole)


def test_numbered_places_are_not_ages():
    counts = data.read_counts(long({"1-1": D, "1-2": B, "1-3": C}), where={"district": "*"})
    assert (counts.series.sum(), codes(counts)) == ((B + C + D).sum(), [])


def test_a_place_listed_twice():
    counts = data.read_counts(long({"Tokyo": A, "東京都": A, "Osaka": B}, "prefecture"), "Tokyo")
    assert (counts.series.sum(), codes(counts)) == (A.sum(), ["duplicate_series"])


def test_series_that_are_equal_by_chance_are_added():
    one = np.eye(20)[4]
    tiny = long({"a": one, "b": one, "c": 2 * one, "d": 0 * one, "e": 0 * one}, "age")
    for frame in (tiny, long({"0-19": A, "20-59": A, "60+": 2 * A}, "age"), long({"male": A, "female": A}, "sex")):
        counts = data.read_counts(frame)
        assert (counts.series.sum(), codes(counts)) == (frame["cases"].sum(), [])
    for seed in range(30):
        rng = np.random.default_rng(seed)
        frame = long(dict(zip("abcdefgh", rng.poisson(rng.choice([0.1, 1, 5], (8, 1)), (8, 20)), strict=True)), "age")
        counts = data.read_counts(frame)
        assert (counts.series.sum(), codes(counts)) == (frame["cases"].sum(), [])


@pytest.mark.parametrize(
    "series",
    [
        {"0-19": A + B, "15-64": B + C, "65+": D},
        PARTS | {"z": np.round(1.1 * ALL)},
        {"young": A + B, "old": C + D, "male": A + C, "female": B + D},
    ],
)
def test_an_overlap_that_the_numbers_cannot_settle_is_refused(series):
    frame = long(series, "age")
    for read in (data.read_counts, partial(data.read_classes, by="age")):
        with pytest.raises(InputError, match=r"seem to overlap.*where="):
            read(frame)
    assert data.read_counts(frame, where=["age=*"]).series.sum() == sum(series.values()).sum()
    assert set(data.read_classes(frame, "age", where=["age=*"])) == set(series)


def test_a_range_within_another_is_left_out_of_a_sum_and_is_no_class():
    frame = long({"0-64": A, "65+": C + D, "85+": D}, "age")
    counts = data.read_counts(frame)
    assert (counts.series.sum(), codes(counts)) == ((A + C + D).sum(), [])
    with pytest.raises(InputError, match="seem to overlap"):
        data.read_classes(frame, "age")


def test_a_small_group_with_no_label_is_not_the_whole():
    assert data.read_counts(long({"a": A, "b": B, "c": C, "": D}, "age")).series.sum() == ALL.sum()


def test_totals_are_not_classes():
    assert list(data.read_classes(long(TOTALS["subtotals"], "age"), "age")) == list(PARTS)
    assert list(data.read_classes(CASES / "age_overlap.csv", "age")) == ["00_29", "30_59", "60+"]


def test_a_total_among_columns():
    ages = pd.DataFrame({"under 20": A, "20+": B, "x": A + B}, DAYS)
    np.testing.assert_array_equal(data.read_counts(ages).series, A + B)
    for unclear in (ages.drop(columns="x"), ages.set_axis(["p", "q", "r"], axis=1)):
        with pytest.raises(InputError, match="column="):
            data.read_counts(unclear)


def test_a_list_of_patients_names_the_option():
    with pytest.raises(InputError, match="counts='rows'"):
        data.read_counts(CASES / "line_list_flag.csv", "Tottori")
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"date": np.sort(rng.choice(DAYS, 60)), "age": rng.integers(90, size=60)})
    for extra in (
        {"travelled": rng.integers(2, size=60)},
        {"case": np.arange(1, 61)},
        {"id": np.arange(60), "household": rng.integers(1, 7, 60)},
        {"age": 30, "count": 1},
    ):
        with pytest.raises(InputError, match="counts='rows'"):
            data.read_counts(people.assign(**extra))


def test_counts_that_leave_out_their_zeros_are_no_list_of_patients():
    frame = long(dict(zip("abcdef", np.random.default_rng(2).poisson(0.6, (6, 20)), strict=True)), "age", "measles")
    assert data.read_counts(frame[frame["measles"] > 0]).series.sum() == frame["measles"].sum()


FIRST = "date,cases,deaths\n2031-03-01,5,1\n2031-03-02,7,0\n"


@pytest.mark.parametrize(
    "rest",
    [
        "DEATHS,Date,Cases\n2,2031-03-03,6\n",
        "\ndate,deaths,cases\n2031-03-03,2,6\n",
        "Date,New cases,Deaths\n2031-03-03,6,2\n",
        "date,cases\n2031-03-03,6\n",
        "2031-03-03,6,2\n\nregion,total\nTotal,18\n",
    ],
)
def test_a_second_header_is_matched_by_name(file, rest):
    assert data.read_counts(file(FIRST + rest)).series.tolist() == [5, 7, 6]


def test_a_second_table_is_refused(file):
    with pytest.raises(InputError, match="Row 5 begins a second table"):
        data.read_counts(file(FIRST + "\ndate,tests,beds\n2031-03-03,60,2\n"))


def test_a_constant_label_names_only_an_unnamed_amount():
    frame = pd.DataFrame({"date": DAYS, "value": A})
    assert codes(data.read_counts(frame.assign(level="Admin0", source="hospital survey"))) == []
    assert codes(data.read_counts(frame.assign(indicator="deaths"))) == ["not_new_cases"]


@pytest.mark.parametrize(("name", "expected"), [("influenza", A), ("RSV", B), ("Hand, foot and mouth disease", C)])
def test_diseases_by_their_english_names(name, expected):
    series = {"インフルエンザ": A, "ＲＳウイルス感染症": B, "手足口病": C}
    for frame in (long(series, "疾病"), pd.DataFrame(series, DAYS)):
        np.testing.assert_array_equal(data.read_counts(frame, disease=name).series, expected)
