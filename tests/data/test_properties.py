"""Random series in random layouts read back, and nothing gives a traceback."""

import contextlib
import csv
import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epigrad import InputError, data

SPELLINGS = [
    lambda day: f"{day:%Y-%m-%d}",
    lambda day: f"{day:%Y-%m-%dT%H:%M:%S}+09:00",
    lambda day: f"{day.year}/{day.month}/{day.day}",
    lambda day: f"{day:%d/%m/%Y}",
    lambda day: f"{day.month}/{day.day}/{day:%y}",
    lambda day: f"{day:%d.%m.%Y}",
    lambda day: f"{day:%d-%b-%y}",
    lambda day: f"{day:%A, %B %d, %Y}",
    lambda day: f"{day:%Y%m%d}",
    lambda day: f"{day.year}年{day.month}月{day.day}日",
    lambda day: f"令和{day.year - 2018}年{day.month}月{day.day}日",
    lambda day: f"R{day.year - 2018}.{day.month}.{day.day}",
    lambda day: str((day - pd.Timestamp("1899-12-30")).days),
]
NOTATIONS = [
    str,
    "{:,}".format,
    "{:.1f}".format,
    lambda n: f"{n:,.2f}".translate(str.maketrans(",.", ".,")),
    lambda n: f"{n:,}".replace(",", " "),
    lambda n: str(n).translate(str.maketrans("0123456789", "０１２３４５６７８９")),
]
NAMES = [
    ("date", "region", "new cases", "deaths", "Tokyo", "Osaka"),
    ("日付", "都道府県", "新規陽性者数", "死亡者数", "東京都", "大阪府"),
]


@st.composite
def files(draw):
    """A file's bytes, and Tokyo's series in it."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))

    def pick(choices):
        return choices[rng.integers(len(choices))]

    days = pd.date_range(
        pd.Timestamp("2019-06-01") + pd.Timedelta(days=rng.integers(1500)), periods=rng.integers(35, 60)
    )
    truth = pd.Series(rng.integers(0, pick([9, 900, 90_000]), len(days)), days, dtype=float)
    truth.iloc[rng.integers(1, len(days) - 1, pick([0, 3]))] = np.nan
    spell, write, case = pick(SPELLINGS), pick(NOTATIONS), pick([str, str.upper, str.title])
    date, region, cases, deaths, tokyo, osaka = map(case, pick(NAMES))
    cells = [(spell(day), pick(["", "NA", "-"]) if np.isnan(n) else write(int(n))) for day, n in truth.items()]
    cells = cells[:: pick([1, -1])]
    shape = pick(["single", "wide", "long", "across"])
    if shape == "across":
        rows = [[region, *(day for day, _ in cells)], [osaka, *"1" * len(cells)], [tokyo, *(n for _, n in cells)]]
    else:
        rows = {
            "single": [[date, deaths, cases], *([day, "1", n] for day, n in cells)],
            "wide": [[date, osaka, tokyo], *([day, "1", n] for day, n in cells)],
            "long": [[date, region, cases], *(row for day, n in cells for row in ([day, osaka, "1"], [day, tokyo, n]))],
        }[shape]
        order = rng.permutation(3)
        rows = [[row[index] for index in order] for row in [*rows, *pick([[], [["Total", "", "99"]]])]]
        if pick([False, True]):
            rows = [[str(index - 1) if index else "", *row] for index, row in enumerate(rows)]
    rows.insert(rng.integers(1, len(rows)), [])
    rows = [*pick([[], [["Made-up counts"], []], [["Updated", "2024-01-05"]]]), *rows, *pick([[], [["* provisional"]]])]
    text = io.StringIO()
    style = {"delimiter": pick(",;\t|"), "lineterminator": pick(["\n", "\r\n", "\r"]), "quoting": pick([0, 1])}
    csv.writer(text, **style).writerows(rows)
    encoding = pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp932", "euc-jp"])
    return pick([bytes, gzip.compress])(text.getvalue().encode(encoding)), truth


@settings(max_examples=200)
@given(files())
def test_random_layouts_read_back(file, written):
    content, truth = written
    series = data.read_counts(file(content), region="Tokyo").series
    assert list(series.index) == list(truth.index)
    np.testing.assert_array_equal(series, truth)


@st.composite
def grouped_files(draw):
    """One table of counts by group, with or without totals under labels that no list of words knows."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    days = pd.date_range("2031-03-03", periods=rng.integers(14, 40)).strftime("%Y-%m-%d")
    names = [["0-19", "20-39", "40-64", "65+"], ["north", "east", "south", "west"]][rng.integers(2)]
    wide = pd.DataFrame(rng.poisson(rng.uniform(5, 300, 4), (len(days), 4)), pd.Index(days, name="date"), names)
    truth = wide.sum(axis=1)
    if rng.random() < 0.4:
        wide["zone q"] = wide[list(rng.choice(names, 2, replace=False))].sum(axis=1)
    if rng.random() < 0.7:
        wide[str(rng.choice(["Total", "00+", "Alle", "tous", "全年代"]))] = truth
    wide = wide[list(rng.permutation(wide.columns))]
    shape = rng.choice(["long", "nested", "across", "wide"])
    table = wide.reset_index()
    if shape == "across":
        table = wide.T.rename_axis("age").reset_index()
    elif shape != "wide":
        table = table.melt("date", var_name="age", value_name="cases")
        if shape == "nested":
            men = rng.binomial(wide[names], 0.4)
            share = {name: men[:, index] for index, name in enumerate(names)}
            inside = {name: wide[name].to_numpy() for name in names}
            for label in wide.columns.difference(names):
                pairs = [[a, b] for a in names for b in names if a < b and (inside[a] + inside[b] == wide[label]).all()]
                share[label] = sum(share[name] for name in (pairs[0] if pairs else names))
            male = np.concatenate([share[label] for label in wide.columns])
            sexes = {"m": male, "f": table["cases"] - male} | ({"t": table["cases"]} if rng.random() < 0.5 else {})
            table = pd.concat([table.assign(sex=sex, cases=counts) for sex, counts in sexes.items()])
        table = table.sample(frac=1, random_state=rng)
    pieces = [table]
    if shape != "across" and rng.random() < 0.3:
        pieces = [table.iloc[:7], table.iloc[7:][list(rng.permutation(table.columns))]]
    separator = str(rng.choice([",", ";", "\t"]))
    return "".join(piece.to_csv(index=False, sep=separator) for piece in pieces), shape, truth


