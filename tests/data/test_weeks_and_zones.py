"""Dates whose day depends on a convention: numbered weeks, and time stamps."""

from pathlib import Path

import pandas as pd
import pytest

from epigrad import InputError, read_counts

CASES = Path(__file__).parent / "cases"
COUNTS = [14, 22, 9, 61, 55, 37]


def codes(counts):
    return [entry["code"] for entry in counts.warnings]


def test_epiweeks_are_mmwrs(cli):
    read = cli("data", CASES / "epiweek_2026.csv", "--json").json
    assert (read["last"], read["warnings"]) == ("2026-02-28", [])
    assert cli("data", CASES / "epiweek_2026.csv", "--dates", "iso", "--json").json["last"] == "2026-02-22"


@pytest.mark.parametrize(
    ("header", "week", "ends", "doubtful"),
    [
        ("Epi Week", "20260{}", 14, False),
        ("epiweek", "20260{}.0", 14, False),
        ("epiweek", "2.0260{}E+05", 14, False),
        ("year,epi_week", "2026,{}", 14, False),
        ("EpiYear,EpiWeek", "2026,{}", 14, False),
        ("year,CDC week", "2026,{}", 14, False),
        ("epiweek", "2026-W0{}", 14, True),
        ("ano,semana epidemiológica", "2026,{}", 8, True),
        ("year,epidemiological week", "2026,{}", 8, True),
        ("epi week (ISO)", "20260{}", 8, False),
        ("year,week", "2026,{}", 8, False),
    ],
)
def test_the_header_says_which_weeks(file, header, week, ends, doubtful):
    rows = [f"{week.format(number)},{count}" for number, count in enumerate(COUNTS, 1)]
    path = file("\n".join([f"{header},cases", *rows]))
    if doubtful:
        with pytest.raises(InputError, match=r"dates='mmwr'.*dates='iso'"):
            read_counts(path)
    counts = read_counts(path, dates={14: "mmwr", 8: "iso"}[ends] if doubtful else None)
    assert (counts.series.index[-1], codes(counts)) == (pd.Timestamp(2026, 2, ends), [])


def test_japans_midnights_in_utc(cli):
    command = ("data", CASES / "utc_midnight_japan.csv", "--region", "Tokyo", "--json")
    refused = cli(*command)
    assert refused.code == 2 and "a day early" in refused.stderr and "--dates Asia/Tokyo" in refused.stderr
    for zone, first in [("Asia/Tokyo", "2031-03-03"), ("UTC", "2031-03-02")]:
        read = cli(*command, "--dates", zone, "--json").json
        assert (read["first"], read["warnings"]) == (first, [])


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Asia/Kolkata", "Europe/Berlin", "Europe/London", "Pacific/Auckland"])
@pytest.mark.parametrize(
    "written",
    [
        lambda stamp: stamp,
        lambda stamp: f"{stamp:%FT%T}.000Z",
        lambda stamp: f"{stamp:%Y/%m/%d %T}+00",
        lambda stamp: f"{stamp:%a, %d %b %Y %T} GMT",
        lambda stamp: f"{stamp:%m/%d/%Y %I:%M %p} UTC",
        lambda stamp: stamp.timestamp(),
        lambda stamp: int(stamp.timestamp()) * 10**3,
        lambda stamp: int(stamp.timestamp()) * 10**9,
    ],
)
def test_midnights_elsewhere(zone, written):
    days = pd.date_range("2031-03-27", periods=6)
    frame = pd.DataFrame({"date": map(written, days.tz_localize(zone).tz_convert("UTC")), "cases": COUNTS})
    with pytest.raises(InputError, match="a day early"):
        read_counts(frame)
    counts = read_counts(frame, dates=zone)
    assert (list(counts.series.index), counts.series.tolist(), codes(counts)) == (list(days), COUNTS, [])


@pytest.mark.parametrize("time", ["T00:00:00Z", "T05:00:00Z", "T23:59:59Z", "T00:00:00+09:00", " 15:00", "T15:2{}:00Z"])
def test_other_stamps_are_read_as_written(time):
    stamps = [f"2031-03-0{day}{time.format(day)}" for day in range(1, 7)]
    counts = read_counts(pd.DataFrame({"date": stamps, "cases": COUNTS}))
    assert (counts.series.index[0].day, codes(counts)) == (1, [])


def test_a_zone_that_is_unknown_or_of_no_use():
    with pytest.raises(InputError, match="Asia/Tokio"):
        read_counts(CASES / "utc_midnight_japan.csv", dates="Asia/Tokio")
    assert codes(read_counts(CASES / "epiweek_2026.csv", dates="Asia/Tokyo")) == ["time_zone"]


@pytest.mark.parametrize("time", ["20:30:00+05:30", "10:00:00-05:00"])
def test_japans_midnights_at_another_offset(time):
    frame = pd.DataFrame({"date": [f"2031-03-0{day}T{time}" for day in range(1, 7)], "cases": COUNTS})
    with pytest.raises(InputError, match="a day early"):
        read_counts(frame)
    assert read_counts(frame, dates="Asia/Tokyo").series.index[0].day == 2


@pytest.mark.parametrize(
    ("header", "first", "doubtful"),
    [
        ("date", "2031-03-03", True),
        ("week", "2031-03-02", True),
        ("date", "2031-03-02", False),
        ("truth_date", "2031-03-02", False),
    ],
)
def test_a_date_that_may_begin_its_week_is_refused(header, first, doubtful):
    frame = pd.DataFrame({header: pd.date_range(first, periods=6, freq="7D"), "cases": COUNTS})
    if doubtful:
        with pytest.raises(InputError, match="dated='first'"):
            read_counts(frame)
    counts = read_counts(frame, dated="last" if doubtful else None)
    assert (counts.series.index[0], codes(counts)) == (pd.Timestamp(first), [])
    assert read_counts(frame, dated="first").starts[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("header", "counts", "days"), [("weekly cases", None, 7), ("cases", "weekly", 7), ("cases", None, 1)]
)
def test_a_bare_list_may_be_of_weeks(file, header, counts, days):
    read = read_counts(file("\n".join(map(str, [header, *COUNTS]))), counts=counts, first_day="2031-03-03")
    assert (read.interval_days, read.starts[0], read.series.tolist()) == (days, pd.Timestamp("2031-03-03"), COUNTS)


def test_japans_days_off_need_real_dates():
    frame = pd.DataFrame({"day": range(6), "cases": COUNTS})
    with pytest.raises(InputError, match="first_day"):
        read_counts(frame, "Tokyo")
    assert read_counts(frame, "Tokyo", first_day="2031-03-03").in_japan


def test_the_weeks_of_pandas_end_on_their_dates():
    weeks = pd.Series(COUNTS * 7, pd.date_range("2031-03-03", periods=42)).resample("W").sum()
    counts = read_counts(weeks)
    assert (list(counts.series.index), codes(counts)) == (list(weeks.index), [])
