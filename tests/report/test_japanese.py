"""No message lacks its Japanese. The source is scanned, so that even a warning that no test raises is checked."""

import ast
import re
from pathlib import Path

import pytest

import epigrad
from epigrad.analysis.result import about
from epigrad.models import CATALOGUE
from epigrad.report import descriptions, render
from epigrad.report.figures.language import Say
from epigrad.report.figures.quantities import meaning
from epigrad.report.headlines import HEADLINES
from epigrad.results import warning

SOURCE = Path(epigrad.__file__).parent
TREES = {str(path.relative_to(SOURCE)): ast.parse(path.read_text(encoding="utf-8")) for path in SOURCE.rglob("*.py")}
JAPANESE = re.compile("[ぁ-んァ-ヶ一-龠]")
ENGLISH_PHRASE = re.compile(r"\b[a-z]{2,} [a-z]{2,} [a-z]{2,}\b")
#: The functions that make a warning, and which of their arguments is its code. The message follows that.
WARNERS = {"warning": 0, "warn": 0, "Finding": 0, "warn_on": 1}


def calls(*names):
    for file, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", getattr(node.func, "attr", "")) in names:
                yield f"{file}:{node.lineno}", node


def literal(node):
    """The fixed text of a string or an f-string, without what is put into it."""
    if isinstance(node, ast.JoinedStr):
        return "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def is_translated(english, japanese):
    if ENGLISH_PHRASE.search(re.sub("`.*?`|“.*?”", "", japanese)):
        return False
    return bool(JAPANESE.search(japanese)) or not re.search("[a-z]{3,} [a-z]{3,}", english)


def test_the_scan_knows_an_untranslated_message():
    assert is_translated("Raise the draws.", "--draws を増やしてください。")
    assert not is_translated("Raise the draws.", "Raise the draws.")
    assert not is_translated("Raise the draws.", "")
    assert not is_translated("It failed: raise the draws.", "失敗しました：raise the draws")


def test_every_wording_has_its_japanese():
    pairs = {place: list(map(literal, call.args)) for place, call in calls("say", "Wording") if len(call.args) == 2}
    written = {place: pair for place, pair in pairs.items() if None not in pair}
    assert len(written) > 700
    assert [place for place, pair in written.items() if not is_translated(*pair)] == []


def codes_and_messages():
    for name, at in WARNERS.items():
        for place, call in calls(name):
            if len(call.args) > at + 1 and ast.unparse(call.func) != "warnings.warn":
                yield place, call.args[at], call.args[at + 1]


def test_no_warning_is_made_of_plain_text():
    assert [place for place, _, message in codes_and_messages() if literal(message)] == []
    with pytest.raises(AttributeError):
        warning("misfit", "English alone.")
    rewritten = [
        f"{file}:{node.lineno}"
        for file, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Dict) and {"message", "message_ja"} & set(map(literal, node.keys)) == {"message"}
    ]
    assert rewritten == []


def warning_codes():
    for _, code, _ in codes_and_messages():
        yield from filter(None, map(literal, [code.body, code.orelse] if isinstance(code, ast.IfExp) else [code]))
    for tree in TREES.values():
        for function in ast.walk(tree):
            if isinstance(function, ast.FunctionDef) and function.name in ("cautions", "_assumptions"):
                for node in ast.walk(function):
                    keys = node.keys if isinstance(node, ast.Dict) else []
                    keys = [node.slice] if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Store) else keys
                    yield from filter(None, map(literal, keys))


def test_every_warning_has_a_headline_of_one_line():
    codes = set(warning_codes())
    assert len(codes) > 60
    assert sorted(codes - HEADLINES.keys()) == ["not_new_…"]
    assert {"not_new_cases", "not_new_deaths", "not_new_doses"} <= HEADLINES.keys()
    assert [code for code, pair in HEADLINES.items() if len(pair[0]) > 50 or not is_translated(*pair)] == []


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_built_in_model_is_described_in_japanese(cli, name):
    kind, say = CATALOGUE[name], Say("ja")
    for each in kind.declarations().values():
        english = ", ".join(filter(None, [each.doc, each.unit]))
        assert JAPANESE.search(descriptions.of_parameter(english, say)), english
    text = cli("simulate", name, "--describe", "--lang", "ja").stdout
    assert not re.search("[a-z]{3,} [a-z]{3,}", text)
    assert is_translated(about(kind), text)
    assert about(kind).split("\n\n")[1].splitlines()[-1].split()[-1] in text


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("severe_scale", "scale factor of severe"),
        ("reporting_drift_scale", "random walk of reporting"),
        ("local_drift_scale", "region's own drift"),
        ("reporting_spline_scale", "reporting: size of a step of the spline"),
        ("death_delay_mean", "death: mean delay"),
        ("reporting[2]", "share of infections reported"),
        ("effect_emergency", "unit of emergency"),
    ],
)
def test_a_parameter_that_is_named_after_its_part_has_a_meaning(name, words):
    assert words in meaning(name, Say())
    assert is_translated(words, meaning(name, Say("ja")))


def test_a_warning_saved_without_japanese_keeps_its_english_under_a_japanese_headline(made_up_fit):
    page = render(made_up_fit(warnings=[{"code": "misfit", "message": "It misses the peak."}]), lang="ja", brief=True)
    assert f'<summary>{HEADLINES["misfit"][1]}</summary>\n<p lang="en">It misses the peak.</p>' in page
