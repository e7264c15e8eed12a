"""Which counts a page is about, and where they came from."""

from collections.abc import Mapping
from typing import Any

from epigrad.data import japan
from epigrad.messages import verbatim
from epigrad.report.figures.language import Say, number
from epigrad.results import Result


def is_simulated(result: Result) -> bool:
    return bool(result.summary.get("simulated") or (result.summary.get("data") or {}).get("simulated"))


def place(name: str, say: Say) -> str:
    """A region's name in the page's language."""
    return say.of(next((verbatim(name, ja=region.name_ja) for region in japan.regions() if region.name == name), name))


def subject(data: Mapping[str, Any], say: Say) -> str:
    """The region and the window."""
    unnamed = say("A simulated wave") if data["simulated"] else data["source"] or say("Counts")
    name = place(str(data["region"] or unnamed), say)
    return say("{name}, {first} to {last}").format(name=name, first=data["first"], last=data["last"])


def provenance(data: Mapping[str, Any], say: Say) -> dict[str, str]:
    """The source of the counts, as rows of a table."""
    rows = {
        say("source"): data["source"],
        say("column"): data["column"],
        say("how it was read"): say.sentences(*say.saved(data, "reading") or []),
        "SHA-256": data["sha256"] and data["sha256"][:16] + "…",
        say("population"): data["population"] and number(data["population"]),
    }
    return {name: str(value) for name, value in rows.items() if value}
