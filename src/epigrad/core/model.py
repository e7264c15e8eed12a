"""The class that every model extends."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.bilingual import Wording
from epigrad.core.arrays import Number, Scalar
from epigrad.core.flows import Flow
from epigrad.core.module import Parameterised, values_of
from epigrad.core.parameters import is_distribution
from epigrad.errors import InputError, unknown_name

State = dict[str, Any]


class Names:
    """States or inputs by attribute, as in `y.S` and `u.x`."""

    def __init__(self, what: str, values: Mapping[str, object]) -> None:
        self.__dict__.update(values)
        self._what = what

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise unknown_name(self._what, name, (known for known in vars(self) if not known.startswith("_")))

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __contains__(self, name: str) -> bool:
        return name in vars(self)


class Model(Parameterised):
    """A pytree of parameters with a starting state and flows. `start` and `flows` are all that a model must have.

    A state is a share of the population: a number, or an array with one entry a class.
    """

    #: What `flows` may read from `u`, with the value that each has when no path is given. `x` is the restriction.
    inputs: ClassVar[Mapping[str, Number]] = {"x": 0.0}
    #: Whether the flows move people once a day, as in a spreadsheet, and not all the time.
    discrete: ClassVar[bool] = False
    #: What each of the model's own results means.
    glossary: ClassVar[Mapping[str, str]] = {}
    #: For each of them that can be NaN, why it then does not exist.
    absences: ClassVar[Mapping[str, str]] = {}

    def __check_init__(self) -> None:
        # Equinox runs a subclass's check first, but `check` needs the values that the base class has converted.
        Parameterised.__check_init__(self)
        if not any(isinstance(value, jax.core.Tracer) or is_distribution(value) for value in values_of(self).values()):
            self.check()

    def start(self) -> State:
        """The state at time 0, by name."""
        raise InputError(f"{type(self).__name__} needs a method start(self) that returns a dict of its states.")

    def flows(self, t: Scalar, y: Names, u: Names) -> Sequence[Flow]:
        """The flows at time `t`, in state `y`, under the inputs `u`."""
        raise InputError(f"{type(self).__name__} needs a method flows(self, t, y, u) that returns a list of flows.")

    def constants(self) -> dict[str, Number]:
        """Costly values to compute once a solve and not at every step. `flows` finds them in `u`.

        They see the model's own parameters, and do not follow a parameter that is given a path.
        """
        return {}

    def prevalence(self, y: Names) -> Number:
        """The share who are infectious: the state `I`, summed over classes, unless the model says otherwise."""
        if "I" not in y:
            raise InputError(f"{type(self).__name__} has no state I, so it needs a method prevalence(self, y).")
        return jnp.sum(y.I)

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        """Further quantities that a run reports beside the states."""
        return {}

    def closed_forms(self) -> dict[str, Number]:
        """Results that the model knows exactly, by the names that the analysis gives them."""
        return {}

    def at_end(self, y: Names) -> dict[str, Number]:
        """Further outcomes, read from the state in which a wave ends."""
        return {}

    def slide(self, y: Names, u: Names) -> State:
        """States to replace after each adaptive step, which holds a sliding motion on its surface."""
        return {}

    def check(self) -> None:
        """Raise InputError if parameters that are each in range do not go together. They are plain numbers here."""

    def check_input(self, name: str, values: np.ndarray) -> None:
        """Raise InputError if an input of the model's own is out of range. `values` has one row for each step."""

    def cautions(self) -> Mapping[str, str]:
        """What a user should know of these parameter values: a message for each warning code."""
        return {}


def cautions_of(model: Model) -> dict[str, Wording]:
    """The model's `cautions` in both languages. The Japanese quotes a user's own message as it was written."""
    return {
        code: text if isinstance(text, Wording) else Wording(text, f"モデルからの注意：{text}")
        for code, text in model.cautions().items()
    }
