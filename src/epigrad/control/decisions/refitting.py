"""Fitting a simulated world again: the real counts, then simulated ones, with the policy as a known input."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epigrad.core.draws import Draws
from epigrad.data import Counts
from epigrad.data.counts import DAY
from epigrad.errors import InputError
from epigrad.generative.keywords import as_deaths
from epigrad.generative.likelihoods import NegativeBinomial
from epigrad.generative.processes import Known, Regression
from epigrad.generative.timeline import dated
from epigrad.generative.varying import TRANSMISSION, listed
from epigrad.infer.parameter import Values
from epigrad.posterior.call import Call
from epigrad.posterior.fit import fit
from epigrad.posterior.rerun.record import Record
from epigrad.posterior.rerun.streams import streams_of
from epigrad.posterior.result import Fit

#: Short chains: a plan needs only some tens of draws. A fit whose R-hat is above this is counted as unsettled.
_SAMPLER, UNSETTLED = {"chains": 2, "warmup": 150, "draws": 250, "retries": 0}, 1.1


@dataclass(frozen=True)
class Refitting:
    """The arguments of a fit, and its `counts` by stream, cut to its `window`."""

    call: Call
    window: pd.DatetimeIndex
    counts: Mapping[str, Counts]

    @classmethod
    def of(cls, fitted: Fit, record: Record) -> "Refitting":
        if not isinstance(call := fitted.call, Call):
            raise InputError(
                "Replanning fits the counts again, and a saved fit does not hold them. Give a fit that was just made, "
                'or run its study with command = "replan".'
            )
        keywords, last = call.keywords, record.window[-1]
        processes = [each for target, given in keywords.varying.items() for each in listed(target, given)]
        unknown = {
            "further streams": bool(keywords.streams),
            "counts by class, or of a stock": not isinstance(call.cases, Counts) or call.cases.kind == "stock",
            "doses": keywords.doses is not None,
            "a series in `varying`": any(isinstance(each, Known | Regression) for each in processes),
            "a survey after the window": any(pd.Timestamp(each.last) > last for each in keywords.surveys),
        }
        for what in (what for what, present in unknown.items() if present):
            raise InputError(f"Replanning simulates cases and deaths to come, and cannot carry on {what}. Fit without.")
        given = [call.cases, *([] if keywords.deaths is None else [as_deaths(keywords.deaths)])]
        if not all(isinstance(each, Counts) for each in given):
            raise InputError("Replanning simulates cases and deaths to come, and cannot carry on deaths by class.")
        counts = {name: each.between(None, last) for name, each in zip(streams_of(record), given, strict=True)}  # type: ignore[union-attr]
        return cls(call, record.window, counts)

    def simulated(self, record: Record, means: Mapping[str, np.ndarray], seed: list[int]) -> dict[str, np.ndarray]:
        """Simulated daily counts around the first draw's `means`. Each day has its own seed, so none changes later."""
        found = {}
        for place, (name, stream) in enumerate(streams_of(record).items()):
            dispersion = record.values.get(stream.names.get("dispersion", ""), np.zeros(1))[0]
            noise: Values = {"dispersion": np.asarray(max(dispersion, 1e-4)), "days": np.ones(())}
            found[name] = np.array(
                [
                    NegativeBinomial().simulate(np.random.default_rng([*seed, place, day]), np.asarray(mean), noise)
                    for day, mean in enumerate(means[name][0])
                ]
            )
        return found

    def draws(
        self, daily: Mapping[str, np.ndarray], inputs: Mapping[str, np.ndarray], count: int, seed: int
    ) -> tuple[Draws, float]:
        """Refit. Gives the draws on the policy's first day, and the R-hat. `inputs` are the daily inputs since then."""
        keywords, before = self.call.keywords, len(self.window)
        dates = pd.date_range(self.window[0], periods=before + len(next(iter(inputs.values()))))
        cases, *deaths = (
            _longer(counts, pd.Series(daily[name][: len(dates)], dates)) for name, counts in self.counts.items()
        )
        varying = {target: listed(target, given) for target, given in keywords.varying.items()}
        known = {name: np.append(np.full(before, float(name == TRANSMISSION)), path) for name, path in inputs.items()}
        for name, path in known.items():
            varying[name] = [*varying.get(name, []), Known(pd.Series(path, dates))]
        covariates = {
            name: dated(name, series).interpolate("time").reindex(self.window).reindex(dates).ffill().bfill()
            for name, series in keywords.covariates.items()
        }
        changed: dict[str, Any] = {
            "varying": varying,
            "covariates": covariates,
            "deaths": next(iter(deaths), None),
            "seed": seed,
        }
        found = fit(self.call.model, cases, **{**vars(keywords), **_SAMPLER, **changed})
        assert isinstance(found, Fit)
        # The problem applies the policy itself, so the paths are to hold only the rest.
        record = found._record()
        paths = {name: path for name, path in record.paths.items() if name not in known}
        if TRANSMISSION in known:
            days = record.paths[TRANSMISSION].shape[1]
            paths[TRANSMISSION] = record.paths[TRANSMISSION] / np.maximum(known[TRANSMISSION][:days], 1e-300)
        record = replace(record, paths=paths)[np.random.default_rng(seed).permutation(len(record))]
        return found._draws(record[np.resize(np.arange(len(record)), count)], None, before, seed), found.summary[
            "checks"
        ]["max_r_hat"]


def _longer(counts: Counts, daily: pd.Series) -> Counts:
    """With further periods of the usual length, from simulated `daily` counts."""
    length = counts.interval_days
    ends = pd.date_range(counts.series.index[-1] + length * DAY, daily.index[-1], freq=f"{length}D")
    later = daily.rolling(length).sum()[ends].rename(counts.series.name)
    series, whole = (pd.concat([each[: counts.series.index[-1]], later]) for each in (counts.series, counts.whole))
    starts = pd.DatetimeIndex(counts.starts.append(ends - (length - 1) * DAY))
    return replace(counts, series=series, whole=whole, starts=starts, simulated=True)
