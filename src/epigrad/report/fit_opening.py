"""The answer that opens a fit's page, and how far to trust it."""

from epigrad.report import fit_verdict
from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say
from epigrad.report.figures.quantities import stated
from epigrad.report.figures.streams import first_stream
from epigrad.report.opening import Verdict
from epigrad.results import Result

_MOST_NAMES = 3


def verdict(result: Result, say: Say) -> Verdict:
    if result.summary["method"] == "prior":
        unfitted = say("No number here comes from the data.")
        return Verdict(fit_verdict.findings(result, say), unfitted)
    explained = not fit_verdict.faults(result, say)
    return Verdict([_course(result, say), fit_verdict.heterogeneity(result, say) * explained], _trust(result, say))


def _course(result: Result, say: Say) -> str:
    growing = result.tables["daily"]["r_t_q50"] > 1
    if not result.tables["daily"]["r_t_q50"].any():
        return say("The model marks no flow as an infection, so it has no reproduction number.")
    if fit_verdict.is_recurrent(result):
        last = stated("r0", fit_verdict.last_reproduction(result), say)
        return say("The reproduction number crossed 1 again and again, and ended at {last}.").format(last=last)
    if not result.summary["data"]["population"]:
        last = stated("r0", fit_verdict.last_reproduction(result), say)
        return say("On the last day the reproduction number was {last}.").format(last=last)
    start = stated("r0", fit_verdict.first_reproduction(result), say)
    if not growing.any():
        end = say("stayed below 1")
    elif growing.iloc[-1]:
        sure = fit_verdict.last_reproduction(result)["q05"] > 1
        end = say("was above 1 on the last day") if sure else say("was probably above 1 on the last day")
    else:
        day = f"{fit_verdict.day_of_turn(result):%Y-%m-%d}"
        end = say("fell below 1 around {day}").format(day=day)
    return say("The reproduction number began at {start} and {end}.").format(start=start, end=end)


def _missed(result: Result, say: Say) -> str:
    """The streams that misfit, if the first figure shows another."""
    names = [entry.get("stream") for entry in result.warnings if entry["code"] == "misfit"]
    if not 0 < len(names) <= _MOST_NAMES or None in names or first_stream(result) in names:
        return say("these data")
    listed = say.listed([term(str(name), say) for name in names])
    return (
        say("the streams {listed}").format(listed=listed)
        if len(names) > 1
        else say("the stream {listed}").format(listed=listed)
    )


def _trust(result: Result, say: Say) -> str:
    if fit_verdict.flagged(result, "prior_conflict") and not fit_verdict.misfits(result):
        return say("With caution. The data and the priors disagree, so the estimates are a compromise.")
    if fit_verdict.misfits(result):
        missed = _missed(result, say)
        return say(
            "Only roughly. The model does not describe {missed} well, so its intervals are too narrow and it does not "
            "show why the wave turned."
        ).format(missed=missed)
    if result.summary["method"] == "laplace":
        return say("This is a quick approximation. Fit by the default method before you quote a number.")
    passed = say("The fit converged and passes its checks.")
    if not (names := fit_verdict.flagged(result, "not_identified")):
        return passed
    more = len(names) - (shown := len(names) if len(names) <= _MOST_NAMES else _MOST_NAMES - 1)
    listed = say.listed([*names[:shown], *[say("{more} other quantities").format(more=more)] * bool(more)])
    prior = say("But the priors, not the data, decide {listed}.").format(listed=listed)
    return say.sentences(passed, prior)
