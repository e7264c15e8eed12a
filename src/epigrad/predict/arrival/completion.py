"""What the latest counts will finally be."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from epigrad.data.vintages import Vintages
from epigrad.errors import option
from epigrad.infer.settings import Sampling
from epigrad.messages import Message
from epigrad.predict.arrival.effects import effects_of
from epigrad.predict.arrival.gaussian import approximate
from epigrad.predict.arrival.triangle import WITHDRAWN, NoDelay, Triangle, triangle_of
from epigrad.progress import Progress, quiet
from epigrad.results import Json, quantiles, to_json, warning

DRAWS = 2000
#: Warn if more than this share of reports come at the longest delays seen.
_CUT_OFF = 0.02
#: A total whose 95% point is this many times its median says next to nothing.
_VAGUE = 5


@dataclass(frozen=True)
class Completed:
    """A nowcast.

    `draws` has a row for each draw, and a column for each of the latest dates, with its final count. `so_far` holds the
    counts reported so far, for those dates and the complete ones before them. `delay` is the share of a count that is
    reported within each number of days, as estimated for the latest week.
    """

    draws: pd.DataFrame
    so_far: pd.Series
    delay: pd.Series
    converged: bool
    warnings: list[Json]
    summary: Json


def completed(vintages: Vintages, sampling: Sampling, progress: Progress = quiet) -> Completed | None:
    """None if the counts do not grow after they are first published, or are too few or too erratic to tell a delay."""
    try:
        found = complete(vintages, sampling, progress)
    except NoDelay:
        return None
    return None if any(entry["code"] == "erratic_reports" for entry in found.warnings) else found


def complete(vintages: Vintages, sampling: Sampling, progress: Progress, max_delay: int | None = None) -> Completed:
    """As `completed`, but raises `NoDelay` with the reason. Of `sampling`, only the seed and the draws matter."""
    triangle = triangle_of(vintages, max_delay)
    ahead, days = triangle.ahead, triangle.days
    if not ahead.any():
        raise NoDelay(
            f"The last count, of {triangle.events[-1].date()}, was complete by {triangle.today.date()}, so there is "
            f"nothing to nowcast. Give an earlier day with {option('as_of')}."
        )
    progress("Estimating the delay of reports", 0, 0)
    rng, draws = sampling.rng("late reports"), sampling.draws or DRAWS
    last_week = np.asarray((triangle.events[-1] - triangle.events).days < 7)[triangle.event]
    cells = np.flatnonzero(ahead | last_week)
    with threadpool_limits(1, user_api="blas"):
        fitted = approximate(effects_of(triangle), triangle.counts)
        expected = fitted.expected(cells, draws, rng)

    excess, means = fitted.sds["cell"] ** 2, expected[ahead[cells]]
    additions = pd.DataFrame(rng.poisson(rng.gamma(1 / excess, excess * means))).groupby(triangle.event[ahead]).sum()
    first = np.flatnonzero((triangle.lasting < 1).any(axis=0)).min(initial=additions.index[0])
    latest = np.arange(first, len(triangle.events))
    lasting = (triangle.so_far * triangle.lasting).round() if len(triangle.lasting) > 1 else triangle.so_far[None]
    final = additions.reindex(latest, fill_value=0).to_numpy().T + lasting[np.arange(draws) % len(lasting)][:, latest]
    if vintages.placed is not None:
        final = _with_placing_error(final, vintages, triangle.events[latest], rng)

    by_delay = pd.DataFrame(expected[last_week[cells]]).groupby(np.maximum(days[last_week], 0)).sum()
    by_delay = by_delay.reindex(pd.RangeIndex(by_delay.index[-1] + 1, name="days"), fill_value=0)
    shares = by_delay.cumsum() / by_delay.cumsum().iloc[-1]
    beyond = triangle.beyond if triangle.beyond > _CUT_OFF else 0.0
    shares *= 1 - beyond
    summary = {
        "as_of": triangle.today,
        "max_delay": triangle.max_delay,
        "beyond_max_delay": beyond,
        "to_be_withdrawn": np.nansum(triangle.so_far - lasting.mean(axis=0)),
        "delay": pd.DataFrame({"days": shares.index, **quantiles(shares.to_numpy().T)}).to_dict("records"),
        "sds": fitted.sds,
        "checks": {"method": "normal approximation", "converged": fitted.settled, "rounds": fitted.rounds},
    }
    return Completed(
        pd.DataFrame(final, columns=triangle.events[latest]),
        pd.Series(triangle.so_far, triangle.events),
        shares.median(axis=1).rename("share"),
        fitted.settled,
        _warnings(triangle, fitted.settled, final[:, -7:].sum(axis=1)),
        to_json(summary),
    )


def _with_placing_error(
    final: np.ndarray, vintages: Vintages, events: pd.DatetimeIndex, rng: np.random.Generator
) -> np.ndarray:
    """The cases that lacked a date were shared out by estimate, so each draw shares them out afresh."""
    assert vintages.placed is not None
    at = vintages.events.get_indexer(events)
    placed, so_far = (np.maximum(np.nan_to_num(each[-1, at]), 0) for each in (vintages.placed, vintages.values))
    dated = np.maximum(so_far - placed, 0) + 0.5
    weights = rng.gamma(dated, placed / dated, final.shape) + 1e-12
    return final - placed + rng.multinomial(int(placed.sum()), weights / weights.sum(axis=1, keepdims=True))


def _warnings(triangle: Triangle, settled: bool, totals: np.ndarray) -> list[Json]:
    found = []
    if not settled:
        message = Message(
            "Do not use this nowcast: the estimate of the delay did not settle. Look for a change in how the counts "
            "are reported, or give a shorter {max_delay_option}."
        ).format(max_delay_option=option("max_delay"))
        found.append(warning("not_converged", message))
    if triangle.cut_off > _CUT_OFF:
        message = Message(
            "Counts still grow after {max_delay} days, the longest delay that can be estimated. The nowcast is of what "
            "will be in by then, so the final counts will be higher."
        ).format(max_delay=triangle.max_delay)
        found.append(warning("delay_cut_off", message))
    if triangle.beyond > _CUT_OFF:
        message = Message(
            "About {share:.0%} of the reports take more than {max_delay} days, and the nowcast leaves them out. For "
            "the final counts, leave out {max_delay_option}."
        ).format(share=triangle.beyond, max_delay=triangle.max_delay, max_delay_option=option("max_delay"))
        found.append(warning("delay_cut_off", message))
    if triangle.withdrawn > WITHDRAWN and len(triangle.lasting) == 1:
        message = Message(
            "For every 100 cases that were added late, {withdrawn:.0f} were withdrawn, in a few revisions. The nowcast "
            "assumes that there will be no more."
        ).format(withdrawn=100 * triangle.withdrawn)
        found.append(warning("counts_withdrawn", message))
    middle, high = np.quantile(totals, [0.5, 0.95])
    if high > _VAGUE * (middle + 5):
        message = Message(
            "The reports come too irregularly to say much: the latest counts may add up to {middle:,.0f}, or to "
            "{high:,.0f}. Check the table for missing rows and for revisions of the whole series."
        ).format(middle=middle, high=high)
        found.append(warning("erratic_reports", message))
    return found
