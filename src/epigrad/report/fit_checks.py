"""The end of a fit's page: whether it can be trusted, and how it was made."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import fit as course
from epigrad.report.figures import posterior
from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.subject import provenance
from epigrad.results import Json, Result


def sections(result: Result, say: Say) -> list[Section]:
    if result.summary["method"] == "prior":
        return [settings(result, say)]
    return [Section(say("Checks"), [*_charts(result, say), checks(result, say)]), settings(result, say)]


def priors(result: Result, say: Say) -> list[Block]:
    """Whether the priors allowed for these counts, and how much each quantity leans on them."""
    blocks: list[Block] = []
    if "prior_q05" in result.tables.get("counts", ()):
        table = result.tables["counts"].dropna(subset="observed")
        inside = percent(table["observed"].between(table["prior_q05"], table["prior_q95"]).mean())
        text = say(
            "Counts simulated from the priors alone; their band holds {inside} of those fitted. Where it holds few, "
            "the priors are at odds with the data."
        ).format(inside=inside)
        blocks.append(Chart(partial(course.prior_predictive, result, say), text, height=2.4))
    columns = {
        "prior_sensitivity": say("to the prior"),
        "likelihood_sensitivity": say("to the data"),
        "width_ratio": say("width against the prior's"),
    }
    rows = [
        {say("quantity"): name} | {label: estimate[key] for key, label in columns.items()}
        for name, estimate in result.summary["parameters"].items()
        if estimate.get("prior_sensitivity") is not None
    ]
    if rows:
        blocks.append(
            say(
                "Sensitivity is how far a posterior moves when the prior, or the likelihood, is raised to a power near "
                "1. Over 0.05 counts as moving, which matters where the interval is still wide."
            )
        )
        blocks.append(Table(pd.DataFrame(rows), say("Sensitivity of each quantity"), folded=True))
    return blocks


def checks(result: Result, say: Say) -> Table:
    known: dict[str, tuple[str, Callable[[float], str], str]] = {
        "max_r_hat": (say("largest R-hat"), partial(number, digits=4), "≤ 1.01"),
        "max_nested_r_hat": (say("largest nested R-hat"), partial(number, digits=4), "≤ 1.01"),
        "min_ess_bulk": (say("fewest effective draws"), number, "≥ 400"),
        "min_ess_tail": (say("fewest effective draws in a tail"), number, "≥ 400"),
        "divergent_share": (say("divergent draws"), percent, "≤ 0.1%"),
        "coverage_90": (say("counts in the 90% band"), percent, "≈ 90%"),
        "residual_autocorrelation": (say("autocorrelation of residuals"), partial(number, digits=2), "≈ 0"),
        "comovement": (say("regions' errors moving together"), partial(number, digits=2), "≈ 1"),
        "modes": (say("modes found"), number, "1"),
        "solver_error": (say("error of the integration"), partial(number, digits=1), "≤ 0.1"),
    }
    found = result.summary["checks"]
    if (result.summary.get("particle_filter") or {}).get("method") in ("weights", "mcmc"):
        del known["solver_error"]
    rows = [
        (label, write(found[name]), aim) for name, (label, write, aim) in known.items() if found.get(name) is not None
    ]
    weights = result.summary.get("particle_filter") or {}
    if weights.get("method") == "check":
        rows.append((say("gap between the two filters, for each count"), number(weights["gap"], 2), "≤ ±0.05"))
    elif weights.get("method") == "weights":
        rows.append((say("effective draws after the particle filter"), number(weights["ess"]), "≥ 400"))
        rows.append((say("Pareto k of its weights"), number(weights["pareto_k"], 2), "≤ 0.7"))
    for stream in (name for name, own in found.items() if isinstance(own, dict)):
        for name in ("coverage_90", "residual_autocorrelation"):
            label, write, aim = known[name]
            rows.append((f"{term(stream, say)}: {label}", write(found[stream][name]), aim))
    return Table(pd.DataFrame(rows, columns=[say("check"), say("value"), say("should be")]))


def _charts(result: Result, say: Say) -> list[Block]:
    scatter = say(
        "In units of the band's reach. A model that fits leaves a patternless scatter; long runs on one side mean that "
        "it misses something."
    )
    charts: list[Block] = [Chart(partial(course.residuals, result, say), scatter, height=2.4)] * (
        "counts" in result.tables
    )
    r_hats = {
        name: estimate["r_hat"]
        for name, estimate in result.summary["parameters"].items()
        if estimate["r_hat"] is not None and posterior.varies(result, name)
    }
    if r_hats:
        mixing = say("The quantity with the largest R-hat. Chains that have converged overlap and show no trend.")
        worst = max(r_hats, key=lambda name: r_hats[name])
        charts.append(Chart(partial(posterior.trace, result, worst, say), mixing, height=2.4))
    return charts


def settings(result: Result, say: Say) -> Section:
    """Where the counts came from, and how they were fitted."""
    summary = result.summary
    data = summary.get("data") or {}
    several = data.get("series") or [own["data"] for own in summary.get("regions", {}).values()]
    model = summary.get("model", {})
    rows = {
        **provenance(several[0] | {"column": None, "population": None, "reading": None} if several else data, say),
        **{
            name: f"{about['data']['source'] or ''} {about['data']['column'] or ''}".strip()
            for name, about in list(summary.get("streams", {}).items())[1:]
            if "data" in about and not several
        },
        say("model"): model.get("name"),
        say("held fixed"): _pairs(model.get("fixed", {}) | summary.get("held", {})),
        say("settings"): _pairs(_in_use(summary["settings"], say) | {"seed": summary["seed"]}),
    }
    shown = [(name, value) for name, value in rows.items() if value]
    table = Table(pd.DataFrame(shown, columns=[say("item"), say("fit_checks|value")]))
    return Section(say("Data and settings"), [table])


def _in_use(chosen: Json, say: Say) -> dict[str, object]:
    parts = {"drift_days": "drift", "survey_margin": "surveys", "surveys": "surveys"}
    used = [name for name in chosen if not name.endswith("_i18n") and (name not in parts or chosen.get(parts[name]))]
    days = (chosen.get("generation_time") or {}).get("mean")
    return {name: days if name == "generation_time" else say.saved(chosen, name) for name in used}


def _pairs(values: dict[str, object]) -> str:
    return ", ".join(
        f"{name} = {round(value, 5) if isinstance(value, float) else value}"
        for name, value in values.items()
        if value is not None and value is not False and value not in ([], {})
    )
