"""The cells of a batch's tile maps and grids: for each, a value, a shade and how far to trust it."""

import re
from dataclasses import dataclass

import numpy as np

from epigrad.data import japan
from epigrad.messages import verbatim
from epigrad.report.figures.language import MISSING, Say
from epigrad.report.figures.quantities import interval, labelled, written
from epigrad.report.subject import place
from epigrad.results import Json

Job = Json

_QUANTITIES = ("r0", "damping", "cv2", "herd_immunity_threshold")
_SHADES = 7
# Prefectures by JIS code, roughly where they lie; 0 is the whole country.
_TILES = """
 0  .  .  .  .  .  .  .  .  .  .  1
 .  .  .  .  .  .  .  .  .  .  .  2
 .  .  .  .  .  .  .  .  .  .  5  3
 .  .  .  .  .  .  .  .  .  .  6  4
 .  .  .  .  .  .  .  . 17 16 15  7
 .  .  . 32 31  . 26 18 21 20 10  9
 .  . 35 34 33 28 27 25 23 19 11  8
41 40  .  .  .  . 29 24  . 22 13 12
42 44  . 38 37  . 30  .  .  . 14  .
43 45  . 39 36  .  .  .  .  .  .  .
46  .  .  .  .  .  .  .  .  .  . 47
"""
# Where the first three letters would name two prefectures.
_SHORT = {0: "JPN", 4: "Myg", 6: "Ygt", 7: "Fks", 18: "Fki", 19: "Yns", 20: "Ngn", 25: "Shg", 22: "Szk", 32: "Smn"}
_SHORT |= {13: "Tky", 35: "Ygc", 36: "Tks", 37: "Kgw", 40: "Fko", 42: "Ngs", 45: "Myz", 46: "Kgs"}


@dataclass(frozen=True)
class Cell:
    text: str
    classes: str
    tip: str
    link: str | None


@dataclass(frozen=True)
class Pane:
    """One quantity under one variant. `cells` are by region and wave, and `edges` lie between the shades."""

    title: str
    cells: dict[tuple[str | None, int | None], Cell]
    edges: list[str]


def flaws(job: Job, quantity: str = "") -> list[str]:
    """Why a job's estimate of a quantity is not to be relied on: none, or one or two of the names used as classes."""
    if job["status"] != "done":
        return [job["status"]]
    codes = {entry["code"] for entry in job["warnings"]}
    if "not_converged" in codes:
        return ["unconverged"]
    from_prior = job["parameters"].get(quantity, {}).get("identified") is False
    return ["misfit"] * bool(codes & {"misfit", "implausible_reporting"}) + ["prior"] * from_prior


def atlas(jobs: list[Job], say: Say) -> dict[str, object]:
    """What `atlas.html` shows."""
    fitted = list(dict.fromkeys(name for job in jobs for name in job["parameters"]))
    own = fitted[: fitted.index("reporting")] if "reporting" in fitted else fitted
    quantities = ([name for name in _QUANTITIES if name in fitted] + [name for name in own if name not in _QUANTITIES])[
        :6
    ]
    variants = list(dict.fromkeys(job["variant"] for job in jobs))
    known = {region.name: region for region in japan.regions()}
    regions = sorted(
        dict.fromkeys(job["region"] for job in jobs), key=lambda name: known[name].code if name in known else 99
    )
    panes = []
    for name in quantities:
        edges = _edges(jobs, name)
        panes.append([_pane([job for job in jobs if job["variant"] == each], name, edges, say) for each in variants])
    return {
        "quantities": [say("threshold") if name == _QUANTITIES[-1] else name for name in quantities],
        "variants": variants,
        "regions": {name: place(name or "", say) for name in regions},
        "waves": sorted({job["wave"] for job in jobs}, key=lambda wave: wave or 0),
        "tiles": _tiles(say) if len(known.keys() & set(regions)) > 1 else [],
        "panes": panes,
        "flaws": _flaws_in_words(say),
    }


def _flaws_in_words(say: Say) -> dict[str, str]:
    return {
        "prior": say("depends on the prior"),
        "misfit": say("misfit or implausible"),
        "unconverged": say("not converged"),
        "failed": say("failed"),
        "skipped": say("skipped"),
    }


def _median(job: Job, name: str) -> float | None:
    return None if "unconverged" in flaws(job) else job["parameters"].get(name, {}).get("q50")


def _edges(jobs: list[Job], name: str) -> np.ndarray:
    """Even steps over the middle nine tenths of all variants' medians; in logs, if those span a factor of ten."""
    medians = [median for job in jobs if (median := _median(job, name)) is not None]
    low, high = np.quantile(medians or [0.0], [0.05, 0.95])
    return (np.geomspace if 0 < 10 * low < high else np.linspace)(low, high, _SHADES + 1)[1:-1]


def _pane(jobs: list[Job], name: str, edges: np.ndarray, say: Say) -> Pane:
    cells, words = {}, _flaws_in_words(say)
    for job in jobs:
        median, found = _median(job, name), flaws(job, name)
        tip = [place(job["region"] or "", say), f"{job['first']} – {job['last']}"]
        text, shade = {"unconverged": "×", "failed": "!"}.get(found[0] if found else "", MISSING), []
        if median is not None:
            text, shade = written(name, median), [f"s{np.searchsorted(edges, median)}"]
            tip.append(f"{text} ({interval(name, job['parameters'][name], say)})")
        # A saved summary may have been edited, and must not be able to link anywhere else.
        link = f"{job['folder']}/report.html" if re.fullmatch(r"jobs/\w+", job["folder"] or "") else None
        tip += [words[flaw] for flaw in found]
        cells[job["region"], job["wave"]] = Cell(
            text, " ".join(["cell", *shade, *found]), ", ".join(filter(None, tip)), link
        )
    title = f"{labelled(name, say)} · {jobs[0]['variant']}"
    return Pane(title, cells, [written(name, edge) for edge in edges])


def _tiles(say: Say) -> list[dict[str, str]]:
    tiles = []
    for row, line in enumerate(_TILES.strip().splitlines(), start=1):
        for column, code in enumerate(line.split(), start=1):
            if code != ".":
                region = japan.regions()[int(code)]
                label = say.of(verbatim(_SHORT.get(region.code, region.name[:3]), ja=region.name_ja[:2]))
                tiles.append({"region": region.name, "label": label, "area": f"{row}/{column}"})
    return tiles
