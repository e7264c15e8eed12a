"""Simulated Japans whose protection curve is known, made by NumPy and SciPy alone so that they can judge epigrad.

The engine `same` solves the equations of `network-waning`. The engine `different` departs from them as the real world
would. In both, the path that the prefectures share is steered so that their sum roughly follows a given curve.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from benchmarks.simulated import GAMMA, USUAL_WEEK, day_shares

DATES = pd.date_range("2021-12-06", "2023-05-07", name="date")
#: Reports a head a day at a usual peak: the unit of caution.
USUAL_PEAK = 1.5e-3
SURVEY_BIAS = 0.07
_DATA = Path(__file__).parents[1] / "data"
POPULATIONS = pd.read_csv(_DATA / "japan_populations.csv", index_col="name").population.drop("Japan")
_PEOPLE = POPULATIONS.to_numpy(float)
_SHARES = _PEOPLE / _PEOPLE.sum()
#: The days over which the shared path closes its gap, which keeps it smooth.
_STEERING_DAYS = 3.0

#: The latitude and longitude of each prefecture's capital, in degrees.
CAPITALS = {
    "Hokkaido": (43.06, 141.35), "Aomori": (40.82, 140.74), "Iwate": (39.70, 141.15), "Miyagi": (38.27, 140.87),
    "Akita": (39.72, 140.10), "Yamagata": (38.24, 140.36), "Fukushima": (37.75, 140.47), "Ibaraki": (36.34, 140.45),
    "Tochigi": (36.57, 139.88), "Gunma": (36.39, 139.06), "Saitama": (35.86, 139.65), "Chiba": (35.61, 140.12),
    "Tokyo": (35.69, 139.69), "Kanagawa": (35.45, 139.64), "Niigata": (37.90, 139.02), "Toyama": (36.70, 137.21),
    "Ishikawa": (36.59, 136.63), "Fukui": (36.07, 136.22), "Yamanashi": (35.66, 138.57), "Nagano": (36.65, 138.18),
    "Gifu": (35.39, 136.72), "Shizuoka": (34.98, 138.38), "Aichi": (35.18, 136.91), "Mie": (34.73, 136.51),
    "Shiga": (35.00, 135.87), "Kyoto": (35.02, 135.76), "Osaka": (34.69, 135.52), "Hyogo": (34.69, 135.18),
    "Nara": (34.69, 135.83), "Wakayama": (34.23, 135.17), "Tottori": (35.50, 134.24), "Shimane": (35.47, 133.05),
    "Okayama": (34.66, 133.93), "Hiroshima": (34.40, 132.46), "Yamaguchi": (34.19, 131.47),
    "Tokushima": (34.07, 134.56), "Kagawa": (34.34, 134.04), "Ehime": (33.84, 132.77), "Kochi": (33.56, 133.53),
    "Fukuoka": (33.61, 130.42), "Saga": (33.25, 130.30), "Nagasaki": (32.75, 129.87), "Kumamoto": (32.79, 130.74),
    "Oita": (33.24, 131.61), "Miyazaki": (31.91, 131.42), "Kagoshima": (31.56, 130.56), "Okinawa": (26.21, 127.68),
}  # fmt: skip


@dataclass(frozen=True)
class World:
    """The truth. Rates are per day, and each sd is that of a log."""

    engine: Literal["same", "different"] = "same"
    cv2: float = 0.0
    waning: float = 1 / 365
    reshuffle: float = 0.0
    #: The share of the force of infection that comes from other prefectures, and mostly from the neighbours.
    coupling: float = 0.08
    #: How far log X falls while the local reports stay at `USUAL_PEAK`, and the days over which people recall them.
    caution: float = 0.1
    memory: float = 14.0
    level_sd: float = 0.05
    drift_sd: float = 0.1
    drift_days: float = 30.0
    reporting: float = 0.6
    reporting_sd: float = 0.15
    #: The log effects of the weekdays, from Monday.
    week: tuple[float, ...] = tuple(USUAL_WEEK.tolist())
    #: The negative binomial's coefficient of variation at large counts.
    dispersion: float = 0.12
    #: How closely the drifts of the nearest neighbours go together, and over how many kilometres that fades.
    correlation: float = 0.6
    correlation_km: float = 250.0
    #: The mean days from infection to report in `same`, with an sd of half that.
    delay: float = 6.0
    fatality: float = 0.0012
    fatality_sd: float = 0.3

    def protection(self, days: float) -> float:
        """By how much log R is lower, `days` after a small share was infected, over that share."""
        return float(np.exp(-self.waning * days) * (1 + 2 * self.cv2 * np.exp(-self.reshuffle * days)))


_KINDS = {
    "equals": World(),
    "cautious": World(caution=0.4, coupling=0.2),
    "fading": World(cv2=1.5, reshuffle=0.03),
    "lasting": World(cv2=1.5, reshuffle=0.001),
}
#: `cautious` is equals with strong caution and travel.
WORLDS = {f"{kind}-same": world for kind, world in _KINDS.items()} | {
    f"{kind}-different": replace(world, engine="different") for kind, world in _KINDS.items()
}


@dataclass(frozen=True)
class Simulated:
    """Simulated reports by day and prefecture, and the truth behind them."""

    counts: pd.DataFrame
    protection_30: float
    protection_180: float
    #: Reports over infections. Where that wanders, this is the level about which it does.
    reporting: pd.Series
    #: The share infected at least once by the end of each day.
    ever_infected: pd.DataFrame
    deaths: pd.DataFrame


class Equations:
    """The engine `same`: gamma activity in six classes, by Runge-Kutta steps of a quarter of a day."""

    reporting_wander = 0.0
    #: Of the distance over which drifts go together, in their correlation.
    power = 1
    _STEPS = 4

    def __init__(self, world: World, incidence: np.ndarray) -> None:
        self._world, self._travel = world, _gravity()
        nodes, weights = special.roots_genlaguerre(6, 1 / world.cv2 - 1) if world.cv2 else (np.ones(1), np.ones(1))
        self._activity, self._sizes = nodes * (world.cv2 or 1), weights / weights.sum()
        infectious = np.outer(incidence / GAMMA, self._sizes * self._activity)
        susceptible, none = self._sizes - infectious, np.zeros_like(infectious)
        # S, I, R, the never infected and all infections so far, each by prefecture and class.
        self._state = np.stack([susceptible, infectious, none, susceptible, none])

    @property
    def never_infected(self) -> np.ndarray:
        return self._state[3].sum(axis=1)

    def expected(self, transmission: np.ndarray) -> np.ndarray:
        """Infections a head a day, were r0 · X as given."""
        return self._rates(self._state, transmission)[4].sum(axis=1)

    def advance(self, transmission: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Go on by a day, and give its infections a head."""
        before, step = self._state[4], 1 / self._STEPS
        for _ in range(self._STEPS):
            first = self._rates(self._state, transmission)
            second = self._rates(self._state + step / 2 * first, transmission)
            third = self._rates(self._state + step / 2 * second, transmission)
            fourth = self._rates(self._state + step * third, transmission)
            self._state = self._state + step / 6 * (first + 2 * second + 2 * third + fourth)
        return (self._state[4] - before).sum(axis=1)

    def alarm(self, reports: np.ndarray) -> np.ndarray:
        """Caution's covariate, from the reports a head so far, the latest first."""
        keep = np.exp(-1 / self._world.memory)
        return (1 - keep) * keep ** np.arange(len(reports)) @ reports / USUAL_PEAK

    def _rates(self, state: np.ndarray, transmission: np.ndarray) -> np.ndarray:
        world, (s, i, r, never, _) = self._world, state
        local = i @ self._activity
        met = (1 - world.coupling) * local + world.coupling * (self._travel @ local)
        force = np.outer(transmission * GAMMA / (1 + world.cv2) * met, self._activity)
        mixed = world.reshuffle * (self._sizes * state.sum(axis=2, keepdims=True) - state)
        return np.stack(
            [
                -force * s + world.waning * r + mixed[0],
                force * s - GAMMA * i,
                GAMMA * i - world.waning * r + mixed[2],
                -force * never + mixed[3],
                force * s,
            ]
        )


