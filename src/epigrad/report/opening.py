"""The first screen of a page: the answer, how far to trust it, and the figure that shows it."""

from collections.abc import Sequence
from dataclasses import dataclass

from epigrad.report.blocks import Chart, Fragment, Section
from epigrad.report.figures.language import Say
from epigrad.report.notices import Notice
from epigrad.results import Result

#: No more words than this stand before the first figure.
MOST_WORDS = 120
# What the template adds: the brand, the label of simulated data, the heading of the trust line, and the figure's title.
_FRAME_WORDS = 32


@dataclass(frozen=True)
class Verdict:
    """A kind's `answer`, in sentences of falling importance, and one or two sentences on how far to `trust` it."""

    answer: Sequence[str]
    trust: str


def sentences_that_fit(english: Verdict, title: str, above: Sequence[Notice]) -> int:
    """How many sentences of the answer the first screen has room for. The first is always shown."""
    used = _FRAME_WORDS + len(" ".join([title, english.trust, *(notice.headline for notice in above)]).split())
    count = 0
    for sentence in filter(None, english.answer):
        used += len(sentence.split())
        if count and used > MOST_WORDS:
            break
        count += 1
    return count


def unusable(result: Result, say: Say) -> Verdict:
    """The verdict on any result that did not converge."""
    return Verdict(
        [say("There is no answer: the computation did not converge.")],
        say("Not at all. Its numbers and figures serve only to find the fault. Open the red warning for the remedy."),
    )


def inherited_doubt(result: Result, say: Say) -> str:
    """For a plan or a scenario: the worst that its fit warned of, if that bears on it."""
    doubts = [entry for entry in result.warnings if entry["code"] == "doubtful_fit"]
    warned = {code for entry in doubts for code in entry["codes"]}
    if warned & {"misfit", "implausible_reporting"}:
        return say("The fit behind it does not describe the data well.")
    if warned & {"not_identified", "prior_only"}:
        return say("The fit behind it rests partly on its priors.")
    return say("The fit behind it has warnings.") * bool(warned)


def main_charts(sections: Sequence[Section]) -> list[Chart]:
    """The charts that stand for a result in a notebook: those marked `main`, or else the first."""
    charts = [block for section in sections for block in section.blocks if isinstance(block, Chart)]
    return [chart for chart in charts if chart.main] or charts[:1]


def first_figure(sections: Sequence[Section]) -> Chart | Fragment | None:
    """The figure that opens the page."""
    blocks = (block for section in sections for block in section.blocks)
    figures: list[Chart | Fragment] = [block for block in blocks if isinstance(block, Fragment) and block.main]
    figures += main_charts(sections)
    return figures[0] if figures else None


def without(figure: Chart | Fragment | None, sections: Sequence[Section]) -> list[Section]:
    """The sections, less the figure that has moved to the top."""
    kept = [Section(each.title, [block for block in each.blocks if block is not figure]) for each in sections]
    return [section for section in kept if section.blocks]
