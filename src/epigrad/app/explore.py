"""Sliders in a notebook that run a fit's posterior again."""

import html
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epigrad.data.counts import DAY
from epigrad.data.dates import as_day
from epigrad.errors import InputError, SolveError, option, unknown_name
from epigrad.generative.joint import Simulation
from epigrad.generative.scenario import Scenario
from epigrad.posterior.result import Day, Fit
from epigrad.report.figures.canvas import picture
from epigrad.report.figures.language import Say
from epigrad.report.figures.style import BLUE, GREY, INK, band, date_axis, number_axis
from epigrad.report.plan_units import as_known
from epigrad.results import quantiles

try:
    import ipywidgets as widgets
except ImportError:
    raise InputError("explore needs ipywidgets. Install it with: pip install 'epigrad[notebooks]'") from None

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AHEAD, _MOST_PANELS = 56 * DAY, 2
#: Where each kind of slider changes nothing.
_AT_REST = {"scale": 1.0, "set": 0.0, "shift": 0.0}


class Explorer(widgets.VBox):
    """`sliders` holds the widgets by name, `changes` the scenario that they make, and `run` its simulation."""

    def __init__(
        self, fit: Fit, to: Day | None, at: Day | None, sliders: Mapping[str, tuple[float, float]] | None, draws: int
    ) -> None:
        self._end = fit.joint().window[-1]
        self._at = self._end + DAY if at is None else as_day(at, option("at"))
        self.run = self._fitted = fit.simulate(self._end + _AHEAD if to is None else to, draws=min(draws, fit._total))
        if not self._fitted.dates[0] <= self._at <= self._fitted.last:
            raise InputError(f"{option('at')} must be a day of the run, which ends on {self._fitted.last.date()}.")
        self._label = "Simulated data. " * fit.simulated + "The fit did not converge: do not use. " * (
            not fit.converged
        )
        model = getattr(fit.joint(), "model", None)
        self._dated = {"transmission", *getattr(model, "inputs", ())}
        self.sliders = {name: self._slider(name, *ends) for name, ends in (sliders or self._usual(fit)).items()}
        self._moved, self._view = set[str](), widgets.HTML()
        # A slider that cannot work is refused now, and each one's first move has nothing left to compile.
        for name, slider in self.sliders.items():
            _curves(self._fitted.changed(Scenario.of(self._table({name: slider.max}))))
        super().__init__([*self.sliders.values(), self._view])
        self._redraw()

    @property
    def changes(self) -> dict[str, Any]:
        """As `eg.scenarios` takes one. A slider that has not been moved leaves the fit as it is."""
        return self._table({name: each.value for name, each in self.sliders.items() if name in self._moved})

    def _usual(self, fit: Fit) -> dict[str, tuple[float, float]]:
        measures = getattr(getattr(self._fitted, "realisation", None), "measures", ())
        found = {"scale.transmission": (0.5, 1.5)} | ({"set.x": (0.0, 0.5)} if "x" in self._dated else {})
        found |= {"scale.cv2": (0.0, 2.0)} if "cv2" in fit.summary["parameters"] else {}
        return found | {f"shift.{name}": (-28.0, 28.0) for name in measures}

    def _slider(self, key: str, low: float, high: float) -> Any:
        how, _, name = key.partition(".")
        if how not in _AT_REST:
            raise unknown_name("kind of slider", how, _AT_REST)
        if not low < high:
            raise InputError(f"The slider {key} needs its lowest value and then its highest, not {low} and {high}.")
        text = {"scale": f"{name} ×", "set": f"{name} =", "shift": f"{name}, days later"}[how]
        slider = widgets.FloatSlider(
            float(np.clip(_AT_REST[how], low, high)),
            min=low,
            max=high,
            step=1 if how == "shift" else (high - low) / 100,
            description=f"from {self._at.date()}: " * (name in self._dated and how != "shift") + text,
            readout_format=".3g",
            continuous_update=False,
            style={"description_width": "20em"},
            layout={"width": "44em", "max_width": "95%"},
        )
        slider.observe(partial(self._on_move, key), "value")
        return slider

    def _table(self, values: Mapping[str, float]) -> dict[str, Any]:
        found = dict[str, Any]()
        for key, value in values.items():
            how, _, name = key.partition(".")
            dated = {"by" if how == "scale" else "value": value, "from": self._at}
            found.setdefault(how, {})[name] = (
                round(value) if how == "shift" else dated if name in self._dated else value
            )
        return found

    def _on_move(self, key: str, _: object) -> None:
        self._moved.add(key)
        try:
            self.run = self._fitted.changed(Scenario.of(self.changes))
            self._redraw()
        except (InputError, SolveError) as error:
            self._view.value = f'<p role="alert">{html.escape(str(error))}</p>'

    def _redraw(self) -> None:
        panels, fitted = [], _curves(self._fitted)
        for name, curves in _curves(self.run).items():
            low, mean, high = as_known((curves - fitted[name]).sum(axis=1))
            text = f"{name}: {mean:+,.0f} against the fit, on average (90%: {low:+,.0f} to {high:+,.0f})"
            text = f"{name}, as fitted" if self.run is self._fitted or name in self.run.stocks else text
            svg = picture(partial(self._draw, fitted[name], curves)).svg
            panels.append(f'<figure style="margin:0"><figcaption>{html.escape(text)}</figcaption>{svg}</figure>')
        key = f"Median and 90% of {len(self.run)} draws, as 7-day means: grey as fitted, blue as set. "
        key += "The data end at the dotted line."
        style = "display:flex;flex-wrap:wrap;background:#fff;color:#222"
        self._view.value = f'<p>{self._label}{key}</p><div style="{style}">{"".join(panels)}</div>'

    def _draw(self, fitted: np.ndarray, changed: np.ndarray, ax: "Axes") -> None:
        tables = [pd.DataFrame(quantiles(each, "day_")).rolling(7, center=True).mean() for each in (fitted, changed)]
        for table, color in zip(tables, (GREY, BLUE), strict=True):
            band(ax, self.run.dates, table, "day", color=color)
        ax.axvline(self._end, color=INK, linestyle=":", linewidth=1)  # type: ignore[arg-type]
        ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * max(each["day_q50"].max() for each in tables) or 1))
        date_axis(ax, Say())
        number_axis(ax.yaxis)


def _curves(run: Simulation) -> dict[str, np.ndarray]:
    """By draw and day, the first stream, and deaths or the second."""
    names = sorted(run.expected, key=lambda name: (name != next(iter(run.expected)), name != "deaths"))
    return {name: run.expected[name] for name in names[:_MOST_PANELS]}
