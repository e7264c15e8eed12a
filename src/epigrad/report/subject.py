"""Which counts a page is about, and where they came from."""

from collections.abc import Mapping
from typing import Any

from epigrad.data import japan
from epigrad.report.figures.language import Say, number


def place(name: str, say: Say) -> str:
    """A region's name in the page's language."""
    return say(name, next((region.name_ja for region in japan.regions() if region.name == name), name))


def subject(data: Mapping[str, Any], say: Say) -> str:
    """The region and the window."""
    unnamed = say("A simulated wave", "模擬の流行") if data["simulated"] else data["source"] or say("Counts", "報告数")
    name = place(str(data["region"] or unnamed), say)
    return say(f"{name}, {data['first']} to {data['last']}", f"{name}　{data['first']}〜{data['last']}")


def provenance(data: Mapping[str, Any], say: Say) -> dict[str, str]:
    """The source of the counts, as rows of a table."""
    rows = {
        say("source", "データ"): data["source"],
        say("column", "列"): data["column"],
        say("how it was read", "読み方"): say.sentences(*say.saved(data, "reading") or []),
        "SHA-256": data["sha256"] and data["sha256"][:16] + "…",
        say("population", "人口"): data["population"] and number(data["population"]),
    }
    return {name: str(value) for name, value in rows.items() if value}
