"""What `optimize` returns."""

from dataclasses import dataclass

import numpy as np

from epigrad.control.policy import Policy
from epigrad.core.inputs import Steps
from epigrad.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """The result of `optimize`: the best policy found, its outcomes, and the evidence that it is optimal.

    Attributes:
        rule: If the policy is a rule, that rule with its chosen numbers, to run or compare elsewhere. It is not saved.
    """

    rule: Policy | None = None

    @property
    def objective(self) -> float:
        """The loss, or the welfare, under the policy. It comes from the adaptive solver, not the search's grid."""
        return self.summary["objective"]

    @property
    def controls(self) -> dict[str, Steps]:
        """The policy as paths, which `simulate` takes as its inputs and `optimize` as a policy to compare."""
        horizon, controls = self.summary["horizon"], self.summary["controls"]
        if "times" not in horizon:
            return {name: Steps(values, every=horizon["every"]) for name, values in controls.items()}
        lasting = np.diff(horizon["times"], append=np.inf) > 0
        return {
            name: Steps(np.array(each)[lasting], np.array(horizon["times"])[lasting]) for name, each in controls.items()
        }
