"""What `optimize` returns."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from epigrad.control.policy import Policy
from epigrad.core.inputs import Steps
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """The best policy found, what it buys, and the evidence that it is best. `summary` is what `--json` prints."""

    #: If the policy is a rule, that rule with its chosen numbers, to run or compare elsewhere. It is not saved.
    rule: Policy | None = None

    @property
    def objective(self) -> float:
        """The loss or the welfare under the policy, re-integrated at tight tolerance."""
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

    def plot(self) -> "Figure":
        """The policy, the epidemic with it and without, and the cost of one more infection."""
        from epigrad.figures.canvas import grid, heading
        from epigrad.figures.language import Say
        from epigrad.figures.plan import overview

        return grid([partial(panel, self, Say()) for panel in overview(self)], title=heading(self))
