"""A message is English text that can be saved as JSON and said again in Japanese."""

import copy
import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from epigrad.messages import CLAUSES, COMMAS, Message, joined, translated, verbatim
from epigrad.report.figures.language import Say
from epigrad.results import message_of, warning, with_messages

MISSING = Message("There is no count for {dates}: missing, not zero.")
STOCK = Message("{label!r} is read as a stock: each number is the level on its date.")


def through_json(value):
    return json.loads(json.dumps(value, allow_nan=False))


def test_a_warning_is_said_again_from_its_msgid_and_arguments():
    entry = through_json(warning("missing", MISSING.format(dates=joined([Message("below"), "x"], COMMAS))))
    assert entry["message"] == "There is no count for below, x: missing, not zero."
    assert entry["message_ja"] == "下回って、x の報告数がありません。0 ではなく欠測として扱います。"
    again = message_of(entry | {"message": "", "message_ja": ""})
    assert (again, translated(again, "ja")) == (entry["message"], entry["message_ja"])


def test_a_message_that_has_since_been_reworded_keeps_its_saved_text():
    entry = warning("missing", MISSING.format(dates=Message("Mondays of old"))) | {"message_ja": "保存した文。"}
    assert translated(message_of(entry), "ja") == "保存した文。"


@pytest.mark.parametrize(
    ("value", "spec", "shown", "saved"),
    [
        (np.int64(12345), ",", "12,345", 12345),
        (np.float64(0.256), ".0%", "26%", 0.256),
        (np.float32(0.5), ".2f", "0.50", "0.50"),
        (float("inf"), ".3g", "inf", "inf"),
        (pd.Timestamp("2021-03-04"), "%Y-%m-%d", "2021-03-04", "2021-03-04"),
    ],
)
def test_arguments_are_plain_json(value, spec, shown, saved):
    message = Message(f"{{x:{spec}}}").format(x=value)
    assert message == shown == Message(message.msgid, through_json(message.arguments))
    assert message.arguments == {"x": saved}


@pytest.mark.parametrize("text", ["{dates}", "{label.__class__}", "{0} %s {", "below", "term|deaths"])
def test_a_users_text_is_neither_filled_nor_translated(text):
    message = message_of(through_json(warning("stock", STOCK.format(label=text).format(dates="filled"))))
    assert message.startswith(repr(text)) and translated(message, "ja").startswith(repr(text))
    assert Say("ja").of(text) == Say("ja").saved(through_json(with_messages(own=text)), "own") == text


@pytest.mark.parametrize(
    ("msgid", "shown"), [("{x.real}", "{x.real}"), ("{y[0]}", "{y[0]}"), ("{x:>99}", "1"), ("{absent}", "{absent}")]
)
def test_a_saved_msgid_looks_nothing_up(msgid, shown):
    assert Say().saved({"why_i18n": {"msgid": msgid, "arguments": {"x": 1, "y": "ab"}}}, "why") == shown


def test_a_summary_keeps_english_under_the_key_and_can_say_it_in_japanese():
    texts = {"a": joined([Message("below"), "", verbatim("Tokyo", ja="東京都")], CLAUSES), "b": "my own"}
    summary = through_json(with_messages(reasons=texts))
    assert summary["reasons"] == Say().saved(summary, "reasons") == {"a": "below; Tokyo", "b": "my own"}
    assert Say("ja").saved(summary, "reasons") == {"a": "下回って。東京都", "b": "my own"}


def test_a_copy_can_still_be_translated():
    message = STOCK.format(label="beds")
    for other in (pickle.loads(pickle.dumps(message)), copy.deepcopy(message)):
        assert (other, translated(other, "ja")) == (message, translated(message, "ja"))


def test_babel_is_imported_only_to_compile_the_catalogue_once(tmp_path):
    def run(lang, cache):
        code = f"import sys; from epigrad.messages import *; print(ascii(translated(Message('below'), {lang!r})))"
        command = [sys.executable, "-c", code + "; print('babel' in sys.modules)"]
        said, compiled = subprocess.check_output(command, env=os.environ | {"EPIGRAD_CACHE": str(cache)}).split()
        assert said.decode() == ascii("下回って" if lang == "ja" else "below")
        return compiled == b"True"

    assert [run(lang, tmp_path) for lang in ("en", "ja", "ja")] == [False, True, False]
    (kept,) = tmp_path.rglob("*.mo")
    kept.write_bytes(kept.read_bytes()[:100])
    assert run("ja", tmp_path)
    assert run("ja", kept)  # Not a folder, so nothing can be cached.
