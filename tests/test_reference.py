"""The reference pages list all that is public, and nothing else."""

import importlib
import re
import tomllib
from pathlib import Path
from pkgutil import resolve_name

import pytest
import typer

import epigrad as eg
from epigrad.app.cli import COMMANDS
from epigrad.app.cli.options import with_bundles_spread

ROOT = Path(__file__).resolve().parents[1]
# A public name is a promise, so adding one takes a change here too.
PUBLIC = {
    *("analysis", "data", "models", "problems", "report", "processes", "likelihoods", "policies"),
    *("scenarios", "replan", "optimum"),
    *("joint", "Stream", "SurveyStream", "Delay"),
    *("simulate", "analyze", "fit", "compare", "nowcast", "forecast", "backtest", "optimize", "run"),
    *("outcomes", "reproduction_number", "read_counts", "save", "load"),
    *("stratify", "stages", "Move", "Hierarchical"),
    *("Model", "parameter", "infection", "flow", "change", "Steps", "Solver"),
    *("Problem", "Horizon", "Control", "Limit", "CVaR", "Cost", "Effect", "evppi"),
    *("Counts", "Trajectory", "Result", "Fit", "PooledFit", "Simulation", "Draws", "Plan"),
    *("InputError", "SolveError"),
}


def sections(page):
    return re.split(r"^## ", (ROOT / "docs" / page).read_text(encoding="utf-8"), flags=re.MULTILINE)


def rows(section):
    """The cells of each table row that starts with code."""
    return [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith(("| `", "| [`"))]


def documented_flags(command):
    """Each table of flags follows a line such as "For `fit` and `compare`:" or "For every command but `data`:"."""
    flags = set()
    for part in re.split(r"^For ", "".join(sections("cli.md")), flags=re.MULTILINE)[1:]:
        commands = part.splitlines()[0]
        if (f"`{command}`" in commands) != commands.startswith("every"):
            flags.update(flag for names, _ in rows(part) for flag in re.findall(r"--[a-z-]+", names))
    return flags


def test_the_public_namespace():
    assert set(eg.__all__) == PUBLIC


@pytest.mark.parametrize(
    "suffix", ["", ".models", ".problems", ".analysis", ".data", ".report", ".processes", ".likelihoods", ".policies"]
)
def test_the_api_page_links_each_public_name_to_its_docstring(suffix):
    module = importlib.import_module(f"epigrad{suffix}")
    (section,) = (text for text in sections("api.md") if text.startswith(f"`{module.__name__}`"))
    links = [link for row in rows(section) for link in re.findall(r"\[`(\w+)`]\((.+?)(?:#(.+?))?\)", row[0])]
    assert {name for name, _, _ in links} == set(module.__all__)
    for name, page, anchor in links:
        lines = (ROOT / "docs" / page).read_text(encoding="utf-8").splitlines()
        # A subpackage has a whole page, and any other name an entry that mkdocstrings fills in.
        assert (f"::: {anchor}" if anchor else f"# epigrad.{name}") in lines
        assert resolve_name(anchor or f"epigrad.{name}") is getattr(module, name)


def test_the_cli_page_lists_each_command():
    assert [re.search(r"\w+", row[0])[0] for row in rows(sections("cli.md")[0])] == list(COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_cli_page_lists_each_flag(command):
    app = typer.Typer(add_completion=False)
    app.command()(with_bundles_spread(getattr(importlib.import_module(f"epigrad.app.cli.{command}"), command)))
    names = [name for option in typer.main.get_command(app).params for name in (*option.opts, *option.secondary_opts)]
    assert documented_flags(command) == {name for name in names if name.startswith("--")}


def test_the_citation_is_of_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert f"version: {version}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()
