"""Messages: English text that can be said again in another language, from a gettext catalogue.

A msgid is English with named placeholders, such as "{count:,} rows of {column!r}". Where the same English has two
translations, it begins with a context that is never shown: "axis|day".
"""

import gettext
import io
import math
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any, Self

from epigrad._xla.config import cache_folder

LANGUAGES = ("en", "ja")
LOCALE = Path(__file__).parent / "locale"
PLACEHOLDER = re.compile(r"\{(?P<name>\w+)(?P<quoted>!r)?(?::(?P<spec>[^{}]+))?\}")
_CONTEXT = re.compile(r"^[a-z_]+\|")
# A saved msgid comes from a file, so it may ask only for these formats, and never reaches `str.format`.
_NUMBER_SPEC = re.compile(r"\+?,?(\.\d)?[efg%]?")


class Message(str):
    """English text that keeps its `msgid` and `arguments`: `Message("{count} rows").format(count=3)`.

    An argument may itself be a message. An f-string, like any other operation on text, keeps only the English.
    """

    msgid: str | None
    arguments: dict[str, Any]

    def __new__(cls, msgid: str | None, arguments: Mapping[str, Any] | None = None) -> Self:
        arguments = dict(arguments or {})
        message = super().__new__(cls, _said(msgid, arguments, "en"))
        message.msgid, message.arguments = msgid, arguments
        return message

    def __getnewargs__(self) -> tuple[str | None, dict[str, Any]]:  # type: ignore[override]
        return self.msgid, self.arguments

    def format(self, **values: object) -> "Message":  # type: ignore[override]
        """Fill placeholders. Those that are not named stay, and can be filled later."""
        specs = {field["name"]: field["spec"] or "" for field in PLACEHOLDER.finditer(self.msgid or "")}
        plain = {name: _plain(value, specs[name]) for name, value in values.items() if name in specs}
        return Message(self.msgid, self.arguments | plain)


def verbatim(en: str, **others: str) -> Message:
    """Make a message of text that is at hand in each language, such as a prefecture's name."""
    return Message(None, {lang: str(text) for lang, text in {"en": en, **others}.items()})


def translated(text: str, lang: str) -> str:
    """Say a message in a language. Other text, such as a user's own, stays as it is."""
    return _said(text.msgid, text.arguments, lang) if isinstance(text, Message) and lang != "en" else str(text)


def looked_up(msgid: str, lang: str) -> str | None:
    """Find a msgid's translation, with its placeholders unfilled. English has no catalogue."""
    found = msgid if lang == "en" or not msgid else _catalogue(lang).gettext(msgid)
    return None if found is msgid else found


def template(msgid: str, lang: str) -> str:
    """Find a msgid's translation, or else its English."""
    return looked_up(msgid, lang) or _CONTEXT.sub("", msgid)


def to_saved(value: Any) -> Any:
    """Turn each message in `value` into the plain JSON `{"msgid", "arguments"}`."""
    if isinstance(value, Message):
        return {"msgid": value.msgid, "arguments": to_saved(value.arguments)}
    if isinstance(value, Mapping):
        return {key: to_saved(item) for key, item in value.items()}
    return [to_saved(item) for item in value] if isinstance(value, list | tuple) else value


def from_saved(value: Any) -> Any:
    """Invert `to_saved`."""
    if isinstance(value, Mapping):
        items = {key: from_saved(item) for key, item in value.items()}
        return Message(**items) if items.keys() == {"msgid", "arguments"} else items
    return [from_saved(item) for item in value] if isinstance(value, list) else value


def is_catalogued(value: object, lang: str) -> bool:
    """Tell whether the catalogue has a message and all within it. A saved one may since have been reworded."""
    if isinstance(value, Message):
        known = value.msgid is None or looked_up(value.msgid, lang) is not None
        return known and is_catalogued(list(value.arguments.values()), lang)
    return not isinstance(value, list) or all(is_catalogued(item, lang) for item in value)


def _plain(value: object, spec: str) -> object:
    """Keep text and numbers, which JSON can hold. Anything else, such as a date, is written out now."""
    if isinstance(value, Message):
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    return float(value) if isinstance(value, float) and math.isfinite(value) else str(format(value, spec))


def _said(msgid: str | None, arguments: Mapping[str, Any], lang: str) -> str:
    if msgid is None:
        return arguments.get(lang, arguments["en"])
    pattern = template(msgid, lang)
    if isinstance(parts := arguments.get("joined"), list):
        return PLACEHOLDER.sub("", pattern).join(translated(part, lang) for part in parts)

    def filled(field: re.Match[str]) -> str:
        value, spec = arguments.get(field["name"]), field["spec"] or ""
        if value is None:
            return field[0]
        if isinstance(value, int | float) and _NUMBER_SPEC.fullmatch(spec):
            return format(value, spec)
        return repr(translated(value, lang)) if field["quoted"] else translated(value, lang)

    return PLACEHOLDER.sub(filled, pattern)


@cache
def _catalogue(lang: str) -> gettext.GNUTranslations:
    """Load a language's .po file. Babel is slow to compile it, so the .mo is cached under its source's checksum."""
    source = (LOCALE / lang / "LC_MESSAGES" / "epigrad.po").read_bytes()
    kept = cache_folder() / "locale" / f"{lang}-{zlib.crc32(source):08x}.mo"
    with suppress(Exception):  # Absent or damaged.
        return gettext.GNUTranslations(io.BytesIO(kept.read_bytes()))
    from babel.messages import mofile, pofile

    compiled = io.BytesIO()
    mofile.write_mo(compiled, pofile.read_po(io.BytesIO(source), abort_invalid=True))
    with suppress(OSError):
        kept.parent.mkdir(parents=True, exist_ok=True)
        partial = kept.with_suffix(f".{os.getpid()}")
        partial.write_bytes(compiled.getvalue())
        partial.replace(kept)
    return gettext.GNUTranslations(io.BytesIO(compiled.getvalue()))


# What stands between the parts of a list. Japanese has no space between sentences, so a bare separator cannot be a
# msgid: an empty translation means none.
SENTENCES = Message("{a} {b}")
COMMAS = Message("{a}, {b}")
SEMICOLONS = Message("{a}; {b}")
AND = Message("{a} and {b}")
CLAUSES = Message("clauses|{a}; {b}")


def joined(parts: Iterable[str], between: Message = SENTENCES) -> Message:
    """Join the parts that are not empty, with what `between` has between its two placeholders."""
    return Message(between.msgid, {"joined": [_plain(part, "") for part in parts if part]})
