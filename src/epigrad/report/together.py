"""The page of regions that share one epidemic."""

from functools import partial

import pandas as pd

from epigrad.report import fit_checks, fit_verdict
from epigrad.report.blocks import Block, Card, Chart, Section, Table
from epigrad.report.figures import prefectures
from epigrad.report.figures import together as panels
from epigrad.report.figures.language import Say, number
from epigrad.report.figures.quantities import interval, meaning, stated, written
from epigrad.report.opening import Verdict
from epigrad.report.subject import place
from epigrad.results import Json, Result

_DAYS = {"protection_30": 30, "protection_180": 180}
#: The model allows no protection far below that of equals at first, so only one clearly above it is evidence.
_CLEARLY_MORE = 1.2


def title(result: Result, say: Say) -> str:
    count, window = len(result.summary["regions"]), result.summary["window"]
    return say("{count} regions together, {first} to {last}").format(
        count=count, first=window["first"], last=window["last"]
    )


def verdict(result: Result, say: Say) -> Verdict:
    rows = result.summary["parameters"]
    if fit_verdict.misfits(result):
        trust = say("With caution. The model misses some differences between regions, so its intervals are too narrow.")
    else:
        trust = say("The fit passes its checks, but it cannot tell immunity from caution that outlasts a wave.")
    if "protection" not in result.tables or "protection_30" not in rows:
        none = say("This model gives no measure of protection.")
        return Verdict([*_rivals(rows, say), none], trust)
    soon = stated("protection_30", rows["protection_30"], say)
    size = say(
        "Infecting 1% of people lowers R_t by {soon} per cent a month later; equal activity would give 1."
    ).format(soon=soon)
    if _unscaled(result):
        return Verdict([size], _reading(result, say))
    prior = say("The size depends on the priors.")
    return Verdict(
        [_reading(result, say), size], say.sentences(trust, prior * (not rows["protection_30"]["identified"]))
    )


def findings(result: Result, say: Say) -> list[str]:
    if not result.converged:
        return fit_verdict.findings(result, say)
    rows = result.summary["parameters"]
    if "protection" not in result.tables or "protection_30" not in rows:
        return _rivals(rows, say)
    soon, late = (stated(name, rows[name], say) for name in _DAYS)
    measured = say(
        "Each 1% of people infected lowers R_t by {soon} per cent after 30 days, and by {late} after 180. Lasting "
        "immunity among equally active people would give 1."
    ).format(soon=soon, late=late)
    return [measured, _reading(result, say), *_rivals(rows, say)]


def _reading(result: Result, say: Say) -> str:
    soon, late = (result.summary["parameters"][name] for name in _DAYS)
    if _unscaled(result):
        return say(
            "Nothing here says how many infections went unreported, so the size of this effect comes from the prior."
        )
    hedge = say("If the model is right, ") if fit_verdict.misfits(result) else ""
    # A shorter window only extrapolates the model to half a year.
    window = result.summary["window"]
    lasting_seen = late["identified"] and (pd.Timestamp(window["last"]) - pd.Timestamp(window["first"])).days >= 180
    if lasting_seen and late["q05"] > _CLEARLY_MORE:
        found = say("there is local herd immunity, and it lasts.")
    elif lasting_seen and soon["q05"] > _CLEARLY_MORE and late["q95"] < _CLEARLY_MORE:
        found = say("there is local herd immunity, but it is gone within half a year.")
    elif soon["q05"] > _CLEARLY_MORE:
        found = say("there is local herd immunity for a month; whether it lasts is open.")
    elif lasting_seen and late["q95"] < panels.LASTING:
        found = say(
            "the counts do not establish local herd immunity, and speak against a lasting one as strong as cv2 = 1."
        )
    else:
        found = say("the counts cannot tell whether there is local herd immunity.")
    return hedge + found if hedge else say.capitalized(found)


def _unscaled(result: Result) -> bool:
    rows = result.summary["parameters"]
    return "surveys" not in result.tables and "reporting" in rows and not rows["protection_30"]["identified"]


def _rivals(rows: Json, say: Say) -> list[str]:
    sentences = []
    if rows.get("coupling", {}).get("identified"):
        share = stated("coupling", rows["coupling"], say)
        sentences.append(say("Travel brings {share} of the force of infection.").format(share=share))
    if rows.get("caution", {}).get("identified"):
        fall = stated("caution", rows["caution"], say)
        sentences.append(say("At a usual peak, caution lowers log transmission by {fall}.").format(fall=fall))
    return [say.sentences(*sentences)] if sentences else []


