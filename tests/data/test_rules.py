"""The documented rules for what is odd in a series."""

import numpy as np
import pandas as pd
import pytest

from epigrad import InputError, read_counts

NAN = np.nan


def read(values, name="cases", **options):
    return read_counts(pd.Series(values, pd.date_range("2021-03-01", periods=len(values)), name=name), **options)


def codes(counts):
    return [entry["code"] for entry in counts.warnings]


@pytest.mark.parametrize(
    ("levels", "expected", "warned"),
    [
        ([0, 2, 5], [0, 2, 3], []),
        ([40, 42, 45], [NAN, 2, 3], []),
        ([0, 2, NAN, 9, 10], [0, 2, 7, 1], ["several_days"]),
        ([0, 10, 20, 2, 30, 35], [0, 10, 10, 10, 5], ["cumulative_falls", "several_days"]),
        ([0, 10, 900, 30, 35, 36, 37], [0, 10, 20, 5, 1, 1], ["cumulative_falls", "several_days"]),
        ([0, 50, 60, 30, 31, 33, 36], [0, 50, 10, NAN, 1, 2, 3], ["cumulative_falls"]),
        ([0, 50, 60, 30], [0, 50, 10], ["cumulative_falls"]),
    ],
    ids=["from nothing", "from above 0", "gap", "dip", "spike", "revision", "incomplete last row"],
)
def test_running_totals(levels, expected, warned):
    counts = read(levels, "cumulative cases")
    np.testing.assert_array_equal(counts.series, expected)
    assert codes(counts) == warned
    assert (counts.starts[1:] - counts.series.index[:-1] == pd.Timedelta(days=1)).all()


def test_a_running_total_is_told_from_a_wave_by_its_numbers():
    wave = np.random.default_rng(0).poisson(300 * np.exp(-(np.linspace(-2, 2, 90) ** 2)))
    np.testing.assert_array_equal(read(wave).series, wave)
    np.testing.assert_array_equal(read(wave.cumsum()).series[1:], wave[1:])
    np.testing.assert_array_equal(read(wave.cumsum(), counts="daily").series, wave.cumsum())
    with pytest.raises(InputError, match="counts='daily'"):
        read(wave, "cumulative")


def test_a_short_climb_is_refused_unless_it_is_named():
    for days in (5, 6, 12):
        with pytest.raises(InputError, match="counts='cumulative', as a keyword of read_counts"):
            read([2**day for day in range(days)])
    assert codes(read([2**day for day in range(12)], "new cases")) == []


def test_missing_negative_unreadable_and_duplicate_days(file):
    rows = ["1,4", "2,", "4,-2", "5,<5", "6,3", "6,3", "7,1", "7,2", "8,n/a", "9,0"]
    counts = read_counts(file("date,cases\n" + "".join(f"2021-03-0{row}\n" for row in rows)))
    np.testing.assert_array_equal(counts.series, [4, NAN, NAN, NAN, NAN, 3, NAN, NAN, 0])
    assert [(entry["code"], [day[-1] for day in entry["dates"]]) for entry in counts.warnings] == [
        ("unreadable", ["5"]),
        ("duplicate_date", ["6"]),
        ("duplicate_date", ["7"]),
        ("negative_count", ["4"]),
        ("missing", ["2", "3", "8"]),
    ]
    assert codes(counts.between("2021-03-04", "2021-03-05")) == ["unreadable", "negative_count"]


@pytest.mark.parametrize("middle", [[48, 52, 600], [0, 0, 150]], ids=["spike", "after silence"])
def test_a_backlog_is_reported_and_kept_unless_skipped(middle):
    values = [50, 44, 57, 49, 53, *middle, 47, 55, 51, 46]
    counts = read(values)
    assert counts.series.tolist() == values
    assert [(entry["code"], entry["dates"]) for entry in counts.warnings] == [("backlog", ["2021-03-08"])]
    assert np.isnan(read(values, skip=["2021-03-08"]).series["2021-03-08"])


@pytest.mark.parametrize("between", [0, NAN])
def test_daily_reports_that_turn_weekly(between):
    weeks = [total for week in (70, 63, 77, 56, 49) for total in [*[between] * 6, week]]
    counts = read([9, 12, 8, 11, 10, 9, 12, *weeks])
    assert counts.series.tolist()[7:] == [70, 63, 77, 56, 49]
    assert ((counts.series.index - counts.starts).days[7:] == 6).all()
    assert codes(counts) == ["weekly_stretch"]


