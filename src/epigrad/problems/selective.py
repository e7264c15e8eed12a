"""Who should give up activity (Iwamoto 2022)."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epigrad.control import Control, Problem
from epigrad.control.validation import whole_number
from epigrad.core.arrays import Number, Scalar, Vector, Whole
from epigrad.core.draws import Draws
from epigrad.core.dynamics import Dynamics, incidence
from epigrad.core.model import Model, Names, State
from epigrad.core.module import as_arrays, as_float, values_of
from epigrad.core.parameters import Declaration, checked_number, parameter
from epigrad.errors import InputError
from epigrad.models import Network, NetworkClasses
from epigrad.problems.checks import require_numbers
from epigrad.problems.classes import _Banded, in_bands
from epigrad.problems.frontier import frontier_table
from epigrad.problems.lockdown import LivesAndIncome


class Selective(LivesAndIncome):
    """Choose for each week how much activity each class of people gives up (Iwamoto 2022).

    Class k gives up z_k of its activity a_k, which costs cost_quadratic · Σ p_k incomes_k (z_k/a_k)² of GDP. On
    `network` the classes are `bands` of activity, and z_k is the share of its activity that a band gives up.

    The plan is compared with the best uniform policy, and with the best in which all classes have the same incremental
    cost-effectiveness ratio (ICER). Its tables include the `frontier`.
    """

    catalogue_name: ClassVar[str] = "selective"
    by_class: ClassVar[tuple[str, ...]] = ("ifr", "incomes")

    model: Any = eqx.field(
        default_factory=lambda: NetworkClasses(activity=np.array([3, 6, 12]), exclude_infector=True, i0=1e-4)
    )
    weeks: int = parameter(104, "length of the policy", unit="weeks", at_least=1)
    cost_quadratic: float = parameter(1.0, "income lost per squared restriction", unit="share of GDP", above=0)
    incomes: Number = parameter(1.0, "income of each class, as a multiple of GDP a head", above=0)
    _: KW_ONLY
    bands: Vector = parameter((0.5, 0.4, 0.1), "on network, the classes' shares, from the least active", above=0)

    def controls(self) -> dict[str, Control]:
        doc = "share of activity given up, by band" if self._is_banded else "activity given up, by class"
        return {"z": Control(0, self._most, doc, change_cost=self.change_cost)}

    def lost_income(self, u: Names) -> Number:
        return self._costs @ u.z**2

    def frontier(self, state: State | None = None, points: int = 41) -> pd.DataFrame:
        """The fewest new infections for each loss of income, with each class's z and ICER, at one state.

        A class's ICER is the cost of averting one more infection by restricting it, in days of GDP a head.

        Args:
            state: `S` and `I` by class; by default the start.
            points: How many losses of income to take, from none to the most.
        """
        if isinstance(self.model, Draws):
            raise InputError("A frontier is of one model. A plan over draws has the median's, in tables['frontier'].")
        problem = as_arrays(self.replace(model=self.adopt(self.model)))
        problem.check()
        dynamics = Dynamics.of(problem.model)
        at = dynamics.start()
        for name, value in (state or {}).items():
            if name not in at or np.shape(value) != at[name].shape:
                raise InputError(f"A frontier's state takes {', '.join(at)}, each with {len(at['S'])} numbers.")
            at[name] = as_float(checked_number(name, value, Declaration(low=-1e-9)))
        costs, most, activity = map(np.asarray, (problem._costs, problem._most, problem._activity))
        return frontier_table(dynamics, at, costs, most, activity, whole_number("points", points, 2, 1000))

    def tables(self, busiest: State) -> dict[str, pd.DataFrame]:
        return {
            "frontier": self.frontier({name: value for name, value in busiest.items() if name not in self.stocks()})
        }

    def check(self) -> None:
        if not self._is_banded:
            require_numbers(self, self.by_class, other=("bands",))
        elif np.ndim(self.bands) != 1 or np.shape(self.incomes) not in ((), np.shape(self.bands)):
            raise InputError("bands must be a list of shares, and incomes one number or one for each band.")
        else:
            require_numbers(self, other=("bands", "incomes"))

    def alternatives(self) -> dict[str, Problem]:
        # The rules know neither a subclass's costs nor what a change of z costs.
        if type(self) is not Selective or self.change_cost is not None:
            return {}
        return {name: _ByRule(**values_of(self), uniform=flag) for name, flag in (("equal ICER", 0), ("uniform", 1))}

    def adopt(self, source: Model | Draws) -> Model | Draws:
        """The first infected are spread by the classes' shares, unless the model says otherwise."""
        model = source.models if isinstance(source, Draws) else source
        if type(model) is Network or isinstance(model, _Banded):
            return source if isinstance(model, _Banded) else in_bands(source, np.atleast_1d(self.bands))
        if not isinstance(model, NetworkClasses):
            raise InputError(
                f"selective needs people who differ in activity, as in network or network-classes, and those of "
                f"{type(model).__name__} do not. Choose, or fit, one of the two."
            )
        return model.replace(seeds=model.shares) if source is model and model.seeds is None else source

    @property
    def _is_banded(self) -> bool:
        return isinstance(self.model, _Banded)

    @property
    def _activity(self) -> Vector:
        if self._is_banded:
            return jnp.ones_like(self.bands)
        return self.model.activity if self.model.contacts is None else self.model.contacts.sum(axis=1)

    @property
    def _most(self) -> Vector:
        return jnp.maximum(self._activity - getattr(self.model, "exclude_infector", 0), 0)

    @property
    def _costs(self) -> Vector:
        shares = self.bands if self._is_banded else self.model.shares
        return self.cost_quadratic * self.incomes * shares / shares.sum() / self._activity**2


class _ByRule(Selective):
    """One control, the effort, which a rule shares among the classes as each week begins.

    The rule is either the static optimum, whose ICERs are equal, or the same share of every class's activity. Both
    are in one class, chosen by a number, so that they are compiled once.
    """

    uniform: float = 0.0

    def controls(self) -> dict[str, Control]:
        return {"effort": Control(0, 1)}

    def decide(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        # Twice what the bounds allow, since classes that reach theirs early leave some of the effort unused.
        root_of_loss = 2 * u.effort * jnp.sqrt(self._costs @ self._most**2)

        def new(z: Vector) -> Scalar:
            return incidence(self.model.flows(t, y, Names("input", {**vars(u), "z": z})))

        def share_out(_: Whole, z: Vector) -> Vector:
            averted = jnp.maximum(-jax.grad(new)(z), 0) / jnp.maximum(y.I.sum(), 1e-150) + 1e-12
            direction = jnp.where(self.uniform > 0, self._activity, averted / self._costs)
            return jnp.minimum(root_of_loss * direction / jnp.sqrt(self._costs @ direction**2), self._most)

        return {"z": jax.lax.fori_loop(0, 8, share_out, jnp.zeros_like(self._most))}
