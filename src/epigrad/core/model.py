"""The class that every model extends."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Number, Scalar
from epigrad.core.flows import Flow
from epigrad.core.module import Parameterised, values_of
from epigrad.core.parameters import is_distribution
from epigrad.errors import InputError, unknown_name
from epigrad.messages import Message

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
    """The base class of every model: its parameters, a starting state, and the flows between states.

    A subclass declares its parameters as annotated fields and defines `start` and `flows`. All other methods are
    optional. Each state is a share of the population: a number, or an array with one entry for each class of people. A
    model is a JAX pytree, so results can be differentiated with respect to its parameters.

    Attributes:
        inputs: The inputs that `flows` may read from `u`, each with the value that it has if none is given. By
            default the only one is `x`, the restriction: the share of activity that people give up.
        discrete: Whether the flows move people once a day, as in a spreadsheet, and not continuously.
        has_population: If not, states are numbers of people, the susceptible never run short, and a wave has no end.
        glossary: What each of the model's own results means, by name.
        absences: For each result that can be NaN, the reason why it then does not exist.
    """

    inputs: ClassVar[Mapping[str, Number]] = {"x": 0.0}
    discrete: ClassVar[bool] = False
    has_population: ClassVar[bool] = True
    glossary: ClassVar[Mapping[str, str]] = {}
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
        """Values that are costly to compute, and so are computed once for each run. `flows` reads them from `u`.

        They are computed from the model's own parameter values, so they do not change when a parameter is given a path.
        """
        return {}

    def prevalence(self, y: Names) -> Number:
        """The share who are infectious: the state `I`, summed over classes, unless the model says otherwise."""
        if "I" not in y:
            raise InputError(f"{type(self).__name__} has no state I, so it needs a method prevalence(self, y).")
        return jnp.sum(y.I)

    def exposure(self, u: Names) -> Number:
        """The factor by which a person's own inputs multiply their own risk of infection, whatever the others do.

        An equilibrium needs it. If x lowers infections by (1 − x)², once for each of two people who meet, it is 1 − x.
        """
        return 1.0

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        """Further quantities that a run reports beside the states."""
        return {}

    def closed_forms(self) -> dict[str, Number]:
        """Results for which the model has a formula, under the names that `analyze` uses, such as "final_size"."""
        return {}

    def at_end(self, y: Names) -> dict[str, Number]:
        """Further outcomes, read from the state in which a wave ends."""
        return {}

    def slide(self, y: Names, u: Names) -> State:
        """New values for some states, which are put in place after each step of the adaptive solver.

        Only a model whose flows switch at a threshold needs this. While the state moves along that threshold (a sliding
        motion), this puts it back on the threshold exactly.
        """
        return {}

    def stochastic_form(self) -> "Model":
        """The model to run by chance. One whose `change` terms sum up classes of people can give those classes here."""
        return self

    def summed(self, state: State) -> State:
        """For a `stochastic_form`, the states of the model that it stands for."""
        return state

    def check(self) -> None:
        """Raise InputError if the parameters do not fit together. They are plain numbers here, so `if` works."""

    def check_input(self, name: str, values: np.ndarray) -> None:
        """Raise InputError if an input of the model's own is out of range. `values` has one row for each step."""

    def cautions(self) -> Mapping[str, str]:
        """Warnings about these parameter values, as a dict from each warning's code to its message."""
        return {}


def cautions_of(model: Model) -> dict[str, Message]:
    """The model's `cautions` in both languages. The Japanese quotes a user's own message as it was written."""
    return {
        code: text if isinstance(text, Message) else Message("untranslated_model_py|{text}").format(text=text)
        for code, text in model.cautions().items()
    }
