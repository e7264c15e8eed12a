"""The page of a kind of result that has no module of its own: its tables."""

from epigrad.report.blocks import Section, Table
from epigrad.report.figures.language import Say
from epigrad.report.opening import Verdict
from epigrad.results import Result


def title(result: Result, say: Say) -> str:
    return str(result.summary["kind"]).replace("_", " ").capitalize()


def verdict(result: Result, say: Say) -> Verdict:
    return Verdict([], "")


def findings(result: Result, say: Say) -> list[str]:
    return []


def sections(result: Result, say: Say) -> list[Section]:
    return [Section(name.replace("_", " ").capitalize(), [Table(table)]) for name, table in result.tables.items()]
