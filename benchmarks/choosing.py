"""How often `compare` is right, on simulated waves whose cause is known.

python -m benchmarks.choosing [WAVES] [a|b|c]...
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import epigrad as eg
from benchmarks.simulated import wave

POPULATION, SURVEY_SIZE = 14_000_000, 8000
#: Near the medians, with constant behaviour, for Tokyo's seventh wave.
LIKE_TOKYO = {"r0": 1.53, "cv2": 1.05, "reporting": 0.48, "first_count": 1680.0, "dispersion": 0.25}
CASES = {
    "a": "heterogeneous, counts alone: does not claim to know",
    "b": "heterogeneous, with a survey: rejects the homogeneous model without drift",
    "c": "homogeneous, turned by a fall in contacts, with a survey: does not claim heterogeneity",
}


def simulate(case: str, seed: int) -> tuple[eg.Counts, list[Any]]:
    """Simulated counts, and for cases b and c a survey two weeks after their end."""
    rng = np.random.default_rng([ord(case), seed])
    if case == "c":
        cases, infected = wave(
            LIKE_TOKYO | {"cv2": 0.0}, POPULATION, rng, transmission=lambda t: 1 - 0.35 * expit((t - 45) / 4)
        )
    else:
        cases, infected = wave(LIKE_TOKYO, POPULATION, rng)
    day = (cases.index[-1] + pd.Timedelta(days=14)).date()
    survey = eg.data.Survey(None, day, day, rng.binomial(SURVEY_SIZE, infected.sum()) / SURVEY_SIZE, SURVEY_SIZE)
    counts = eg.read_counts(cases, population=POPULATION, simulated=True, disease="COVID-19")
    return counts, [] if case == "a" else [survey]


def is_right(case: str, summary: dict[str, Any]) -> bool:
    """Whether a comparison says what `CASES` asks of it."""
    if case == "b":
        return any(row["rejected"] for row in summary["models"] if row["model"] == "homogeneous")
    answer = summary["verdict"]["heterogeneity"]
    return answer == "undecided" if case == "a" else answer != "needed"


if __name__ == "__main__":
    waves = int(sys.argv[1]) if sys.argv[1:] else 20
    for case in sys.argv[2:] or CASES:
        right = converged = 0
        for seed in range(waves):
            counts, surveys = simulate(case, seed)
            result = eg.compare(eg.models.Network, counts, surveys=surveys, seed=seed, cores=1)
            right, converged = right + is_right(case, result.summary), converged + result.converged
            print(
                case,
                seed,
                result.summary["verdict"],
                result.summary["seconds"],
                result.to_pandas().round(1),
                file=sys.stderr,
                flush=True,
            )
        print(f"({case}) {CASES[case]}: right in {right} of {waves} simulated waves; {converged} converged", flush=True)
