"""One small table for each kind of trap. All numbers are made up."""

import datetime
import gzip
import io
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from epigrad import InputError, read_counts
from epigrad.data import limits
from epigrad.errors import command_line

DAYS = pd.date_range("2020-04-29", periods=4)
COUNTS = [815, 1234, 0, 7]


def table(header, row, counts=COUNTS):
    """`row` is formatted with the day `d`, the count `n`, its running total `c` and the row's number `i`."""
    rows = zip(DAYS, counts, np.cumsum(COUNTS), strict=True)
    return "\n".join([header, *(row.format(d=d, n=n, c=c, i=i) for i, (d, n, c) in enumerate(rows))]) + "\n"


CLEAN = table("date,cases", "{d:%F},{n}")


def check(counts):
    assert counts.series.tolist() == COUNTS
    assert list(counts.series.index) == list(DAYS)
    assert counts.warnings == []


SHAPES = {
    "no header": (table("", "{d:%F},{n}"), {}),
    "spaces": (table("date   cases", " {d:%F}   {n}"), {}),
    "markdown": (table("| date | cases |\n|---|---|", "| {d:%F} | {n} |"), {}),
    "declared separator": (table("sep=;\ndate;cases", "{d:%F};{n}"), {}),
    "titles": ("Cases by date\nExported,2021-01-05\nDate,2021-01-06\nRows,4\n\n" + CLEAN, {}),
    "comments": ("# made up, for a test\n# 2020-06-01\n" + CLEAN, {}),
    "totals and notes": (CLEAN + "Total,2056\n,2056\n\nSource: a survey of 2020\n", {}),
    "total first": (table("date,cases\nTotal,2056", "{d:%F},{n}"), {}),
    "units": (table("date,cases,beds\n,people,beds", "{d:%F},{n},3"), {}),
    "merged header": (table(",Osaka,,Tokyo,\ndate,cases,deaths,cases,deaths", "{d:%F},1,2,{n},3"), {"region": 13}),
    "region in the name": (table("date,京都_感染者数,東京都_感染者数", "{d:%F},{n},3"), {"region": "Kyoto"}),
    "foreign regions": (table("date,West Virginia,Virginia", "{d:%F},1,{n}"), {"region": "virginia"}),
    "pandas index": (table(",date,x1", "{i},{d:%F},{n}"), {}),
    "R's index": ("date,cases\n" + "".join(f"{i},{row}\n" for i, row in enumerate(CLEAN.split()[1:], 1)), {}),
    "three columns": (table("年,月,日,曜日,検査数,陽性者数", "令和2年,{d.month}月,{d.day},水,9999,{n}"), {}),
    "decoys": (
        table(
            "id,date,tests,cases_7day_avg,cases_per_100k,total_cases,new_cases,new_deaths",
            "{i},{d:%F},9,1.5,2,{c},{n},1",
        ),
        {},
    ),
    "Italian": (table("data,stato,totale_positivi,nuovi_positivi,deceduti", "{d:%F}T18:00:00,ITA,{c},{n},1"), {}),
    "German": (table("Datum;Fälle;Inzidenz", "{d:%d.%m.%Y};{n};1,5", ["815", "1.234", "0", "7"]), {}),
    "full width": (table("日付,感染者数", "{d:%Y年%m月%d日}(水),{n}", ["８１５", '"１，２３４"', "０人", "7※"]), {}),
    "spaced thousands": (table("date\tcas", "{d:%d %b %Y}\t{n}", ["815,0", "1\u202f234,0", "0,0", "7,0"]), {}),
    "era": (table("公表日,人数", "R2.{d.month}.{d.day},{n}"), {}),
    "no year": (table("date,cases", "{d.month}月{d.day}日,{n}"), {"year": 2020}),
    "compact": (table("date,cases", "{d:%Y%m%d},{n}"), {}),
    "serials": (table("when,cases", "4395{i},{n}"), {}),
    "day numbers": (table("day,cases", "{i},{n}"), {"first_day": "2020-04-29"}),
    "bare list": (table("cases", "{n}"), {"first_day": "2020-04-29"}),
    "a constant date too": (table("updated,week,date,cases", "2021-01-01,{d:%G-W%V},{d:%F},{n}"), {}),
    "amounts in rows": (table("date,type,value", "{d:%F},deaths,1\n{d:%F},confirmed,{n}"), {}),
    "ages with a total": (table("date,age,cases", "{d:%F},0-19,0\n{d:%F},All ages,{n}\n{d:%F},20+,{n}"), {}),
    "sexes": (table("date,sex,cases", "{d:%F},f,0\n{d:%F},m,{n}"), {}),
    "date written once": (table("date,pref,cases", "{d:%F},Mie,1\n,Nara,{n}"), {"region": "奈良"}),
    "codes only": (table("date,pref_code,cases", "{d:%F},01,{n}\n{d:%F},13,2"), {"region": "Hokkaido"}),
    "country above its provinces": (
        table("date,country,province,cases", "{d:%F},X,,{n}\n{d:%F},X,North,1"),
        {"region": "X"},
    ),
    "where": (table("date,source,cases", "{d:%F},lab,{n}\n{d:%F},press,2"), {"where": ["source=lab"]}),
    "blocks": (table("Flu\ndate,cases", "{d:%F},2") + "\nCOVID-19\n" + CLEAN, {"disease": "covid-19"}),
    "across": (",4/29/20,4/30/20,5/1/20,5/2/20,Total\ntests,9,9,9,9,36\ncases,815,1234,0,7,2056\n", {}),
    "across, one row": ("2020-04-29,2020-04-30,2020-05-01,2020-05-02\n815,1234,0,7\n", {}),
    "across, with weekdays": (
        "city,4月29日,4月30日,5月1日,5月2日\n,水,木,金,土\nA,815,1234,0,7\nB,1,1,1,1\n",
        {"region": "A", "year": 2020},
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes(file, name):
    text, options = SHAPES[name]
    check(read_counts(file(text), **options))


REFUSALS = {
    "day or month": ("date,cases\n03/04/2021,1\n04/04/2021,2\n05/04/2021,1\n", {}, "--dates dmy or --dates mdy"),
    "no year": (table("date,cases", "{d:%b %d},{n}"), {}, "--year"),
    "no such day": (CLEAN.replace("04-30", "04-31"), {}, "Row 3.*2020-04-31"),
    "mistyped day": (CLEAN.replace("2020-04-30", "2020-0430"), {}, "Row 3.*2020-0430"),
    "wrong order given": (table("date,cases", "{d:%d/%m/%Y},{n}"), {"dates": "mdy"}, "no such date"),
    "two dates": (table("onset,diagnosis,cases", "{d:%F},2020-06-0{n:.1},1", "1234"), {}, "--date-column"),
    "unquoted thousands": (CLEAN.replace("1234", "1,234"), {}, "Row 3 has more cells"),
    "unclosed quote": (table("date,cases,note", "{d:%F},{n},").replace("5,\n", '5,"see\n'), {}, "quote"),
    "thousands or decimals": (table("date,cases", "{d:%F},1.23{i}"), {}, "--decimal"),
    "only tests": (table("date,code,tests", "{d:%F},130001,{n}"), {}, "tests.*--column"),
    "only deaths and means": (table("date,deaths,cases (7-day mean)", "{d:%F},1,{n}"), {}, "No column is named"),
    "two kinds of case": (table("date,imported cases,local cases", "{d:%F},1,{n}"), {}, "imported.*local.*--column"),
    "a flag beside the counts": (table("Datum,AnzahlFall,NeuerFall", "{d:%F},{n},0"), {}, "AnzahlFall.*--column"),
    "two regions": (table("date,state,cases", "{d:%F},A,1\n{d:%F},B,{n}"), {}, "--region"),
    "another region": (table("date,都道府県名,cases", "{d:%F},長野県,{n}"), {"region": "Tokyo"}, "Unknown region"),
    "a country's or a state's": (
        table("date,country,state,cases", "{d:%F},Georgia,,1\n{d:%F},US,Georgia,{n}"),
        {"region": "Georgia"},
        "--where",
    ),
    "part of Japan": (table("date,Tokyo,Osaka", "{d:%F},1,{n}"), {"region": "Japan"}, "Unknown region"),
    "two sources": (table("date,source,cases", "{d:%F},lab,{n}\n{d:%F},press,2"), {}, "--where"),
    "repeated dates": (table("date,cases", "{d:%F},{n}\n{d:%F},2"), {}, "Dates repeat"),
    "a list of cases": (table("No,公表_年月日,年代", "{i},{d:%F},20代"), {}, "--counts rows"),
    "too long": (CLEAN + "2090-01-01,1\n", {}, "20,000 days"),
    "stray byte": (
        "date,市,cases\n2020-01-01,".encode() + b"\xe9,1\n2020-01-02,\xe5\xb8\x82,1\n",
        {"encoding": "utf-8"},
        "Line 2.*--encoding",
    ),
    "not text": (bytes(range(255)), {}, "not text.*--encoding"),
    "page": ("<!DOCTYPE html><html>", {}, "web page"),
    "empty": ("", {}, "empty"),
    "header only": ("date,cases\n", {}, "no rows"),
    "cut-off gzip": (gzip.compress(CLEAN.encode())[:-9], {}, "gzip"),
}


def as_keyword(flag):
    return flag[1].replace("-", "_") + "=" + (repr(flag[2]) if flag[2] else "")


@pytest.mark.parametrize("name", REFUSALS)
def test_refusals_name_the_file_and_the_cause(file, name):
    content, options, cause = REFUSALS[name]
    with command_line(), pytest.raises(InputError, match=f"table.csv: .*{cause}"):
        read_counts(file(content), **options)
    in_python = re.sub(r"--([a-z-]+)(?: (\w+))?", as_keyword, cause)
    with pytest.raises(InputError, match=f"table.csv: .*{in_python}") as refusal:
        read_counts(file(content), **options)
    assert " --" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "options", "first", "last"),
    [
        ("date,cases\n03/04/2021,2\n04/04/2021,1\n", {"dates": "dmy"}, "2021-04-03", "2021-04-04"),
        ("date (mm/dd/yyyy),cases\n03/04/2021,2\n03/05/2021,1\n", {}, "2021-03-04", "2021-03-05"),
        ("date,cases\n1月2日,2\n1月1日,1\n12月31日,3\n", {"year": 2020}, "2020-12-31", "2021-01-02"),
        ("week,cases\n2020-W53,2\n2021-W01,1\n", {}, "2020-12-28", "2021-01-10"),
        ("year_week,cases\n2020-53,2\n2021-01,1\n", {}, "2020-12-28", "2021-01-10"),
        ("year,week,cases\n2020,53,2\n2021,1,1\n", {}, "2020-12-28", "2021-01-10"),
        ("MMWR year,MMWR week,cases\n2020,53,2\n2021,1,1\n", {}, "2020-12-27", "2021-01-09"),
        ("週,報告数\n第52週,2\n第1週,1\n", {"year": 2023}, "2023-12-25", "2024-01-07"),
        ("期間,報告数\n2023/12/25～12/31,2\n2024/1/1～1/7,1\n", {}, "2023-12-25", "2024-01-07"),
        ("from,to,cases\n2023-12-25,2023-12-31,2\n2024-01-01,2024-01-04,1\n", {}, "2023-12-25", "2024-01-04"),
        ("week_start,cases\n2023-12-25,2\n2024-01-01,1\n", {}, "2023-12-25", "2024-01-07"),
        ("date,cases\n2023-12-31,2\n2024-01-07,1\n2024-01-21,3\n", {}, "2023-12-25", "2024-01-21"),
        ("month,cases\n2024-01,2\n2024-02,1\n", {}, "2024-01-01", "2024-02-29"),
    ],
)
def test_the_days_that_are_covered(file, text, options, first, last):
    counts = read_counts(file(text), **options)
    assert (counts.starts[0], counts.series.index[-1]) == (pd.Timestamp(first), pd.Timestamp(last))
    assert (counts.starts[1:] - counts.series.index[:-1] == pd.Timedelta(days=1)).all()


