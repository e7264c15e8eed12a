"""Fits against CmdStan and nutpie: `python -m benchmarks.fitting FILE [--rows ROW ...] [--repeats N]`.

FILE is the ministry's case file, and the row `streams` reads its deaths and severe cases from the same folder. The
peers get epigrad's priors and coordinates, its mode and its curvature, all free of charge. They run in several forms,
and each ratio is against the form that is fastest in that measure.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import epigrad as eg
from benchmarks import cmdstan, nutpie_peer
from benchmarks.cmdstan import Form
from benchmarks.peer_target import Whitened

REPEATS = 3
WATCHED = ("r0", "cv2", "reporting")
#: The forms of each program that come near to being its fastest. Learning a dense metric costs more than it gains.
FORMS = {
    "wave": (Form(), Form("ode_rk45")),
    "drift": (Form(), Form(metric="diag_e", warmup=200)),
    "streams": (Form(),),
}
#: By how much a program's log density and gradient may differ from epigrad's. Stan's own solver is the more exact.
_AGREEMENT = {"by_hand": 1e-4, "ode_rk45": 0.1}

#: A peer that is this many times slower than another, in both kinds of ESS, runs in no further repeat.
_OUT_OF_REACH = 3


class Timing(NamedTuple):
    """One repeat of a measure against one peer. `ratio` is above 1 where epigrad is the faster."""

    measure: str
    peer: str
    epigrad: float
    theirs: float
    ratio: float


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


def three_streams(file: Path, region: str) -> dict[str, Any]:
    """The keywords that add deaths and the stock of severe cases, each after its delay."""
    stock = eg.data.read_stock(file.with_name("severe_cases_daily.csv"), region=region)
    return {
        "delay": (7, 3),
        "deaths": eg.data.read_deaths(file.with_name("deaths_cumulative_daily.csv"), region=region),
        "streams": {"severe": eg.Stream(stock, delay=(14, 4), stay=(12, 8), every=7)},
    }


def check_density(target: Whitened, program: Path, form: Form) -> None:
    """Raises unless the program has epigrad's log density, up to a constant, and its gradient."""
    points = np.random.default_rng(0).normal(size=(5, target.size))
    values, gradients = cmdstan.log_density(program, target.stan_data(), points)
    ours, our_gradients = map(np.array, zip(*map(target.value_and_gradient, points), strict=True))
    gap = np.max([np.ptp(values - ours), np.abs(gradients - our_gradients).max()])
    print(f"{program.name}, {form}: the log density and its gradient differ by {gap:.1g}", file=sys.stderr)
    if not gap < _AGREEMENT[form.solver]:
        raise RuntimeError(f"{program.name}.stan no longer has epigrad's priors and coordinates.")


def check_posterior(summary: dict[str, Any], draws: Mapping[str, np.ndarray], peer: str) -> None:
    """Raises unless each median and each end of a 90% interval has nearly that rank among the peer's draws."""
    for name, theirs in draws.items():
        ours = summary["parameters"][name]
        for point, share, slack in (("q05", 0.05, 0.04), ("q50", 0.5, 0.08), ("q95", 0.95, 0.04)):
            below, ess = np.mean(theirs < ours[point]), array_stats.ess(theirs, method="quantile", prob=share)
            # With drift the effective draws are few, and chance alone can pass the slack.
            error = np.sqrt(share * (1 - share) * (1 / ess + 1 / ours["ess_bulk"]))
            if abs(below - share) > max(slack, 5 * error):
                raise RuntimeError(f"{name}: {below:.1%} of the draws of {peer} lie below epigrad's {point}.")


def least_ess(draws: Mapping[str, Any]) -> dict[str, float]:
    """The smallest bulk and tail ESS of the watched parameters, by one estimator for all contestants."""
    return {
        kind: min(float(array_stats.ess(np.asarray(draws[name]), method=kind, prob=ends)) for name in WATCHED)
        for kind, ends in (("bulk", None), ("tail", (0.05, 0.95)))
    }


def single_numbers(target: Whitened) -> list[str]:
    """The fitted parameters that are not arrays."""
    return [each.name for each in target.posterior.parameters if not each.shape and each.traits.listed]


def draws_a_second(program: str, region: str, wave: int, file: Path, repeats: int) -> Iterator[Timing]:
    """epigrad's time has its search for the mode and its checks, and the peers' only their chains. None compiles."""
    counts = eg.read_counts(file, region=region).wave(wave)
    keywords = {} if program == "drift" else {"full": False}
    keywords |= three_streams(file, region) if program == "streams" else {}
    target = Whitened(counts, keywords)
    peers: dict[str, Callable[[int], tuple[np.ndarray, float]]] = {"nutpie": partial(nutpie_peer.sample, target)}
    for form in FORMS[program]:
        built = cmdstan.build(program, form)
        check_density(target, built, form)
        peers[str(form)] = partial(cmdstan.sample, built, form, target.stan_data())
    eg.fit(eg.models.Network, counts, seed=repeats, **keywords)
    for seed in range(repeats):
        fit = eg.fit(eg.models.Network, counts, seed=seed, **keywords)
        ours = {kind: ess / fit.summary["seconds"]["sampling"] for kind, ess in least_ess(fit.posterior).items()}
        theirs = {}
        for peer, sample in peers.items():
            whitened, seconds = sample(seed)
            draws = target.parameters(whitened, single_numbers(target))
            check_posterior(fit.summary, draws, peer)
            theirs[peer] = pd.Series(least_ess(draws)) / seconds
            for kind, rate in theirs[peer].items():
                yield Timing(f"{program}: {region} {wave}, {kind} ESS/s", peer, ours[kind], rate, ours[kind] / rate)
        behind = pd.DataFrame(theirs).T.pipe(lambda rates: rates.max() / rates).min(axis=1)
        peers = {peer: sample for peer, sample in peers.items() if behind[peer] < _OUT_OF_REACH}


