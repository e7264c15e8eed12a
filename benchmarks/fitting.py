"""Fits against Stan: `python -m benchmarks.fitting FILE`, with the ministry's case file.

Stan gets epigrad's priors and coordinates, its mode and its curvature, all free of charge. It runs in two forms: with
its own solver, ode_rk45, and with epigrad's fixed steps written out by hand.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import epigrad as eg
from epigrad.core.compile import Compiler
from epigrad.inference.mcmc.settings import Sampling
from epigrad.inference.mcmc.walk_coordinates import NODE_WIDTH, NODES
from epigrad.inference.model.shorthand import Keywords, joint_of
from epigrad.inference.parameter import zero_sum_basis
from epigrad.inference.sampling import Search
from epigrad.models import ridge

REPEATS = 3
WATCHED = ("r0", "cv2", "reporting")
FORMS = {"Stan": 0, "Stan, stepped by hand": 1}
#: Each row's region, wave, drift and target.
ROWS = (("Tokyo", 7, False, 10), ("Japan", 2, False, 10), ("Tokyo", 5, True, 5))
LATER = ("Osaka", 6)


class Retyped(eg.Model):
    """The network model as a user would type it."""

    r0: float
    cv2: float
    gamma: float = 1 / 6
    i0: float = 1e-6

    def start(self) -> dict[str, Any]:
        return {"S": 1 - self.i0, "I": self.i0, "R": 0.0, "M": (1 + self.cv2) * self.i0}

    def flows(self, t: Any, y: Any, u: Any) -> list[Any]:
        new = self.r0 * self.gamma / (1 + self.cv2) * (1 - u.x) ** 2 * y.S ** (1 + self.cv2) * y.M
        return [
            eg.infection("S", "I", new),
            eg.flow("I", "R", self.gamma * y.I),
            eg.change("M", (1 + self.cv2) * y.S**self.cv2 * new, by_infection=True),
            eg.change("M", -self.gamma * y.M),
        ]


def stan_data(counts: eg.Counts, drift: bool) -> dict[str, Any]:
    """The data block of network.stan."""
    joint = joint_of(eg.models.Network, counts, Keywords(drift=drift).settled(counts), Compiler())
    start, days = Search(joint, Sampling(), Compiler())(0), len(counts)
    posterior, mimicry = start.target, start.target.offers.mimicry
    maps = dict.fromkeys(("lead_centre", "lead_scale", "rest_centre", "rest_scale"), posterior.normals)
    maps |= dict.fromkeys(("by_growth", "by_level"), mimicry)
    data = {
        "T": days,
        "counts": counts.series.to_numpy(int),
        "weekday": counts.series.index.day_of_week + 1,
        "population": counts.population,
        "first_count_location": np.log1p(counts.series.iloc[:7].mean()),
        "reported": posterior.offers.ridge.reported,
        "least": posterior.offers.ridge.least,
        "visible_fall": ridge.VISIBLE_FALL,
        "leak": ridge.LEAK,
        "contrasts": zero_sum_basis(7),
        "K": posterior.mimicking,
        "J": len(NODES) if drift else 0,
        "W": len(mimicry.reported) if drift else 0,
        "drift_basis": mimicry.columns[:days] if drift else np.zeros((days, 0)),
        "nodes": NODES if drift else [],
        "node_width": NODE_WIDTH,
        "weekly_reported": mimicry.reported if drift else [],
        **{name: getattr(owner, name) if drift else [] for name, owner in maps.items()},
        "bend": np.zeros(posterior.size - 3) if drift else posterior.bend,
        "centre": start.modes[0].centre,
        "curvature_scale": start.modes[0].scale,
    }
    return {name: np.asarray(value).tolist() for name, value in data.items()}


def timed(command: list[Any], scratch: Path) -> tuple[dict[str, Any], float]:
    """A whole command's JSON and wall seconds, with every cache in `scratch`."""
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    caches = {"XDG_CACHE_HOME": str(scratch), "EPIGRAD_CACHE": str(scratch / "epigrad")}
    began = time.perf_counter()
    # PyStan leaves a build folder wherever it runs.
    options: dict[str, Any] = {"cwd": scratch, "env": inherited | caches, "capture_output": True, "text": True}
    done = subprocess.run(list(map(str, command)), check=False, **options)
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    return json.loads(done.stdout), time.perf_counter() - began