def test_each_region_passes_new_year_on_its_own(file):
    rows = [f"{day},{name},{n}" for name in "AB" for n, day in enumerate(["Dec 31", "Jan 1"])]
    counts = read_counts(file("\n".join(["date,region,cases", *rows])), "B", year=2020)
    assert counts.describe().items() >= {"first": "2020-12-31", "last": "2021-01-01"}.items()


def test_a_list_of_cases_is_counted_when_asked(file):
    text = "No,date,age\n1,2020-04-01,20\n2,2020-04-01,30\n3,2020-04-03,20\n"
    assert read_counts(file(text), counts="rows").series.tolist() == [2, 0, 1]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (table("date,ALL,Texas", "{d:%F},{n},1"), {"region": "ALL"}, ("ALL", False, None)),
        (table("date,ALL,Mie", "{d:%F},{n},1"), {}, ("Japan", True, 126_146_099)),
        (table("date,ALL,Mie", "{d:%F},1,{n}"), {"column": "Mie"}, ("Mie", True, 1_770_254)),
        (table("date,district,cases", "{d:%F},13,{n}\n{d:%F},14,1"), {"region": 13}, ("13", False, None)),
        (table("date,都道府県名,市区町村名,cases", "{d:%F},長野県,松本市,{n}"), {}, ("松本市", False, None)),
        (table("date,country,cases,population", "{d:%F},Chad,{n},16000000"), {}, ("Chad", False, 16e6)),
        (CLEAN, {"region": "東京"}, ("Tokyo", True, 14_047_594)),
    ],
)
def test_a_population_is_given_only_where_it_is_known(file, text, options, expected):
    counts = read_counts(file(text), **options)
    check(counts)
    assert (counts.region, counts.in_japan, counts.population) == expected


