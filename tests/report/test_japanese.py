"""No message lacks its Japanese. The catalogue is held against the source, so even a rare warning is checked."""

import ast
import re
from pathlib import Path

import pytest
from babel.messages.extract import extract_from_dir
from babel.messages.pofile import read_po

import epigrad
from epigrad.analysis.result import about
from epigrad.messages import LOCALE, PLACEHOLDER, Message, template, translated, verbatim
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
PO = LOCALE / "ja" / "LC_MESSAGES" / "epigrad.po"
with PO.open("rb") as file:
    ENTRIES = {entry.id: entry.string for entry in read_po(file, abort_invalid=True) if entry.id and not entry.fuzzy}
#: Names that are looked up when a page is drawn, so that Babel cannot find them.
VOCABULARIES = ("term|", "column|", "parameter|", "unit|", "phrase|", "model|", "disease|")
#: Placeholders that are filled after the message is made. In any other file, only {dates} and a join's may be.
LATER = {"report/descriptions.py": {"bound"}, "report/figures/quantities.py": {"name"}}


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
    return bool(JAPANESE.search(japanese)) or not re.search("[a-z]{3,} [a-z]{3,}", re.sub("--[a-z-]+", "", english))


def test_the_scan_knows_an_untranslated_message():
    assert is_translated("Raise the draws.", "--draws を増やしてください。")
    assert not is_translated("Raise the draws.", "Raise the draws.")
    assert not is_translated("Raise the draws.", "")
    assert not is_translated("It failed: raise the draws.", "失敗しました：raise the draws")


@pytest.fixture(scope="module")
def extracted():
    """Each msgid that Babel finds, with its place. Only in a page's code does `say` translate."""
    methods = [("**.py", "python"), ("**.html", "jinja2.ext:babel_extract")]
    found = [*extract_from_dir(SOURCE, methods[:1], keywords={"Message": None})]
    found += extract_from_dir(SOURCE / "report", methods, {"**.html": {"silent": "false"}}, keywords={"say": None})
    return {msgid: f"{file}:{line}" for file, line, msgid, *_ in found}


def placeholders(text):
    return {field[0] for field in PLACEHOLDER.finditer(text)}


def test_every_message_has_a_translation_with_the_same_placeholders(extracted):
    assert len(extracted) > 700
    assert {msgid: place for msgid, place in extracted.items() if not ENTRIES.get(msgid)} == {}
    assert [msgid for msgid in extracted if placeholders(msgid) != placeholders(ENTRIES[msgid])] == []
    bare = {msgid: [PLACEHOLDER.sub("…", template(msgid, lang)) for lang in ("en", "ja")] for msgid in extracted}
    assert [msgid for msgid, pair in bare.items() if not is_translated(*pair)] == []


def test_the_catalogue_has_no_unused_entry(extracted):
    assert [msgid for msgid in ENTRIES if msgid not in extracted and not msgid.startswith(VOCABULARIES)] == []
    units = [each.unit or "" for kind in CATALOGUE.values() for each in kind.declarations().values()]
    source = " ".join([*map(ast.unparse, TREES.values()), *units]).replace("_", " ")
    # The code adds an ending to some columns' names, as in coverage_50 and lives_part.
    names = {msgid: re.sub(r"^\w+\||( part|\d+)$", "", msgid) for msgid in ENTRIES if msgid.startswith(VOCABULARIES)}
    assert [msgid for msgid, name in names.items() if name.replace("_", " ") not in source] == []


def test_the_catalogue_is_sorted_and_has_no_line_numbers():
    lines = PO.read_text(encoding="utf-8").splitlines()
    assert list(ENTRIES) == sorted(ENTRIES)
    assert [sum(line.startswith(word) for line in lines) for word in ("msgid", "msgstr")] == [len(ENTRIES) + 1] * 2
    assert not any(line.startswith("#:") for line in lines)


def formatted():
    """Each expression that is formatted, with its arguments: directly, as a branch, or through its function's name."""

    def branches(node):
        return [*branches(node.body), *branches(node.orelse)] if isinstance(node, ast.IfExp) else [node]

    for function in (node for tree in TREES.values() for node in ast.walk(tree)):
        nodes = list(ast.walk(function)) if isinstance(function, ast.FunctionDef | ast.Module) else []
        assigned = [node for node in nodes if isinstance(node, ast.Assign) and isinstance(function, ast.FunctionDef)]
        for call in (node for node in nodes if isinstance(node, ast.Call) and node.keywords):
            if getattr(call.func, "attr", "") == "format":
                name = getattr(call.func.value, "id", None)
                values = [each.value for each in assigned if name and getattr(each.targets[0], "id", None) == name]
                for value in (call.func.value, *values):
                    yield from ((each, {key.arg for key in call.keywords}) for each in branches(value))


def test_a_msgid_is_a_literal_and_is_given_the_arguments_that_it_names():
    makers = [(place, call) for place, call in calls("Message") if not place.startswith(("messages.py", "results.py"))]
    makers += [(place, call) for place, call in calls("say") if place.startswith("report/")]
    assert [place for place, call in makers if [type(each) for each in call.args] != [ast.Constant]] == []
    given = {}
    for call, names in formatted():
        given.setdefault(call, []).append(names)
    wrong = [
        place
        for place, call in makers
        if (named := {field["name"] for field in PLACEHOLDER.finditer(call.args[0].value)})
        and not any(
            named - LATER.get(place.partition(":")[0], {"dates", "a", "b"}) <= names <= named
            for names in given.get(call, [set()])
        )
    ]
    assert wrong == []


def test_no_japanese_message_is_left_in_the_source():
    """Japanese is in the source only as input: data/ recognises words and dates, and a help text names a region."""
    left = []
    for file, tree in TREES.items():
        texts = [node for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)]
        pattern = "[ぁ-ん][、。]|ます|です|ません|ください" if file.startswith("data/") else "[、。ぁ-んァ-ヶ一-龠]"
        left += [f"{file}:{node.lineno}" for node in texts if re.search(pattern, node.value.replace("東京都", ""))]
    left += [path.name for path in SOURCE.rglob("*.html") if JAPANESE.search(path.read_text(encoding="utf-8"))]
    assert left == []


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
    assert [code for code, line in HEADLINES.items() if len(line) > 50 or not isinstance(line, Message)] == []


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
    page = render(made_up_fit(warnings=[warning("misfit", verbatim("It misses the peak."))]), lang="ja", brief=True)
    assert f'<summary>{translated(HEADLINES["misfit"], "ja")}</summary>\n<p lang="en">It misses the peak.</p>' in page