def limits(result: Result, say: Say) -> list[str]:
    sentences = [
        say(
            "Only the differences between regions speak here. Anything else that holds back a region that is ahead, "
            "such as caution that outlasts the wave, is taken for immunity."
        )
    ]
    if fit_verdict.misfits(result):
        sentences.insert(
            0, say("The model misses some of the ways in which these regions differ, so its intervals are too narrow.")
        )
    if (gamma := result.summary["model"]["fixed"].get("gamma")) and "protection" in result.tables:
        days = number(1 / gamma, 2)
        sentences.append(
            say("People are taken to be infectious for {days} days. A shorter time would give less protection.").format(
                days=days
            )
        )
    return sentences


def sections(result: Result, say: Say) -> list[Section]:
    return [
        *_protection(result, say),
        Section(say("What the regions share, and how they differ"), _comparison(result, say)),
        Section(say("Each region against its band"), _regions(result, say)),
        Section(say("Estimates"), [_estimates(result, say)]),
        Section(say("Checks"), [fit_checks.checks(result, say)]),
        fit_checks.settings(result, say),
    ]


def _protection(result: Result, say: Say) -> list[Section]:
    if "protection" not in result.tables:
        return []
    rows = result.summary["parameters"]
    text = say(
        "Above 1, infection has taken the most active first. Changing activity and waning immunity lower it. In its "
        "first weeks it cannot be told from caution."
    )
    cards: list[Block] = [
        Card(
            say("protection after {days} days").format(days=days),
            written(name, rows[name]["q50"]),
            say("90% interval ") + interval(name, rows[name], say),
            fit_verdict.doubt(result, name, say),
        )
        for name, days in _DAYS.items()
        if name in rows
    ]
    curve = Chart(partial(panels.protection, result, say), text, height=3.3, main=True)
    return [Section(say("How much infection protects, and for how long"), [curve, *cards])]


def _comparison(result: Result, say: Say) -> list[Block]:
    texts = {
        "shared": say("Variants, seasons, national measures and holidays in reporting all fall into this path."),
        "spread": say(
            "The simulated regions divide the same total among them. Dots below the band mean that the regions follow "
            "each other more closely than the model expects."
        ),
        "surveys": say("Surveys fix how many infections were reported, and so the height of the curve."),
    }
    blocks: list[Block] = [
        Chart(partial(getattr(panels, name), result, say), text, main=True)
        for name, text in texts.items()
        if name in result.tables
    ]
    for name in result.summary.get("further_streams", ()):
        text = say("Predicted from the cases and from the weeks before.")
        blocks.append(Chart(partial(panels.stream, result, name, say), text))
    return blocks


def _regions(result: Result, say: Say) -> list[Block]:
    regions = result.summary["regions"]
    band = say("Weekly cases. The band is the 90% prediction from the weeks before and the shared path.")
    if result.summary["approximation"] is None:
        band = say("Weekly cases, with the fit's 90% band.")
    blocks: list[Block] = [band]
    if prefectures.fill_a_map(regions):
        shares = {name: own["parameters"]["ever_infected"]["q50"] for name, own in regions.items()}
        drawn = partial(prefectures.tiles, shares, say("Share infected within the window"), say)
        blocks.insert(0, Chart(drawn, say("Each prefecture's median."), height=3.8))
    for name, own in regions.items():
        infected, reported = (written(key, own["parameters"][key]["q50"]) for key in ("ever_infected", "reporting"))
        text = say("About {infected} were infected, and {reported} of infections reported.").format(
            infected=infected, reported=reported
        )
        blocks.append(Chart(partial(panels.region, result, name, place(name, say), say), text, height=1.7))
    return blocks


def _estimates(result: Result, say: Say) -> Table:
    rows = [
        (name, meaning(name, say), row["q50"], row["q05"], row["q95"], row["identified"])
        for name, row in result.summary["parameters"].items()
    ]
    columns = [say("quantity"), say("meaning"), say("median"), "5%", "95%"]
    return Table(pd.DataFrame(rows, columns=[*columns, say("decided by the data")]))
