"""What the studies of the 47 prefectures share: the model of `calibration/japan-together.toml`, and a quick fit."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import epigrad as eg
from benchmarks.saved_rows import Row

FIRST, LAST = "2021-12-06", "2023-05-07"
PRIORS = {"classes": 4, "reporting": "Beta(2, 2)"}
DELAY = 6, 3
#: Short chains, with just enough warm-up to learn the metric once.
QUICK = {"chains": 2, "warmup": 324, "draws": 200, "target_accept": 0.8, "cores": 1}
PROTECTIONS = ("protection_30", "protection_180")


def prefectures(first: str = FIRST, last: str = LAST, source: str = "mhlw") -> dict[str, eg.Counts]:
    """The ministry's counts in a window."""
    return {name: each.between(first, last) for name, each in eg.data.read_regions(source).items() if name != "Japan"}


@cache
def deaths() -> dict[str, dict[str, eg.Counts]]:
    """The ministry's, as the keyword `regional` takes them."""
    return {name: {"deaths": eg.data.read_deaths("mhlw", region=name)} for name in eg.data.japan.centres()}


def quick_fit(regions: Sequence[eg.Counts], priors: dict[str, Any] | None = None, **keywords: Any) -> eg.PooledFit:
    """The study's fit with short chains. `priors` and `keywords` change it, and `regional` gives it the deaths."""
    keywords = {"together": True, "generation_time": 6, "delay": DELAY} | QUICK | keywords
    return eg.fit(eg.models.NetworkWaning, list(regions), priors=PRIORS | (priors or {}), **keywords)


def row_of(fit: eg.PooledFit) -> Row:
    """Each parameter's 5%, 50% and 95% points, with the checks."""
    rows = fit.summary["parameters"]
    ends = {name: [row[end] for end in ("q05", "q50", "q95")] for name, row in rows.items()}
    mixing = {
        "r_hat": max(rows[name]["r_hat"] or 1 for name in PROTECTIONS),
        "ess": min(rows[name]["ess_bulk"] or float("inf") for name in PROTECTIONS),
        "gradients": float(fit.groups["sample_stats"]["n_steps"].mean()),
    }
    return ends | mixing | {"checks": fit.summary["checks"], "warnings": [entry["code"] for entry in fit.warnings]}


def stated(ends: Sequence[float], digits: int = 2) -> str:
    """A median with its interval."""
    return f"{ends[1]:.{digits}f} ({ends[0]:.{digits}f}–{ends[2]:.{digits}f})"
