"""The page of many regions fitted together."""

from functools import partial

import pandas as pd

from epigrad.report import fit_checks, fit_verdict
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import fit as course
from epigrad.report.figures import posterior, streams
from epigrad.report.figures.language import Say
from epigrad.report.figures.quantities import stated, written
from epigrad.report.opening import Verdict
from epigrad.report.subject import place
from epigrad.results import Result

_COMPARED = ("r0", "damping", "cv2", "reporting", "herd_immunity_threshold")


def title(result: Result, say: Say) -> str:
    count, data = len(result.summary["regions"]), next(iter(result.summary["regions"].values()))["data"]
    return say("{count} regions pooled, {first} to {last}").format(count=count, first=data["first"], last=data["last"])


def verdict(result: Result, say: Say) -> Verdict:
    misfit = _misfit(result, say)
    typical = [sentence for sentence in findings(result, say) if sentence != misfit]
    undecided = say("Even together, the regions decide no shared value.")
    passed = say("The fit converged and passes its checks. It assumes that the regions are alike.")
    return Verdict(typical[:2] or [undecided], misfit or passed)


def findings(result: Result, say: Say) -> list[str]:
    if not result.converged:
        return fit_verdict.findings(result, say)
    regions, sentences = _regions(result), list(filter(None, [_misfit(result, say)]))
    for name, centre in _centres(result).items():
        if centre["identified"]:
            medians = [fit.summary["parameters"][name]["q50"] for fit in regions.values()]
            low, high, typical = written(name, min(medians)), written(name, max(medians)), stated(name, centre, say)
            sentences.append(
                say("In a typical region {name} is fitted at {typical}; the medians run from {low} to {high}.").format(
                    name=name, typical=typical, low=low, high=high
                )
            )
    return sentences


def _misfit(result: Result, say: Say) -> str:
    regions = _regions(result)
    misfits = sum(fit_verdict.misfits(fit) for fit in regions.values())
    return bool(misfits) * say(
        "The model does not describe {misfits} of the {n_regions} regions well, so its intervals are too narrow and "
        "its account of the wave is not established."
    ).format(misfits=misfits, n_regions=len(regions))


def limits(result: Result, say: Say) -> list[str]:
    sentences = []
    if undecided := say.listed([name for name, centre in _centres(result).items() if not centre["identified"]]):
        sentences.append(
            say("Even together, the regions do not decide {undecided}: other priors would give other values.").format(
                undecided=undecided
            )
        )
    sentences.append(
        say(
            "Pooling takes the regions to be alike, and draws each towards the others. A cause that the model leaves "
            "out, and that they share, would bias them all."
        )
    )
    return [*sentences, *fit_verdict.assumptions(next(iter(_regions(result).values())), say)]


def sections(result: Result, say: Say) -> list[Section]:
    regions = _regions(result)
    known = next(iter(regions.values())).summary["parameters"]
    names = [name for name in dict.fromkeys([*_COMPARED, *_centres(result)]) if name in known]
    text = say("Medians and 90% intervals. A grey one depends on the prior, or comes from a fit with a warning.")
    compared: list[Block] = []
    for name in names:
        estimates = {place(region, say): fit.summary["parameters"][name] for region, fit in regions.items()}
        doubtful = [place(region, say) for region, fit in regions.items() if fit_verdict.doubt(fit, name, say)]
        compared.append(
            Chart(partial(posterior.forest, name, estimates, doubtful, say), text, 0.5 + 0.24 * len(regions), main=True)
        )
    spreads = say("A spread is the standard deviation between regions, on the log or logit scale.")
    common = pd.DataFrame(
        [
            (name, row["q50"], row["q05"], row["q95"], row["identified"])
            for name, row in result.summary["parameters"].items()
        ],
        columns=[say("quantity"), say("median"), "5%", "95%", say("decided by the data")],
    )
    counts: list[Block] = [
        Chart(partial(course.counts, fit, say, title=place(region, say)), _fits(fit, say), height=2.2)
        for region, fit in regions.items()
    ]
    return [
        Section(say("The regions side by side"), compared),
        Section(say("What they have in common"), [Table(common, spreads)]),
        Section(say("The counts and the fit"), counts),
        Section(say("Checks"), [fit_checks.checks(result, say)]),
        fit_checks.settings(result, say),
    ]


def _centres(result: Result) -> dict[str, dict[str, float]]:
    common = result.summary["parameters"]
    return {name.removesuffix("_centre"): row for name, row in common.items() if name.endswith("_centre")}


def _regions(result: Result) -> dict[str, Result]:
    """Each region as a fit of its own, which has converged only if the whole has."""
    counts = result.tables["counts"]
    whole = [entry for entry in result.warnings if entry["code"] == "not_converged"]
    return {
        region: Result(
            result.summary | own | {"warnings": [*whole, *own["warnings"]]},
            {"counts": counts[counts["region"] == region]},
        )
        for region, own in result.summary["regions"].items()
    }


def _fits(fit: Result, say: Say) -> str:
    unit = streams.unit(fit, streams.first_stream(fit), say)
    if fit_verdict.misfits(fit):
        return say("{unit}. The model does not describe these well.").format(unit=unit)
    return say("{unit}. The model passes its checks here.").format(unit=unit)