class Renewal:
    """The engine `different`: a stochastic renewal process with superspreading, lognormal activity and gravity.

    Protection starts at E[a³] / E[a²], which is 1 + 2 cv2 for gamma activity but (1 + variance)² for lognormal. So the
    variance is not cv2, but that which makes the world's protection curve the true one.
    """

    reporting_wander = 0.05
    power = 2
    _GENERATION = day_shares(6.0, 3.0)[1:29] / day_shares(6.0, 3.0)[1:29].sum()
    #: The shape of the gamma distribution of one person's infectiousness.
    _SUPERSPREADING = 0.4
    #: Infections from abroad, a head a day, without which the first quiet weeks could end the epidemic.
    _IMPORTED = 2e-8
    _NEWS_LAG = 4

    def __init__(self, world: World, incidence: np.ndarray) -> None:
        self._world, self._variance = world, np.sqrt(1 + 2 * world.cv2) - 1
        nodes, weights = special.roots_hermitenorm(12 if world.cv2 else 1)
        spread = np.log1p(self._variance)
        self._activity, self._sizes = np.exp(np.sqrt(spread) * nodes - spread / 2), weights / weights.sum()
        everyone = np.tile(self._sizes, (len(incidence), 1))
        # S, the immune and the never infected, each by prefecture and class.
        self._state = np.stack([everyone, 0 * everyone, everyone])
        # The infectiousness of those infected on each past day, the latest first.
        self._cohorts = np.tile(incidence * (1 + self._variance), (len(self._GENERATION), 1))
        self._travel = (1 - world.coupling) * np.eye(len(incidence)) + world.coupling * _gravity()

    @property
    def never_infected(self) -> np.ndarray:
        return self._state[2].sum(axis=1)

    def expected(self, transmission: np.ndarray) -> np.ndarray:
        """Infections a head a day, were r0 · X as given."""
        return (self._risk(transmission) * self._state[0]).sum(axis=1)

    def advance(self, transmission: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Go on by a day, and give its infections a head."""
        world, (s, immune, never) = self._world, self._state
        mean = self.expected(transmission) * _PEOPLE
        count = rng.poisson(mean)
        risk = np.minimum(self._risk(transmission) * (count / mean)[:, None], 1)
        infected, waned = risk * s, -np.expm1(-world.waning) * immune
        mixed = -np.expm1(-world.reshuffle) * (self._sizes * self._state.sum(axis=2, keepdims=True) - self._state)
        self._state = np.stack([s - infected + waned, immune + infected - waned, never * (1 - risk)]) + mixed
        shape = self._SUPERSPREADING * np.maximum(count, 1)
        self._cohorts = np.vstack([infected @ self._activity * rng.gamma(shape, 1 / shape), self._cohorts[:-1]])
        return infected.sum(axis=1)

    def alarm(self, reports: np.ndarray) -> np.ndarray:
        """Caution's covariate: late, of a plain moving average, and saturating. It too is 1 at a usual peak."""
        days = round(self._world.memory)
        recent = reports[self._NEWS_LAG : self._NEWS_LAG + days].sum(axis=0) / days / USUAL_PEAK
        return 2 * recent / (1 + recent)

    def _risk(self, transmission: np.ndarray) -> np.ndarray:
        force = transmission / (1 + self._variance) * (self._travel @ (self._GENERATION @ self._cohorts))
        return -np.expm1(-np.outer(force + self._IMPORTED, self._activity))


def _kilometres() -> np.ndarray:
    latitude, longitude = np.radians([CAPITALS[name] for name in POPULATIONS.index]).T
    places = 6371 * np.stack([latitude, longitude * np.cos(latitude.mean())], axis=1)
    return np.linalg.norm(places[:, None] - places, axis=2)


def _gravity() -> np.ndarray:
    """Where each prefecture's travellers go: in proportion to the people there, over the distance squared."""
    # People live some 30 km from their capital, so no two prefectures are nearer than that.
    pull = _PEOPLE / (_kilometres() ** 2 + 30.0**2)
    np.fill_diagonal(pull, 0)
    return pull / pull.sum(axis=1, keepdims=True)


def _reverting(sd: float, days: float, rng: np.random.Generator) -> np.ndarray:
    """A stationary AR(1) path for each prefecture."""
    keep, path = np.exp(-1 / days), rng.normal(0, sd, (len(DATES), len(_PEOPLE)))
    for day in range(1, len(path)):
        path[day] = keep * path[day - 1] + np.sqrt(1 - keep**2) * path[day]
    return path


def _wanted(national: pd.Series, lead: int) -> np.ndarray:
    """The smoothed national reports a head, `lead` days after each of the dates."""
    weekly = national.astype(float).rolling(7, center=True, min_periods=1).mean()
    weekly = weekly.reindex(DATES + pd.Timedelta(days=lead)).ffill()
    if weekly.isna().any():
        raise ValueError(f"The national curve must be daily, and start by {DATES[0]:%Y-%m-%d}.")
    return np.exp(gaussian_filter1d(np.log(weekly.clip(lower=1).to_numpy()), 4, mode="nearest")) / _PEOPLE.sum()


def simulate(world: World, seed: int, national: pd.Series) -> Simulated:
    """One simulated Japan, whose reports add up to roughly the daily counts `national`."""
    rng, size = np.random.default_rng(seed), len(_PEOPLE)
    kind = {"same": Equations, "different": Renewal}[world.engine]
    reporting = world.reporting * np.exp(rng.normal(0, world.reporting_sd, size))
    seen = reporting * np.exp(_reverting(kind.reporting_wander, 120.0, rng))
    near = world.correlation * np.exp(-((_kilometres() / world.correlation_km) ** kind.power))
    root = np.linalg.cholesky(near + (1 - world.correlation) * np.eye(size))
    level, drift = rng.normal(0, world.level_sd, size), _reverting(world.drift_sd, world.drift_days, rng) @ root.T
    local = drift + (root @ level if kind is Equations else level)
    delay = (
        day_shares(5.0, 2.5)
        if kind is Renewal
        else day_shares(world.delay, world.delay / 2)
        if world.delay
        else np.ones(1)
    )
    week = np.exp(world.week) / np.exp(world.week).mean()
    wanted = _wanted(national, round(delay @ np.arange(len(delay))))
    first = np.exp(rng.normal(0, 0.7, size))
    first *= wanted[0] / (_SHARES @ (reporting * first))

    engine, shared = kind(world, first), 0.0
    infections = np.tile(first, (len(delay), 1))
    counts, (ever, new) = np.zeros((len(DATES), size), int), np.zeros((2, len(DATES), size))
    for day, weekday in enumerate(DATES.day_of_week):
        own = local[day] - world.caution * engine.alarm(counts[:day][::-1] / _PEOPLE)
        shared += np.log(wanted[day] / (_SHARES @ (reporting * engine.expected(np.exp(shared + own))))) / _STEERING_DAYS
        infections = np.vstack([engine.advance(np.exp(shared + own), rng), infections[:-1]])
        mean = _PEOPLE * seen[day] * week[weekday] * (delay @ infections)
        counts[day] = rng.poisson(mean * rng.gamma(world.dispersion**-2, world.dispersion**2, size))
        ever[day], new[day] = 1 - engine.never_infected, infections[0]
    names = list(POPULATIONS.index)
    return Simulated(
        pd.DataFrame(counts, DATES, names),
        world.protection(30),
        world.protection(180),
        pd.Series(reporting, names, name="reporting"),
        pd.DataFrame(ever, DATES, names),
        pd.DataFrame(_deaths(world, new, rng), DATES, names),
    )


def _deaths(world: World, infections: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Fatality differs between prefectures, and wanders in each and in all. In `different`, death comes sooner."""
    delay = day_shares(18.0, 8.0) if world.engine == "same" else day_shares(15.0, 9.0)
    logs = rng.normal(0, world.fatality_sd, len(_PEOPLE)) + _reverting(0.15, 60.0, rng)
    fatality = world.fatality * np.exp(logs + _reverting(0.3, 200.0, rng)[:, :1])
    return rng.poisson(fatality * _PEOPLE * lfilter(delay, 1, infections, axis=0))


def surveys(simulated: Simulated, seed: int) -> pd.DataFrame:
    """The two national antibody surveys, in the columns of `data/japan_antibody_surveys.csv`. They share one bias."""
    rng = np.random.default_rng([seed, 1])
    table = pd.read_csv(_DATA / "japan_antibody_surveys.csv").query("region == 'Japan'")
    ever = simulated.ever_infected @ _SHARES
    true = np.array([ever[first:last].mean() for first, last in zip(table["first"], table["last"], strict=True)])
    positive = rng.binomial(table.sample_size, np.minimum(true * np.exp(rng.normal(0, SURVEY_BIAS)), 1))
    return table.assign(share=positive / table.sample_size, source="Simulated")


def write(simulated: Simulated, folder: str | Path) -> Path:
    """Write the cases and the deaths in the ministry's layout, so that `EPIGRAD_MHLW` can name the folder."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    tables = {"newly_confirmed_cases": simulated.counts, "deaths_cumulative": simulated.deaths.cumsum()}
    for name, counts in tables.items():
        table = pd.concat([counts.sum(axis=1).rename("ALL"), counts], axis=1)
        table.index = [f"{date.year}/{date.month}/{date.day}" for date in table.index]
        table.to_csv(Path(folder) / f"{name}_daily.csv", index_label="Date", encoding="utf-8-sig")
    return Path(folder)
