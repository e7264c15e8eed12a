"""The readers explain their keywords, and messages name keywords in Python and flags on the command line."""

import dataclasses
import inspect
import re

import pandas as pd
import pytest

from epigrad import InputError, data
from epigrad.data.hints import Hints
from epigrad.errors import command_line
from epigrad.report.figures.language import Say

READERS = [getattr(data, name) for name in data.__all__ if name.startswith("read_")]


@pytest.mark.parametrize("reader", READERS)
def test_every_argument_is_named_typed_and_explained(reader):
    parameters = inspect.signature(reader).parameters
    assert all(each.kind != each.VAR_KEYWORD and each.annotation is not each.empty for each in parameters.values())
    assert re.findall(r"(?m)^    (\w+): \S", reader.__doc__.split("\nArgs:\n")[1]) == list(parameters)
    lacking = {field.name for field in dataclasses.fields(Hints)} - set(parameters)
    assert lacking == (set() if reader is data.read_vintages else {"layout", "undated"})
    with pytest.raises(InputError, match=r"'sheeet'. Did you mean 'sheet'"):
        reader("table.csv", sheeet=1)


def read(values=(5, 3, 4), **options):
    return data.read_counts(pd.Series(values, pd.date_range("2021-03-01", periods=len(values))), **options)


def two_sources():
    return pd.DataFrame(
        {"date": ["2021-03-01", "2021-03-02"] * 2, "source": ["lab", "lab", "press", "press"], "cases": [1, 2, 3, 4]}
    )


def said(action):
    try:
        counts = action()
    except InputError as error:
        return str(error)
    return " ".join([*counts.reading, *(entry["message"] for entry in counts.warnings)])


@pytest.mark.parametrize(
    ("action", "keyword", "flag"),
    [
        (read, "(counts= overrules)", "(--counts overrules)"),
        (lambda: read([1, 2, 4, 8, 16]), "counts='cumulative'", "--counts cumulative"),
        (lambda: read([50, 44, 900, 47, 55]), "skip=[DATE]", "--skip DATE"),
        (lambda: read([0, 0, 0, 50, 44, 47, 55]), ".between(first)", "--from"),
        (lambda: data.read_counts(pd.Series([5, 3, 4])), "first_day=", "--first-day"),
        (lambda: data.read_counts(two_sources()), "where={'source': 'VALUE'}", "--where 'source=VALUE'"),
        (lambda: read(first_day="2021-01-01"), ".between(first, last)", "--from"),
        (lambda: read(skip=["2020-01-01"]), "skip='2020-01-01'", "--skip 2020-01-01"),
        (lambda: read(counts="stok"), "value of counts 'stok'", "value of --counts 'stok'"),
        (lambda: read(population=-1), "population is", "--population is"),
        (lambda: read().between("2021-03-03", "2021-03-01"), "is after last", "is after --to"),
        (lambda: read().wave(99), ".between(first, last)", "--from and --to"),
        (lambda: read(region="Peru").wave(3), ".wave()", "--wave"),
    ],
)
def test_both_wordings(action, keyword, flag):
    assert keyword in said(action) and "--" not in said(action)
    with command_line():
        assert flag in said(action)


def test_the_command_names_flags(cli, file):
    printed = cli("data", file("day,cases\n0,3\n1,2\n"), "--json").json
    assert "--first-day" in printed["warnings"][0]["message"] and "--counts" in printed["reading"][-1]


def test_warnings_and_the_reading_are_in_japanese_too(cli, file):
    rows = "".join(f"2021-03-{day:02},{'' if 1 < day < 7 else 9 - day % 2}\n" for day in range(1, 10))
    printed = cli("data", file(f"date,cases\n{rows}"), "--json").json
    (missing,) = printed["warnings"]
    assert "2021-03-02, 2021-03-03, 2021-03-04 and 2 more" in missing["message"]
    assert missing["message_ja"].startswith("2021-03-02、2021-03-03、2021-03-04 ほか 2 件 の")
    japanese = Say("ja").saved(printed, "reading")
    assert len(japanese) == len(printed["reading"]) == 3
    assert "--counts" in japanese[-1] and not re.search("[a-z]+ [a-z]+", "".join(japanese))