def test_a_sum_is_missing_where_a_part_is():
    frame = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=3).repeat(2), "age": ["young", "old"] * 3})
    counts = read_counts(frame.assign(cases=[5, 2, NAN, 4, 1, 1]))
    np.testing.assert_array_equal(counts.series, [7, NAN, 2])


def by_age(column, counts=None, where=None, **parts):
    """A table with a row for each part on each day on which it has a number."""
    wide = pd.DataFrame(parts, pd.date_range("2021-03-01", periods=5, name="date")).rename_axis(columns="age")
    return read_counts(wide.stack().dropna().rename(column).reset_index(), counts=counts, where=where)


def test_a_small_part_with_no_row_had_no_cases():
    counts = by_age("cases", young=[5, 3, 8, 4, 6], old=[2, NAN, NAN, 1, NAN])
    assert (counts.series.tolist(), codes(counts)) == ([7, 3, 8, 5, 6], [])


def test_a_large_part_with_no_row_is_not_taken_for_none():
    parts = {"young": [50, 31, 80, 44, 62], "old": [70, NAN, NAN, 90, 85]}
    with pytest.raises(InputError, match="counts='sparse'"):
        by_age("cases", **parts)
    assert by_age("cases", "sparse", **parts).series.tolist() == [120, 31, 80, 134, 147]
    np.testing.assert_array_equal(by_age("cases", "daily", **parts).series, [120, NAN, NAN, 134, 147])


def test_a_parts_rise_across_a_gap_is_not_put_on_one_day():
    counts = by_age("cumulative cases", young=[0, 30, 80, 140, 160], old=[0, NAN, NAN, 90, 120])
    assert (counts.series.tolist(), counts.starts[1]) == ([0, 230, 50], pd.Timestamp("2021-03-02"))


def test_a_running_total_that_joins_the_sum_late_is_warned_of():
    counts = by_age("cumulative cases", young=[0, 3, 8, 14, 16], old=[NAN, NAN, NAN, 40, 41])
    assert [(entry["code"], entry["dates"]) for entry in counts.warnings] == [("part_joins", ["2021-03-04"])]


def test_rows_with_no_label_are_added_to_larger_parts():
    counts = by_age("cases", young=[50, 31, 80, 44, 62], old=[20, 35, 11, 18, 9], **{"": [1, 0, 2, 1, 3]})
    assert (counts.series.iloc[0], codes(counts)) == (71, [])
    between = by_age("cases", young=[50, 31, 80, 44, 62], old=[20, 75, 41, 68, 39], **{"": [61, 52, 49, 70, 66]})
    assert between.series.iloc[0] == 131


def test_rows_with_no_label_that_may_be_the_whole_are_refused():
    series = {
        ("A", ""): [500, 310, 800],
        ("A", "North"): [90, 120, 70],
        ("B", "East"): [9, 4, 7],
        ("B", "West"): [1, 8, 3],
    }
    wide = pd.DataFrame(series, pd.date_range("2021-03-01", periods=3, name="date"))
    frame = wide.rename_axis(columns=["country", "province"]).melt(ignore_index=False, value_name="cases").reset_index()
    with pytest.raises(InputError, match="may be the whole"):
        read_counts(frame, "A")
    assert [read_counts(frame, "A", where={"province": value}).series.iloc[0] for value in ("", "*")] == [500, 590]


def test_numbers_that_are_not_whole_are_warned_of():
    assert codes(read([5.5, 3, 4])) == ["not_whole"]


def test_a_column_that_the_user_insists_on_is_read_with_a_warning():
    assert codes(read([5, 3, 4], "tests", column="tests")) == ["not_new_cases"]


def test_json_lists_the_day_that_a_running_total_lacks(cli, file):
    printed = cli(
        "data", file("date,cumulative\n2021-03-01,0\n2021-03-02,2\n2021-03-04,9\n2021-03-05,9\n"), "--json"
    ).json
    assert (printed["counts"], printed["days"]) == ([0, 2, None, 7, 0], [1, 1, 0, 2, 1])
