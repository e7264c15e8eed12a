"""Fit the prefectures up to wave 6, and predict which have the larger waves 7 and 8, with and without heterogeneity.

    python -m benchmarks.together_ahead FILE

The prediction is given the nation's weekly total, and divides it among the prefectures. What is scored is the log of a
prefecture's cases a head in a wave, less the mean of that over the prefectures.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.stats import spearmanr
from scoringrules import crps_ensemble, crps_normal

import epigrad as eg
from benchmarks.saved_rows import Row, markdown, saved_rows
from benchmarks.together import DELAY, PRIORS, deaths, prefectures, quick_fit, row_of
from epigrad._xla.compile import Compiler
from epigrad.generative.keywords import Keywords
from epigrad.generative.regions.counts import RegionalCounts
from epigrad.generative.regions.declare import declare
from epigrad.generative.regions.replicates import replicated

#: The eve of wave 7.
CUT = "2022-06-19"
WAVES = (7, 8)
#: No national survey had been made by then. This prior sets the curve's height, which the predictions hardly feel.
REPORTING = {"reporting": "Beta(24, 16)"}
#: The first is the study's model. The last two only ask why it predicts as it does, and the last uses hindsight.
MODELS = {
    "the study's model": REPORTING,
    "with cv2 = 0": REPORTING | {"cv2": 0, "reshuffle": 0},
    "with levels that never change": REPORTING | {"local_level_days": 1e9},
    "with the whole window's waning": REPORTING | {"waning": 0.0009},
}


def sizes(counts: np.ndarray, weeks: RegionalCounts, wave: int) -> np.ndarray:
    """From counts whose last two axes are the last so many weeks, and the prefectures."""
    window, ends = eg.data.japan.wave(wave), weeks.ends[-counts.shape[-2] :]
    inside = (ends >= pd.Timestamp(window.first)) & (ends <= pd.Timestamp(window.last))
    logs = np.log(counts[..., inside, :].sum(axis=-2) / weeks.populations)
    return logs - logs.mean(axis=-1, keepdims=True)


def predicted(priors: dict[str, object]) -> Row:
    """Each wave's predicted sizes, by draw and prefecture."""
    early, whole = prefectures(last=CUT), RegionalCounts.of(prefectures())
    fit = quick_fit(list(early.values()), priors, regional=deaths(), draws=400)
    keywords = Keywords(priors=PRIORS | priors, delay=DELAY)
    earlier, later = (
        declare(eg.models.NetworkWaning, weeks, keywords, {}, Compiler()).joint.density
        for weeks in (RegionalCounts.of(early), whole)
    )
    # The unit of caution must stay the one in which it was fitted.
    density = replace(later, usual_peak=earlier.usual_peak)
    draws = {str(name): each.values.reshape(-1, *each.shape[2:]) for name, each in fit.posterior.items()}

    def one(drawn: tuple[dict, jax.Array]) -> jax.Array:
        return replicated(density, earlier.held | drawn[0], drawn[1], earlier)

    counts = np.asarray(jax.lax.map(one, (draws, np.arange(len(draws["shared"])))))
    solved = np.isfinite(counts).all(axis=(1, 2))
    counts = counts[solved]
    return (
        row_of(fit)
        | {"solved": solved.mean()}
        | {f"wave {wave}": sizes(counts, whole, wave).round(4) for wave in WAVES}
    )


def scores(draws: np.ndarray, actual: np.ndarray) -> tuple[Row, np.ndarray]:
    """A row of the table, and each prefecture's CRPS."""
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    each = crps_ensemble(actual, draws.T)
    row = {
        "rank correlation": f"{spearmanr(median, actual).statistic:.2f}",
        "rms error": f"{np.sqrt(np.mean((median - actual) ** 2)):.3f}",
        "CRPS": f"{each.mean():.4f}",
        "in the 90% interval": f"{((low <= actual) & (actual <= high)).sum()} of {len(actual)}",
    }
    return row, each


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    rows = saved_rows(parser.parse_args().file, {name: partial(predicted, each) for name, each in MODELS.items()})
    weeks, table, notes = RegionalCounts.of(prefectures()), {}, []
    so_far = np.log(weeks.counts[weeks.ends <= CUT].sum(axis=0) / weeks.populations)
    for wave in WAVES:
        actual, crps = sizes(weeks.counts, weeks, wave), []
        for name, draws in rows[f"wave {wave}"].items():
            table[f"wave {wave}, {name}"], each = scores(np.array(draws, float), actual)
            crps.append(each)
        own = np.array(rows[f"wave {wave}"].iloc[0], float)
        for name, sd in {"the model's spread": own.std(axis=0), "the spread that came about": actual.std()}.items():
            alike = crps_normal(actual, 0.0, sd)
            table[f"wave {wave}, all alike, with {name}"] = {
                "rms error": f"{actual.std():.3f}",
                "CRPS": f"{alike.mean():.4f}",
            }
            gap = crps[0] - alike
            notes.append(
                f"Wave {wave}: CRPS less that with {name}: {gap.mean():.4f} ({gap.std(ddof=1) / len(gap) ** 0.5:.4f})."
            )
        notes.append(f"Wave {wave}: cases so far have a rank correlation of {spearmanr(so_far, actual).statistic:.2f}.")
    notes.append(f"waning: {dict(rows['waning'].dropna())}; R-hat: {dict(rows['r_hat'])}")
    print(markdown(pd.DataFrame(table).T.fillna("").rename_axis("prediction")), *notes, sep="\n\n")


if __name__ == "__main__":
    main()