@pytest.mark.parametrize(
    "source",
    [
        pd.Series(COUNTS, DAYS),
        pd.Series(COUNTS, DAYS.tz_localize("Asia/Tokyo"), dtype="Int64", name="cases"),
        pd.Series(COUNTS, DAYS.to_period("D"), dtype=float),
        pd.DataFrame({"deaths": 1, "cases": COUNTS, "day": DAYS.date}, index=[7, 3, 9, 4]),
        pd.DataFrame({("Tokyo", "cases"): COUNTS, ("Tokyo", "deaths"): 1}, index=DAYS),
        pd.DataFrame({"region": "A", "date": DAYS, "n": COUNTS}).set_index(["region", "date"]),
    ],
)
def test_pandas(source):
    check(read_counts(source))


def test_parquet_gzip_and_standard_input(file, monkeypatch):
    check(read_counts(file(pd.DataFrame({"cases": COUNTS}, DAYS).to_parquet())))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode()))))
    check(read_counts("-"))


def test_a_workbook_needs_a_sheet_only_if_several_have_tables(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Notes on the data"])
    for name, counts in [("東京都", COUNTS), ("Osaka", [1, 2, 1, 2])]:
        sheet = book.create_sheet(name)
        for row in [("date", "cases"), *zip(DAYS.date, counts, strict=True)]:
            sheet.append(row)
        book.save(path)
        check(read_counts(path, region="Tokyo" if name == "Osaka" else None))
    check(read_counts(path, sheet=2))
    with pytest.raises(InputError, match=r"Osaka.*sheet="):
        read_counts(path)


def test_the_limits_are_checked_before_any_parsing(file, tmp_path, monkeypatch):
    with (tmp_path / "sparse.csv").open("wb") as sparse:
        sparse.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(InputError, match="500 MB"):
        read_counts(tmp_path / "sparse.csv")
    with pytest.raises(InputError, match="20,000,000 rows"):
        read_counts(file(b"\n" * (limits.MOST_ROWS + 2)))
    monkeypatch.setattr(limits, "MOST_BYTES", 10**6)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", bytes(2 * 10**6))
    for path in (tmp_path / "packed.xlsx", file(gzip.compress(bytes(2 * 10**6)))):
        with pytest.raises(InputError, match="1 MB, unpacked"):
            read_counts(path)


def test_dates_may_be_given_in_any_type(file):
    counts = read_counts(file(CLEAN)).between(datetime.date(2020, 4, 30), np.datetime64("2020-05-01"))
    assert (counts.series.tolist(), counts.whole.tolist()) == (COUNTS[1:3], COUNTS)
