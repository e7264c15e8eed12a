"""A finished fit: a joint model and its posterior draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Inputs
from epigrad.core.draws import Draws
from epigrad.core.model import Model
from epigrad.core.probing import signature
from epigrad.data.counts import DAY, Day, as_day
from epigrad.errors import InputError, option
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.joint import Joint, Simulation
from epigrad.generative.scenario import Scenario
from epigrad.posterior.origin import FitOrigin, RunOrigin, regions_of
from epigrad.results import Json, Result

#: Each kind of joint model in a specification. They are imported when needed, since most fits use only the first.
_JOINTS = {
    "compartmental": ("compartmental", "CompartmentalJoint"),
    "pooled": ("pooled", "PooledJoint"),
    "together": ("regions.joint", "RegionalJoint"),
    "trend": ("trend.joint", "TrendJoint"),
}
#: Of regions together, whose every draw takes a while to run.
_MOST_SPARE = 500
_FURTHEST = 3660 * DAY


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A model's posterior with its checks. Read `warnings` before the numbers."""

    #: The joint model; or after loading, its specification.
    _joint: Joint | Json | None = None

    @property
    def posterior(self) -> xr.Dataset:
        """The draws by chain, as ArviZ takes them."""
        return self.groups["posterior"]

    @property
    def specification(self) -> Json | None:
        """The model that was fitted, as plain data. It is saved as `specification.json`."""
        return self._joint.specification() if isinstance(self._joint, Joint) else self._joint

    def joint(self, model: Model | type[Model] | None = None) -> Joint:
        """The model that was fitted, which scores data by `log_density`.

        A saved result never loads code, so one that was fitted with a model of your own needs that `model` again.
        """
        if isinstance(self._joint, Joint) and model is None:
            return self._joint
        if (specification := self.specification) is None:
            raise InputError(
                "This fit was saved without its model, so it cannot be run. Fit it again, with `epigrad run` on the "
                "study.toml in its folder."
            )
        module, name = _JOINTS[specification["kind"]]
        return getattr(import_module(f"epigrad.generative.{module}"), name).restore(specification, model)

    def with_model(self, model: Model | type[Model]) -> Self:
        """A loaded fit with your own model named again, so that no verb needs to be told it."""
        return replace(self, _joint=self.joint(model))

    def simulate(
        self,
        to: Day | None = None,
        *,
        changes: Mapping[str, Any] | None = None,
        policy: Inputs | None = None,
        at: Day | None = None,
        draws: int | None = None,
        seed: int = 0,
        model: Model | type[Model] | None = None,
    ) -> Simulation:
        """Run the posterior draws through the fitted model, from the window's first day.

        Forecasts, scenarios and plans all run this. Each draw follows its fitted paths, and then its own future.

        Args:
            to: The last day; the window's unless given.
            changes: What to `shift`, `set` or `scale`, as for one of `eg.scenarios`.
            policy: Inputs of the model from the day `at` on, each a number or `Steps`, such as a plan's `controls`.
                `transmission` multiplies the fitted one.
            at: The policy's first day; the day after the window unless given.
            draws: How many draws to run; all of them unless given.
            seed: For the choice of draws, and for their futures.
            model: The model or its class, for a saved fit of a model of your own.
        """
        joint, every = self.joint(model), self._draws(seed)
        window = joint.window
        last = window[-1] if to is None else as_day(to, option("to"))
        if not window[0] < last <= window[-1] + _FURTHEST:
            raise InputError(
                f"{option('to', str(last.date()))} must come after the fit's first day, {window[0].date()}, and "
                "within ten years of its last."
            )
        # The last of a permutation are those on which a plan is judged, so that its numbers are a scenario's.
        chosen = np.sort(self._shuffled(draws, seed)[-(draws or len(every)) :])
        run = joint.simulate(every[chosen], last)
        self._require_unchanged(run)
        if changes is not None:
            run = run.changed(Scenario.of(changes))
            if run.scenarios[0].policy is not None:
                raise InputError("A policy in words needs a problem. Give it to eg.scenarios, or give policy= inputs.")
        if policy is not None:
            run = run.changed(Scenario.of_inputs(policy, first_day(run, at)))
        elif at is not None:
            raise InputError(f"{option('at')} is the first day of a policy. Give {option('policy')} too.")
        for scenario in run.scenarios[: changes is not None]:
            scenario.check_within(run.dates)
        return run

    def explore(
        self,
        to: Day | None = None,
        *,
        at: Day | None = None,
        sliders: Mapping[str, tuple[float, float]] | None = None,
        draws: int = 100,
    ) -> Any:
        """Sliders for a notebook, which run the posterior again and redraw its bands. It needs ipywidgets.

        Args:
            to: The last day; by default eight weeks after the window.
            at: The day from which transmission and a policy change; by default the day after the window.
            sliders: The lowest and highest value of each, by what it does in a scenario: "scale.NAME", "set.NAME" or
                "shift.NAME". By default they scale transmission, set the restriction x, scale cv2 and shift measures.
            draws: How many draws to run at each move.
        """
        # Found by name, as a result's figures are.
        return import_module("epigrad.app.explore").Explorer(self, to, at, sliders, draws)

    def draws(
        self, n: int | None = None, at: Day | None = None, seed: int = 0, model: Model | type[Model] | None = None
    ) -> Draws:
        """Pick `n` posterior draws at random, as models in their state at the start of the day `at`.

        `optimize` starts from these. The draws that were not picked are kept as `spare`, to judge a policy on.

        Args:
            n: How many draws to take; all of them unless given.
            at: A day of the window, or the day after it. Unless it is given, a policy problem starts on the day after
                the window, and `eg.simulate` on the window's first day.
            seed: The same seed picks the same draws, and gives them the same futures.
            model: The model or its class, for a saved fit of a model of your own.
        """
        run, chosen = self.simulate(seed=seed, model=model), self._shuffled(n, seed)
        if run.joint.kind == "together" and n is not None:
            chosen = np.append(chosen[:n], chosen[n:][-_MOST_SPARE:])
        run = run.of(chosen)
        opening = max(each.dates[0] for each in run.regions.values() or [run])
        return self._draws_on(run, opening if at is None else first_day(run, at), n, dated=at is not None)

    def _draws_on(self, run: Simulation, date: pd.Timestamp, n: int | None = None, dated: bool = True) -> Draws:
        """The first `n` draws of a run of this fit, on a date, with all that a plan inherits from the fit."""
        origin: type[RunOrigin] = FitOrigin
        if run.joint.kind == "together":
            origin = import_module("epigrad.posterior.regional_origin").RegionalOrigin
        return replace(
            origin(run, date, dated).draws(n),
            simulated=self.simulated,
            stochastic=bool(self.summary.get("stochastic")),
            doubts=self._doubts,
            last_fitted=str(run.joint.window[-1].date()),
        )

    @property
    def data(self) -> Json:
        """What was fitted: the first stream's description; for several regions, that of their sum."""
        if "regions" not in self.summary:
            return self.summary["data"]
        each = [region["data"] for region in self.summary["regions"].values()]
        ends = {"first": min(own["first"] for own in each), "last": max(own["last"] for own in each)}
        sums = {key: sum(own[key] for own in each) for key in ("population", "total", "missing")}
        names = {"region": ", ".join(self.summary["regions"]), "simulated": self.summary["simulated"]}
        return each[0] | ends | sums | names

    @property
    def simulated(self) -> bool:
        """Whether the data were simulated."""
        return self.data["simulated"]

    @property
    def _doubts(self) -> tuple[str, ...]:
        """The codes of the warnings that any work on this fit inherits."""
        codes = [entry["code"] for entry in self.warnings if entry["code"] not in ("plan_failed", "no_such_quantity")]
        # The filter of regions together is checked against the exact model, as a quick normal approximation is not.
        checked = self.summary["kind"] == "together" and self.summary["method"] != "laplace"
        return tuple(code for code in dict.fromkeys(codes) if not (checked and code == "approximate"))

    def _require_unchanged(self, run: Simulation) -> None:
        if (recorded := self.summary["model"].get("signature")) is not None:
            model = regions_of(run)[0].joint.density.epidemic.model
            found = Compiler().bind(signature, model)()
            if not np.allclose(found, np.array(recorded, float), rtol=1e-8, atol=1e-8, equal_nan=True):
                raise InputError(
                    f"The code of {type(model).__name__} has changed since the fit, so the draws are those of another "
                    "model. Fit it again, or restore the code."
                )

    def to_xarray(self) -> xr.Dataset:
        """The draws by chain."""
        return self.posterior

    def to_arviz(self) -> Any:
        """Every group, as the installed ArviZ holds them: an `InferenceData` before 1.0, and a `DataTree` since."""
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**dict[str, Any](self.groups))
        return xr.DataTree.from_dict(self.groups)

    @property
    def _total(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    def _draws(self, seed: int) -> PosteriorDraws:
        def by_draw(group: xr.Dataset) -> dict[str, np.ndarray]:
            arrays = group.items()
            return {str(name): np.asarray(each, float).reshape(self._total, *each.shape[2:]) for name, each in arrays}

        paths = by_draw(self.groups.get("paths", xr.Dataset()))
        return PosteriorDraws(by_draw(self.posterior), np.arange(self._total), seed, paths)

    def _shuffled(self, n: int | None, seed: int) -> np.ndarray:
        if n is not None and not (isinstance(n, int | np.integer) and 1 <= n <= self._total):
            raise InputError(
                f"The fit has {self._total:,} draws, so the number taken must be from 1 to that, not {n!r}."
            )
        return np.random.default_rng(seed).permutation(self._total)


class PooledFit(Fit):
    """A fit of several regions, which are a dimension of its posterior."""


def first_day(run: Simulation, at: Day | None) -> pd.Timestamp:
    """A policy's first day: one on which every region has begun, and at the latest the day after the window."""
    first, last = max(each.dates[0] for each in run.regions.values() or [run]), run.joint.window[-1]
    date = last + DAY if at is None else as_day(at, option("at"))
    if not first <= date <= last + DAY:
        raise InputError(
            f"{option('at', str(date.date()))} is outside the fitted window, {first.date()} to {last.date()}. "
            "Choose one of its days, or the day after it."
        )
    return date
