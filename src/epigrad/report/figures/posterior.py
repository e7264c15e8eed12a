"""A fit's draws: each quantity against its prior, the ridge, the thresholds and the chains."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epigrad.report.figures.language import Say
from epigrad.report.figures.quantities import SHARES, labelled, meaning
from epigrad.report.figures.style import BLUE, CYCLE, GREY, INK, ORANGE, RED, number_axis
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points in a scatter or a trace; more would only make the page heavier.
_SHOWN = 400


def draws(result: Result, name: str, group: str = "posterior") -> np.ndarray:
    """The finite draws of one scalar, all chains together; none if the group lacks it."""
    if group not in result.groups or name not in result.groups[group] or result.groups[group][name].ndim > 2:
        return np.empty(0)
    values = result.groups[group][name].to_numpy().ravel()
    return values[np.isfinite(values)]


def varies(result: Result, name: str) -> bool:
    """Whether the quantity has draws that are not all the same."""
    values = draws(result, name)
    return bool(len(values) and np.ptp(values) > 0)


def has_ridge(result: Result) -> bool:
    """Whether both cv2 and reporting were fitted."""
    return result.summary.get("method") != "prior" and varies(result, "cv2") and varies(result, "reporting")


def marginal(result: Result, name: str, title: str, say: Say, ax: "Axes") -> None:
    """Prior and posterior of one quantity, each scaled to the same height."""
    after, before = draws(result, name), draws(result, name, "prior")
    ends = np.concatenate([np.quantile(after, [0, 1]), np.quantile(before, [0.02, 0.98]) if len(before) else []])
    log = name not in SHARES and ends.min() > 0 and ends.max() > 30 * ends.min()
    if len(before):
        _hill(ax, before, log, GREY, say("prior"))
    _hill(ax, after, log, BLUE, say("posterior"))
    ax.set_xlim(ends.min(), ends.max())
    _mark_truth(result, name, say, ax)
    _density_axes(ax, log, share=name in SHARES)
    ax.set_title(title)


def thresholds(result: Result, say: Say, ax: "Axes") -> None:
    """The herd-immunity threshold beside the homogeneous one at the same r0."""
    fitted, alike = draws(result, "herd_immunity_threshold"), draws(result, "homogeneous_threshold")
    _hill(ax, fitted, False, BLUE, say("this model"))
    _hill(ax, alike, False, ORANGE, say("if all were equally active"))
    ax.set_xlim(0, min(1, 1.15 * max(fitted.max(), alike.max(), 0.01)))
    _mark_truth(result, "herd_immunity_threshold", say, ax)
    _density_axes(ax, log=False, share=True)
    ax.set_xlabel(say("share of the population infected"))
    ax.set_title(say("Herd-immunity threshold"))


def ridge(result: Result, say: Say, ax: "Axes") -> None:
    """Draws of cv2 against reporting, and the curve (1 + 2 cv2) / reporting = damping on which counts agree."""
    clouds = [("prior", GREY, say("prior")), ("posterior", BLUE, say("posterior"))]
    for group, color, label in clouds:
        x, y = draws(result, "reporting", group), draws(result, "cv2", group)
        if len(x) == len(y):
            ax.plot(_thin(x), _thin(y), "o", color=color, markersize=2.6, markeredgewidth=0, alpha=0.6, label=label)
    truth = result.summary.get("truth") or {}
    if {"cv2", "reporting"} <= truth.keys():
        ax.plot(truth["reporting"], truth["cv2"], "o", color=RED, zorder=4, label=say("true value"))
    ax.set(xscale="log", yscale="log")
    ax.set(xlim=(ax.get_xlim()[0], 1), ylim=ax.get_ylim())
    if "damping" in result.summary["parameters"]:
        cv2 = np.geomspace(*ax.get_ylim(), 80)
        same = say("same damping")
        ax.plot((1 + 2 * cv2) / result.summary["parameters"]["damping"]["q50"], cv2, ":", color=INK, label=same)
    number_axis(ax.xaxis, log=True, share=True)
    number_axis(ax.yaxis, log=True)
    ax.set(xlabel=meaning("reporting", say), ylabel="cv2")
    ax.set_title(say("The ridge of cv2 and reporting"))


def forest(name: str, estimates: dict[str, Any], doubtful: list[str], say: Say, ax: "Axes") -> None:
    """One quantity's median and 90% interval in each region."""
    ends = np.array([[row[end] for end in ("q05", "q50", "q95")] for row in estimates.values()], dtype=float)
    colors, rows = [GREY if region in doubtful else BLUE for region in estimates], np.arange(len(ends))
    ax.hlines(rows, ends[:, 0], ends[:, 2], colors=colors)
    ax.scatter(ends[:, 1], rows, s=18, c=colors, zorder=3)
    ax.set(ylim=(len(rows) - 0.5, -0.5), yticks=rows, yticklabels=list(estimates))
    number_axis(ax.xaxis, log=bool(0 < 30 * ends.min() < ends.max()), share=name in SHARES)
    ax.set_title(labelled(name, say))


def trace(result: Result, name: str, say: Say, ax: "Axes") -> None:
    """One quantity along each chain."""
    chains = result.groups["posterior"][name].to_numpy()
    steps = _thin(np.arange(chains.shape[1]), _SHOWN // 2)
    for place, chain in enumerate(chains[: len(CYCLE)], start=1):
        ax.plot(steps, chain[steps], linewidth=0.7, alpha=0.85, label=say("chain {place}").format(place=place))
    number_axis(ax.yaxis, log=bool(chains.min() > 0 and chains.max() > 30 * chains.min()))
    ax.margins(x=0)
    ax.set_xlabel(say("draw"))
    ax.set_title(say("The chains, in {name}").format(name=name))


def _thin(values: np.ndarray, most: int = _SHOWN) -> np.ndarray:
    return values[:: max(1, -(-len(values) // most))]


def _hill(ax: "Axes", values: np.ndarray, log: bool, color: str, label: str) -> None:
    """A lightly smoothed histogram, which unlike a kernel estimate never spills past a bound."""
    values = np.log(values[values > 0]) if log else values
    low, high = np.quantile(values, [0.002, 0.995])
    if high - low <= 1e-9 * abs(high):
        ax.axvline(np.exp(low) if log else low, color=color, label=label)
        return
    heights, edges = np.histogram(values, 40, (low, high))
    heights = np.convolve(np.pad(heights, 2, "edge"), [1, 4, 6, 4, 1], "valid")
    x = np.linspace(edges[0], edges[-1], len(heights))
    shade: Any = color + "80"
    ax.fill_between(np.exp(x) if log else x, heights / heights.max(), facecolor=shade, edgecolor=color, label=label)


def _mark_truth(result: Result, name: str, say: Say, ax: "Axes") -> None:
    truth = (result.summary.get("truth") or {}).get(name)
    if truth is not None:
        ax.axvline(truth, color=RED, linestyle="--", label=say("true value"))
        ax.set_xlim(min(ax.get_xlim()[0], truth), max(ax.get_xlim()[1], truth))


def _density_axes(ax: "Axes", log: bool, share: bool) -> None:
    ax.set(ylim=(0, 1.08), yticks=[])
    ax.spines["left"].set_visible(False)
    number_axis(ax.xaxis, log=log, share=share)
