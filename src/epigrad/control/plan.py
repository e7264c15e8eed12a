"""What `optimize` returns."""

from functools import partial
from typing import TYPE_CHECKING

from epigrad.core.inputs import Steps
from epigrad.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plan(Result):
    """The best policy found, what it buys, and the evidence that it is best. `summary` is what `--json` prints."""

    @property
    def objective(self) -> float:
        """The loss or the welfare under the policy, re-integrated at tight tolerance."""
        return self.summary["objective"]

    @property
    def controls(self) -> dict[str, Steps]:
        """The policy as paths, which `simulate` takes as its inputs and `optimize` as a policy to compare."""
        every = self.summary["horizon"]["every"]
        return {name: Steps(values, every=every) for name, values in self.summary["controls"].items()}

    def plot(self) -> "Figure":
        """The policy, the epidemic with it and without, and the cost of one more infection."""
        from epigrad.figures.canvas import grid
        from epigrad.figures.language import Say
        from epigrad.figures.plan import overview

        codes = ", ".join(dict.fromkeys(entry["code"] for entry in self.warnings))
        notes = ["Simulated data."] * self.summary["simulated"] + ["Not converged: do not use."] * (not self.converged)
        title = " ".join([*notes, *[f"Warnings: {codes}."] * bool(codes)])
        return grid([partial(panel, self, Say()) for panel in overview(self)], title=title)