def run_stan(data: dict[str, Any], by_hand: int, seed: int, scratch: Path) -> dict[str, Any]:
    """Stan's draws, smallest ESS, and seconds."""
    file = scratch / "data.json"
    file.write_text(json.dumps(data | {"by_hand": by_hand}))
    found, whole = timed([sys.executable, Path(__file__).with_name("stan_peer.py"), file, seed], scratch)
    ess = min(float(array_stats.ess(np.array(found["draws"][name]))) for name in WATCHED)
    return found | {"ess": ess, "whole": whole}


def run_epigrad(counts: eg.Counts, drift: bool, seed: int) -> tuple[dict[str, Any], dict[str, float]]:
    """A compiled fit's summary, and its seconds: with the search for modes and the checks, and of the chains alone."""
    eg.fit(eg.models.Network, counts, drift=drift, warmup=20, draws=20)
    ticks = []

    def progress(stage: str, *_: int) -> None:
        if stage.startswith("Sampling"):
            ticks.append(time.perf_counter())

    summary = eg.fit(eg.models.Network, counts, drift=drift, seed=seed, progress=progress).summary
    return summary, {"in all": summary["seconds"]["sampling"], "chains alone": ticks[-1] - ticks[0]}


def least_ess(summary: dict[str, Any], stan: dict[str, Any]) -> float:
    """epigrad's smallest ESS. Raises unless its medians lie within a tenth of Stan's 90% intervals."""
    for name, draws in stan["draws"].items():
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
        if abs(summary["parameters"][name]["q50"] - median) > (high - low) / 10:
            raise RuntimeError(f"{name}: Stan found {median}, and epigrad {summary['parameters'][name]}.")
    return min(summary["parameters"][name]["ess_bulk"] for name in WATCHED)


def main(file: str, repeats: int = REPEATS) -> pd.DataFrame:
    """Print and return how many times faster epigrad is in each measure, with the range over repeats."""
    rows = []

    def record(measure: str, peer: str, target: float, ours: float, theirs: float, ratio: float) -> None:
        rows.append(
            {"measure": measure, "peer": peer, "target": target, "epigrad": ours, "theirs": theirs, "ratio": ratio}
        )
        print(rows[-1], file=sys.stderr, flush=True)

    def read(region: str, wave: int) -> eg.Counts:
        return eg.read_counts(file, region=region).wave(wave)

    def command(region: str, wave: int, seed: int) -> tuple[dict[str, Any], float]:
        program, path = Path(sys.executable).with_name("epigrad"), Path(file).resolve()
        return timed([program, "fit", path, "--region", region, "--wave", wave, "--seed", seed, "--json"], scratch)

    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        (_, ours), stan = command("Tokyo", 7, 0), run_stan(stan_data(read("Tokyo", 7), False), 0, 99, scratch)
        record("first fit, whole command (s)", "Stan", 2, ours, stan["whole"], stan["whole"] / ours)
        for seed in range(repeats):
            (summary, ours), stan = command(*LATER, seed), run_stan(stan_data(read(*LATER), False), 0, seed, scratch)
            ess, theirs = least_ess(summary, stan), stan["seconds"]["sampling"]
            record("later fit, whole command against sampling (s)", "Stan", 2, ours, theirs, theirs / ours)
            record("later fit, ESS", "Stan", 1, ess, stan["ess"], ess / stan["ess"])
            for region, wave, drift, target in ROWS:
                summary, spans = run_epigrad(read(region, wave), drift, seed)
                for peer, by_hand in FORMS.items():
                    stan = run_stan(stan_data(read(region, wave), drift), by_hand, seed, scratch)
                    theirs = stan["ess"] / stan["seconds"]["sampling"]
                    for span, spent in spans.items():
                        ours = least_ess(summary, stan) / spent
                        measure = f"{region} {wave}{', drift' if drift else ''}, {span} (ESS/s)"
                        record(measure, peer, target, ours, theirs, ours / theirs)
            priors = {"r0": "LogNormal(log(1.5), 0.4)", "cv2": "LogNormal(0, 2)"}
            seconds = [
                eg.fit(model, read("Tokyo", 7), priors=priors, seed=seed).summary["seconds"]
                for model in (Retyped, eg.models.Network)
            ]
            ours, theirs = (each["sampling"] + each["summary"] for each in seconds)
            record("a user's retyped network (s)", "built-in", 1 / 3, ours, theirs, theirs / ours)
    groups = pd.DataFrame(rows).groupby(["measure", "peer", "target"], sort=False)
    table = groups.median().join(groups["ratio"].agg(["min", "max"]))
    print(table.round(2).to_string())
    return table


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