@settings(max_examples=150)
@given(grouped_files())
def test_totals_never_change_the_counts(file, written):
    text, shape, truth = written
    try:
        counts = data.read_counts(file(text))
    except InputError as refusal:
        # Only columns of unknown meaning are the user's to choose from.
        assert shape == "wide" and "column=" in str(refusal)
    else:
        assert counts.series.tolist() == truth.tolist()


READERS = [
    data.read_counts,
    data.read_regions,
    data.read_series,
    data.read_measures,
    data.read_surveys,
    data.read_contacts,
]
CELLS = "date day week year month cases cumulative share size start end region age total Tokyo 全国 定当 0 1 2 -3 53  "
CELLS += "2021 1.5 9999-01-01 "
CELLS += '1e999 44470 2021-03-01 2021-03-02 2021-03-08 2021-02-30 1/2/21 13/1/21 3月1日 2021-W09 2021-03 - " ²'


def read_or_refuse(path):
    for reader in READERS:
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=UserWarning):
            reader(path)


@settings(max_examples=100)
@given(st.sampled_from([b"", b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xff\xfe"]), st.binary(max_size=200))
def test_arbitrary_bytes_are_refused(file, start, rest):
    with pytest.raises(InputError):
        data.read_counts(file(start + b"\x02" + rest + b"\x81"))


@pytest.mark.filterwarnings("error")
@settings(max_examples=150)
@given(st.lists(st.lists(st.sampled_from(["", *CELLS.split()]), min_size=1, max_size=4), max_size=6))
def test_nonsense_tables_give_no_traceback(file, rows):
    read_or_refuse(file("\n".join(map(",".join, rows))))


@settings(max_examples=40)
@given(files(), st.integers(0, 2000), st.integers(0, 30), st.binary(max_size=4))
def test_damaged_files_give_no_traceback(file, written, start, length, patch):
    content = written[0]
    read_or_refuse(file(content[:start] + patch + content[start + length :]))
