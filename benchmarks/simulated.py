"""Simulated waves with known parameters, made by SciPy alone so that they can judge epigrad."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

GAMMA = 1 / 6
FIRST_DAY = "2030-01-07"
DEMO = {"r0": 1.55, "cv2": 1.0, "reporting": 0.35, "first_count": 400.0, "dispersion": 0.15}
DEMO_POPULATION = 10_000_000
USUAL_WEEK = np.array([-0.35, 0.05, 0.15, 0.1, 0.05, 0.05, -0.05])


def infections(
    r0: float, cv2: float, i0: float, days: int = 112, transmission: Callable[[float], float] = lambda t: 1.0
) -> np.ndarray:
    """The network model's share infected on each day, from its two equations in log S and log M."""

    def rates(t: float, y: np.ndarray) -> list[float]:
        beta = r0 * GAMMA * transmission(t)
        return [-beta / (1 + cv2) * np.exp(cv2 * y[0] + y[1]), beta * np.exp((1 + 2 * cv2) * y[0]) - GAMMA]

    start = [np.log1p(-i0), np.log((1 + cv2) * i0)]
    log_s = solve_ivp(rates, (0, days), start, "DOP853", np.arange(days + 1), rtol=1e-10, atol=1e-14, max_step=7).y[0]
    return np.maximum(-np.exp(log_s[:-1]) * np.expm1(np.diff(log_s)), 0)


def day_shares(mean: float, sd: float) -> np.ndarray:
    """A gamma distribution, rounded to whole days."""
    return np.diff(stats.gamma.cdf(np.arange(121) - 0.5, (mean / sd) ** 2, scale=sd**2 / mean))


def noisy(mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> pd.Series:
    """Negative binomial counts, dated from a Monday."""
    counts = rng.negative_binomial(dispersion**-2, 1 / (1 + mean * dispersion**2))
    return pd.Series(counts, pd.date_range(FIRST_DAY, periods=len(mean), name="date"), name="simulated_cases")


def wave(
    truth: dict[str, float],
    population: float,
    rng: np.random.Generator,
    days: int = 112,
    week: np.ndarray = USUAL_WEEK,
    transmission: Callable[[float], float] = lambda t: 1.0,
) -> tuple[pd.Series, np.ndarray]:
    """Simulated daily counts, and the share of people infected on each day."""
    i0 = truth["first_count"] / (truth["reporting"] * population * truth["r0"] * GAMMA)
    infected = infections(truth["r0"], truth["cv2"], i0, days, transmission)
    mean = truth["reporting"] * population * infected * np.exp(np.resize(week, days))
    return noisy(mean, truth["dispersion"], rng), infected


def demo_wave() -> pd.Series:
    """The wave of `epigrad demo`."""
    return wave(DEMO, DEMO_POPULATION, np.random.default_rng(0))[0]


if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "data"
    demo_wave().to_csv(folder / "demo_simulated_wave.csv")
    about = {"simulated": True, "population": DEMO_POPULATION, "truth": DEMO}
    (folder / "demo_simulated_wave.json").write_text(json.dumps(about, indent=2) + "\n")
