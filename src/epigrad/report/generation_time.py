"""The generation time that a fitted reproduction number rests on, in one sentence."""

from epigrad.report.figures.language import Say, number
from epigrad.results import Result

_KINDS = ("fit", "pooled", "together", "comparison")


def stated(result: Result, say: Say) -> str:
    """State the generation time and its source; or nothing, for a result that has none or did not converge."""
    summary = result.summary
    about = summary.get("settings", {}).get("generation_time")
    if not about or summary["kind"] not in _KINDS or any(each["code"] == "not_converged" for each in result.warnings):
        return ""
    if about["mean"] is None:
        medians = {name: row["q50"] for name, row in summary.get("parameters", {}).items()}
        rates = [(summary.get("model", {}).get("fixed", {}) | medians).get(name) for name in about["stages"]]
        # A known path has no one value, and where people die the rate of recovery is not the whole rate of removal.
        if "gamma" not in about["stages"] or not all(rates) or not medians.keys() & set(about["stages"]):
            return say("The generation time is not fixed, and follows from the model's rates.")
        return say("The generation time is fitted, at about {days} days.").format(
            days=number(sum(1 / rate for rate in rates), 2)
        )
    days = f"{about['mean']:.3g}"
    if about["source"] == "disease":
        disease = say.word("disease", about["disease"]) or about["disease"]
        return say("The generation time is assumed: {days} days, for {disease}.").format(days=days, disease=disease)
    if about["source"] == "demo":
        return say("The generation time is the demo's {days} days.").format(days=days)
    return say("The generation time is {days} days, as given.").format(days=days)