def whole_commands(file: Path, repeats: int, region: str, wave: int, first: bool) -> Iterator[Timing]:
    """Seconds of `epigrad fit`. If it is the `first`, both sides compile; if not, both have fitted another wave."""
    target, form = Whitened(eg.read_counts(file, region=region).wave(wave), {"full": False}), FORMS["wave"][0]
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}

    def command(region: str, wave: int, seed: int, cache: Path) -> dict[str, Any]:
        caches = {"XDG_CACHE_HOME": str(cache), "EPIGRAD_CACHE": str(cache / "epigrad")}
        options = ("--region", region, "--wave", wave, "--seed", seed, "--no-full", "--json")
        program = Path(sys.executable).with_name("epigrad")
        return json.loads(cmdstan.run(program, "fit", file, *options, env=inherited | caches))

    with tempfile.TemporaryDirectory() as folder:
        if not first:
            command("Tokyo", 7, 0, Path(folder))
            cmdstan.build("wave", form)
        for seed in range(repeats):
            cache = Path(folder) / str(seed) if first else Path(folder)
            began = time.perf_counter()
            summary = command(region, wave, seed, cache)
            ended = time.perf_counter()
            built = cmdstan.build("wave", form, cache, tuned=False) if first else cmdstan.build("wave", form)
            ours, compiling = ended - began, time.perf_counter() - ended
            whitened, sampling = cmdstan.sample(built, form, target.stan_data(), seed)
            check_posterior(summary, target.parameters(whitened, single_numbers(target)), str(form))
            measure, theirs = f"{'first' if first else 'later'}: {region} {wave}, seconds", compiling + sampling
            yield Timing(measure, str(form), ours, theirs, theirs / ours)


def retyped(file: Path, repeats: int) -> Iterator[Timing]:
    """Seconds of a fit of a user's copy of the network model, less compiling, against those of the built-in one."""
    counts = eg.read_counts(file, region="Tokyo").wave(7)
    priors = {"r0": "LogNormal(log(1.5), 0.4)", "cv2": "LogNormal(0, 2)"}
    for seed in range(repeats):
        fits = [eg.fit(model, counts, priors=priors, full=False, seed=seed) for model in (Retyped, eg.models.Network)]
        ours, theirs = (fit.summary["seconds"]["sampling"] + fit.summary["seconds"]["summary"] for fit in fits)
        yield Timing("retyped: Tokyo 7, seconds", "built-in", ours, theirs, theirs / ours)


def bent(file: Path, repeats: int) -> Iterator[Timing]:
    """Seconds of sampling with a part that bends the posterior, against those of the default fit of the same wave."""
    counts = eg.read_counts(file, region="Tokyo").wave(5)
    deaths = eg.data.read_deaths(file.with_name("deaths_cumulative_daily.csv"), region="Tokyo")
    parts: dict[str, dict[str, Any]] = {
        "a walk in fatality": {"deaths": deaths},
        "a prior for gamma": {"priors": {"gamma": "LogNormal(log(1/6), 0.2)"}},
        "a fitted delay": {"delay": eg.Delay("LogNormal(log(7), 0.3)")},
    }
    for seed in range(repeats):
        for name, keywords in parts.items():
            fits = [eg.fit(eg.models.Network, counts, seed=seed, **each) for each in (keywords, {})]
            if not all(fit.converged for fit in fits):
                print(f"{name}, seed {seed}: not converged", file=sys.stderr)
            ours, default = (fit.summary["seconds"]["sampling"] for fit in fits)
            yield Timing(f"{name}, seconds", "the default fit", ours, default, default / ours)


ROWS: dict[str, Callable[[Path, int], Iterator[Timing]]] = {
    "default": partial(draws_a_second, "drift", "Tokyo", 5),
    "default7": partial(draws_a_second, "drift", "Tokyo", 7),
    "tokyo": partial(draws_a_second, "wave", "Tokyo", 7),
    "japan": partial(draws_a_second, "wave", "Japan", 2),
    "streams": partial(draws_a_second, "streams", "Tokyo", 5),
    "first": partial(whole_commands, region="Tokyo", wave=7, first=True),
    "later": partial(whole_commands, region="Osaka", wave=6, first=False),
    "retyped": retyped,
    "bent": bent,
}


def main(file: str, rows: Sequence[str] = tuple(ROWS), repeats: int = REPEATS) -> pd.DataFrame:
    """Print how many times faster epigrad is than each peer, and return that for the fastest, with its range."""
    cmdstan.home()
    timings = []
    for row in rows:
        for timing in ROWS[row](Path(file).resolve(), repeats):
            timings.append(timing)
            print(*(f"{each:.4g}" if isinstance(each, float) else each for each in timing), sep=" | ", file=sys.stderr)
    groups = pd.DataFrame(timings).groupby(["measure", "peer"], sort=False)
    table = groups.median().join(groups["ratio"].agg(["min", "max"]))
    fastest = table.loc[table["ratio"].groupby("measure", sort=False).idxmin()]
    print(table.round(2).to_string(), "Against the fastest peer", fastest.round(2).to_string(), sep="\n\n")
    return fastest


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=tuple(ROWS))
    parser.add_argument("--repeats", type=int, default=REPEATS)
    main(**vars(parser.parse_args()))
