"""Cost-effectiveness: which policies are worth considering, at what price, and how sure that is."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from epigrad.control.decisions.information import evpi
from epigrad.control.outcomes import effects_of
from epigrad.control.scoring import Score

_PRICES = 81


def costs_and_harms(scores: Mapping[str, Score], effect: str) -> tuple[np.ndarray, np.ndarray]:
    """By policy and draw, the present values of the costs and of one effect, of which less is better."""
    return np.array([each.cost for each in scores.values()]), np.array(
        [each.run.present["harms"][effect] for each in scores.values()]
    )


def icers(names: list[str], costs: np.ndarray, harms: np.ndarray) -> pd.DataFrame:
    """The policies from the cheapest, with the incremental cost-effectiveness ratio of each that is not dominated.

    A policy is dominated `strongly` if another costs no more and does no more harm, and `extendedly` if a mixture of
    two others does. The ICER is the extra mean cost over the mean harm averted, against the next
    cheaper policy that is not dominated.
    """
    cost, harm = costs.mean(axis=1), harms.mean(axis=1)
    order, frontier = np.lexsort((harm, cost)), list[int]()
    dominated: dict[int, str] = {}

    def ratio(cheaper: int, dearer: int) -> float:
        return (cost[dearer] - cost[cheaper]) / (harm[cheaper] - harm[dearer])

    for place in map(int, order):
        if frontier and harm[place] >= harm[frontier[-1]]:
            dominated[place] = "strongly"
            continue
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], place):
            dominated[frontier.pop()] = "extendedly"
        frontier.append(place)
    against = {dearer: cheaper for cheaper, dearer in pairwise(frontier)}
    rows = [
        {
            "scenario": names[place],
            "cost": cost[place],
            "harm": harm[place],
            "dominated": dominated.get(place),
            "against": names[against[place]] if place in against else None,
            "icer": ratio(against[place], place) if place in against else np.nan,
        }
        for place in order
    ]
    return pd.DataFrame(rows)


def acceptability(names: list[str], costs: np.ndarray, harms: np.ndarray, own_price: float | None) -> pd.DataFrame:
    """Acceptability curves: at each willingness to pay, the share of draws in which each policy is the best.

    `best_on_average` is the policy to choose at that price, and so traces the frontier. It need not be the one that is
    best most often. `evpi` is what it would be worth to know the draw before choosing.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        even = (costs[:, None] - costs) / (harms - harms[:, None])
    even = even[np.isfinite(even) & (even > 0)]
    marks = [*(np.quantile(even, [0.02, 0.98]) if len(even) else []), *([own_price] if own_price else [])] or [1.0]
    prices = np.append(0, np.geomspace(min(marks) / 3, 3 * max(marks), _PRICES - 1))
    prices = np.unique(np.append(prices, own_price or 0))
    totals = costs + prices[:, None, None] * harms
    best = totals == totals.min(axis=1, keepdims=True)
    shares = (best / best.sum(axis=1, keepdims=True)).mean(axis=2)
    rows = [
        (price, name, shares[row, place], place == totals[row].mean(axis=1).argmin(), evpi(-totals[row].T))
        for row, price in enumerate(prices)
        for place, name in enumerate(names)
    ]
    return pd.DataFrame(rows, columns=["price", "scenario", "probability", "best_on_average", "evpi"])


def price_of_a_harm(score: Score, effect: str) -> float | None:
    """The value that the problem puts on averting one of an effect, if it has any."""
    declared, present = effects_of(score.nlp.instance[0].problem)[effect], score.run.present
    parts = [present["costs"][name] for name in (*declared._parts, effect) if name in present["costs"]]
    harm = float(np.mean(present["harms"][effect]))
    return float(np.mean(sum(parts))) / harm if parts and harm else None
