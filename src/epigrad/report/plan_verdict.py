"""A plan in plain words."""

from pathlib import PurePath

import numpy as np

from epigrad.report import plan_orders
from epigrad.report.figures.glossary import named, term
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.figures.plan import stratum_means
from epigrad.report.opening import Verdict, inherited_doubt
from epigrad.report.plan_rules import announced, applies_at_once, rule_in_words
from epigrad.report.plan_units import Line, Unit, cost_in_words, cost_of, ledger, money, plain_units, spread
from epigrad.report.subject import place
from epigrad.results import Result


def title(plan: Result, say: Say) -> str:
    name = PurePath(plan.summary["problem"]["name"]).name
    return say("The best policy: {name}").format(name=name)


def verdict(plan: Result, say: Say) -> Verdict:
    summary, codes = plan.summary, {entry["code"] for entry in plan.warnings}
    action = announced(summary, say, most_phases=2) if "rule" in summary else plan_orders.announced(summary, say)
    action = action or _policy(plan, say) or _by_class(plan, say)
    assumed = say("The policy's effects and costs are assumed, not measured.")
    if summary["problem"]["name"] == "measure":
        assumed = _of_a_measure(plan, say)
    doubts = [
        say("Its limits break in too many draws.") * ("chance_missed" in codes),
        inherited_doubt(plan, say),
        say("It ignores what follows the horizon.") * ("horizon" in codes),
    ]
    worth = _trade(plan, say) or _bought(plan, say) or _gain(plan, say)
    return Verdict(
        [action, say.sentences(applies_at_once(summary, say), worth)],
        say.sentences(assumed, *[doubt for doubt in doubts if doubt][:2]),
    )


def findings(plan: Result, say: Say) -> list[str]:
    sentences = [
        rule_in_words(plan.summary, say) if "rule" in plan.summary else _policy(plan, say),
        _by_class(plan, say),
        _bought(plan, say),
        _averted(plan, say),
        _gain(plan, say),
        _equilibrium(plan, say),
        *_rivals(plan, say),
        _unseen(plan, say),
        *_learning(plan, say),
    ]
    if not plan.converged:
        sentences.insert(0, say("This plan is not to be trusted: see the warning."))
    return [sentence for sentence in sentences if sentence]


def limits(plan: Result, say: Say) -> list[str]:
    uncertainty = plan.summary.get("uncertainty")
    assumed = say(
        "What a policy does to the epidemic, and what it costs, are the model's assumptions, not measurements."
    )
    if uncertainty:
        assumed = say(
            "What a policy does to the epidemic, and what it costs, are the model's assumptions: the fit did not "
            "measure them."
        )
    if plan.summary["problem"]["name"] == "measure":
        assumed = _of_a_measure(plan, say)
    sentences = list(filter(None, [assumed, plan_orders.two_prices(plan, say)]))
    if any(entry["code"] == "horizon" for entry in plan.warnings):
        sentences.append(
            say("Nothing after the horizon counts, and that shapes this answer: do not act on its last steps.")
        )
    if plan.summary.get("answers_reports"):
        sentences.append(
            say("People's own caution follows the reports, so it eases as the policy works, and undoes a part of it.")
        )
    elif uncertainty and plan.summary["horizon"]["first"]:
        sentences.append(
            say(
                "Behaviour follows the fit, any drift goes on at random, and neither reacts to the policy. “No policy” "
                "means no restriction beyond that."
            )
        )
    if "lifted" in plan.summary["policies"]:
        sentences.append(say("The control was in force in the fit. “No policy” leaves it so, and counts its cost."))
    if uncertainty and uncertainty["risk"] == "median":
        sentences.append(
            say("It is best at the posterior's median alone, and takes no account of what the fit left uncertain.")
        )
    return sentences


def risk_in_words(risk: str, say: Say) -> str:
    """What was minimised over the draws."""
    if risk.startswith("cvar"):
        tail = percent(1 - float(risk.partition(":")[2]))
        return say("the mean of the worst {tail} of draws").format(tail=tail)
    return say("the mean over draws") if risk == "mean" else say("the median draw")


def _of_a_measure(plan: Result, say: Say) -> str:
    if plan.summary["problem"]["parameters"].get("other_price") is not None:
        return say("The lever's effect and its price are both associations, and another estimate of the price differs.")
    return say("The measure's effect is an association in the fit, and its cost is an assumption.")


def _by_stratum(plan: Result, say: Say) -> str:
    horizon, found = plan.summary["horizon"], []
    for name in ("x", "doses"):
        text = say("On average the best policy is strictest in {most} ({high}), and mildest in {least} ({low}).")
        if name == "doses":
            text = say("It sends most doses to {most} (for {high} of its people), and fewest to {least} ({low}).")
        if any((means := stratum_means(plan, name)).values()):
            days = horizon["steps"] * horizon["every"] if name == "doses" else 1
            least, most = (choose(means, key=means.__getitem__) for choose in (min, max))
            low, high = (percent(round(days * means[each], 4)) for each in (least, most))
            found.append(text.format(most=place(most, say), high=high, least=place(least, say), low=low))
    return say.sentences(*found)


def _policy(plan: Result, say: Say) -> str:
    summary = plan.summary
    if by_stratum := _by_stratum(plan, say):
        return by_stratum
    if "x" not in summary["controls"] or np.ndim(summary["controls"]["x"]) != 1:
        return ""
    x, horizon = np.array(summary["controls"]["x"], dtype=float), summary["horizon"]
    if not x.max() >= 0.005:
        return say("The best policy restricts next to nothing.")
    step = say("week") if (horizon["unit"], horizon["every"]) == ("day", 7) else say("step")
    peak, firm = int(x.round(4).argmax()), int((x > x.max() / 2).sum())
    if (lever := summary["problem"].get("lever")) and not lever["is_measure"]:
        levels = [
            number(lever["normal"] + each * (lever["strictest"] - lever["normal"]), 2) for each in x.round(3)[[0, peak]]
        ]
        text = say("In the best policy, {name} is {first} at first and {most} at its strictest, in {step} {peak}.")
        return text.format(name=term(lever["name"], say), first=levels[0], most=levels[1], step=step, peak=peak + 1)
    if summary["problem"]["name"] in ("measure", "planner"):
        x = x.round(3)
        what = term(summary["problem"]["controls"]["x"], say) or "x"
        return say(
            "In the best policy, the {what} is {first_x} at first and {peak_x} at its highest, in {step} {peak}; for "
            "{firm} of {n_x} {step}s it is more than half of that."
        ).format(
            what=what,
            first_x=number(x[0], 2),
            peak_x=number(x[peak], 2),
            step=step,
            peak=peak + 1,
            firm=firm,
            n_x=len(x),
        )
    return say(
        "The best policy cuts activity by {first_x} at first and by {peak_x} at its strictest, in {step} {peak}; for "
        "{firm} of {n_x} {step}s it is more than half as strict as that."
    ).format(first_x=percent(x[0]), peak_x=percent(x[peak]), step=step, peak=peak + 1, firm=firm, n_x=len(x))


def _by_class(plan: Result, say: Say) -> str:
    z, model = plan.summary["controls"].get("z"), plan.summary["model"]["parameters"]
    if "frontier" not in plan.tables or model.get("contacts") is not None:
        return ""
    z = np.array(z, dtype=float)
    # Bands are in rising order of activity, and their z is a share already.
    activity = np.array(model["activity"]) if "activity" in model else 1 + 1e-12 * np.arange(z.shape[1])
    week = int(z.sum(axis=1).argmax())
    most, least = (percent(z[week, k] / activity[k]) for k in (activity.argmax(), activity.argmin()))
    return say(
        "At its strictest, in week {week}, the best policy has the most active class give up {most} of its activity, "
        "and the least active {least}."
    ).format(week=week + 1, most=most, least=least)


def _gain(plan: Result, say: Say) -> str:
    summary = plan.summary
    best, idle = number(summary["objective"], 4), number(summary["objective_no_policy"], 4)
    if summary["problem"]["welfare"]:
        return say("Welfare is {best}, against {idle} with no policy.").format(best=best, idle=idle)
    broken = (summary["policies"]["no policy"].get("max_violation") or 0) > max(summary["max_violation"] or 0, 1e-3)
    loss = _in_its_unit(plan, summary["objective"], say)
    if (cash := summary["problem"].get("money")) and not summary["population"]:
        ends = (
            money(cash["rate"] * summary[key], cash["currency"], say) for key in ("objective", "objective_no_policy")
        )
        loss, idle = (say("{amount} a head").format(amount=each) for each in ends)
    breach = say(", which breaks a limit") * broken
    return say("The loss is {loss}, against {idle} with no policy{breach}.").format(loss=loss, idle=idle, breach=breach)


def _bought(plan: Result, say: Say) -> str:
    best, idle = (plan.summary["policies"][name] for name in ("optimal", "no policy"))
    lines = ledger(plan, say)
    if (name := cost_of(plain_units(plan.summary, say))) in lines and "deaths" in lines:
        cost, deaths = lines[name], lines["deaths"]
        within, outside = (spread(plan, each, "deaths", deaths.unit, say) for each in ("optimal", "no policy"))
        within, outside = (say(" ({each})").format(each=each) * bool(each) for each in (within, outside))
        price, usual = (cost_in_words(plan.summary, cost.unit.show(each), say) for each in (cost.under, cost.without))
        text = say(
            "On average it costs {cost}, and deaths within the horizon are {deaths}{spread}, against "
            "{without}{spread_without} with no policy."
        ).format(
            cost=price,
            deaths=number(deaths.under),
            spread=within,
            without=number(deaths.without),
            spread_without=outside,
        )
        kept = say("Keeping what is in force would cost {usual}.").format(usual=usual)
        return say.sentences(text, kept * ("lifted" in plan.summary["policies"]))
    if any(row.get(name) is None for row in (best, idle) for name in ("deaths", "lost_income", "peak_prevalence")):
        return ""
    income = number(best["lost_income"])
    rates = [number(1e5 * row["deaths"]) for row in (idle, best)]
    peaks = [percent(row["peak_prevalence"]) for row in (idle, best)]
    return say(
        "For {income} days of income, deaths within the horizon go from {first_rates} to {second_rates} per 100,000, "
        "and the peak share infectious from {first_peaks} to {second_peaks}."
    ).format(income=income, first_rates=rates[0], second_rates=rates[1], first_peaks=peaks[0], second_peaks=peaks[1])


def _averted(plan: Result, say: Say) -> str:
    lines = ledger(plan, say)
    if "deaths" not in lines or "differences" not in plan.summary:
        return ""
    middle, low, high = lines["deaths"].size()
    if lines["deaths"].change > 0:
        text = say("Draw by draw, it adds {middle} deaths (90%: {low} to {high}).")
    else:
        text = say("Draw by draw, it averts {middle} deaths (90%: {low} to {high}).")
    text, later = text.format(middle=middle, low=low, high=high), lines.get("later_deaths")
    if later is None or not later.change:
        return text
    if later.change > 0 and lines["deaths"].change > 0:
        after = say("And {size} more of those infected by the horizon die after it.")
    elif later.change > 0:
        after = say("But {size} more of those infected by the horizon die after it.")
    else:
        after = say("And {size} fewer of those infected by the horizon die after it.")
    return say.sentences(text, after.format(size=later.size()[0]))


def _trade(plan: Result, say: Say) -> str:
    """The first effect, and what that change costs or saves."""
    summary, lines = plan.summary, ledger(plan, say)
    if "differences" not in summary or (name := cost_of(plain_units(summary, say))) not in lines or len(lines) < 2:
        return ""
    cost, (effect, line) = lines[name], next(iter(lines.items()))
    if not line.change and (infected := Line.of(plan, "infections", Unit("", summary["population"], number, 1))):
        effect, line = "infections", infected
    about = summary["problem"].get("effects", {}).get(effect, {"unit": "people", "gain": False})
    middle, low, high = line.size()
    if about["unit"] != "people" and (line.change > 0) == about["gain"]:
        text = say("It gains {middle} {what} (90%: {low} to {high}) {price}.")
    elif about["unit"] != "people":
        text = say("It loses {middle} {what} (90%: {low} to {high}) {price}.")
    elif line.change > 0:
        text = say("It adds {middle} {what} (90%: {low} to {high}) {price}.")
    else:
        text = say("It averts {middle} {what} (90%: {low} to {high}) {price}.")
    price = (
        say("and saves {cost}") if cost.change < 0 else say("for {cost} more") if cost.without else say("for {cost}")
    )
    what = named(effect if about["unit"] == "people" else about["unit"], say)
    price = price.format(cost=cost_in_words(summary, cost.size()[0], say))
    return text.format(middle=middle, what=what, low=low, high=high, price=price)


def _equilibrium(plan: Result, say: Say) -> str:
    summary = plan.summary
    if "equilibrium" not in summary or summary["objective"] == summary["objective_no_policy"]:
        return ""
    own, idle = summary["equilibrium"]["objective"], summary["objective_no_policy"]
    return say(
        "People who look ahead, but ignore the harm to others, reach {own} by themselves: {share} of the plan's gain."
    ).format(own=_in_its_unit(plan, own, say), share=percent((own - idle) / (summary["objective"] - idle)))


def _in_its_unit(plan: Result, loss: float, say: Say) -> str:
    unit = term(plan.summary["problem"]["unit"], say)
    return say("{best} {unit}").format(best=number(loss, 4), unit=unit) if unit else number(loss, 4)


def _rivals(plan: Result, say: Say) -> list[str]:
    sentences = []
    for name, row in plan.summary["policies"].items():
        if name == "best schedule" and (gap := plan.summary.get("cost_over_schedule")) is not None:
            sentences.append(_over_schedule(gap, row["objective"], say))
        elif name not in ("optimal", "no policy", "best at the median", "equilibrium"):
            value, excess = number(row["objective"], 4), row.get("max_violation") or 0
            broken = say(", and breaks a limit by {excess}").format(excess=percent(excess)) * (excess > 1e-3)
            sentences.append(
                say("The policy “{name}” scores {value}{broken}.").format(
                    name=named(name, say), value=value, broken=broken
                )
            )
            further = plan.summary.get("further_loss", {}).get(name, {})
            if further.get("se") is not None and plan.summary["outcomes_from"]["unseen"] and not broken:
                gap, error = (number(further[key], 2) for key in ("mean", "se"))
                text = say("On unseen draws it loses {gap} more than the best (standard error {error}).")
                sentences[-1] = say.sentences(sentences[-1], text.format(gap=gap, error=error))
    return sentences


def _over_schedule(gap: float, objective: float, say: Say) -> str:
    size, best = number(abs(gap)), number(objective, 4)
    if gap < 0:
        return say(
            "By watching the epidemic, the rule does better by {size} than the best schedule, at {best}."
        ).format(size=size, best=best)
    return say(
        "So simple a rule does worse by {size} than the best step-by-step schedule, which scores {best}."
    ).format(size=size, best=best)


def _learning(plan: Result, say: Say) -> list[str]:
    sentences = []
    for name, worth in (plan.summary.get("uncertainty") or {}).get("value_of_learning", {}).items():
        value, error = number(worth["value"], 2), number(worth["se"], 2)
        sentences.append(
            say("Learning {name} before choosing would save {value} on average (standard error {error}).").format(
                name=name, value=value, error=error
            )
        )
    return sentences


def _unseen(plan: Result, say: Say) -> str:
    uncertainty = plan.summary.get("uncertainty") or {}
    unseen = uncertainty.get("unseen")
    if not unseen or unseen["plan"]["limits_hold"] is None:
        return ""
    count, held = number(uncertainty["unseen_draws"]), percent(unseen["plan"]["limits_hold"])
    text = say("The limits hold on {held} of {count} draws that the optimiser never saw.").format(
        held=held, count=count
    )
    if "median" not in unseen:
        return text
    broken = percent(1 - unseen["median"]["limits_hold"])
    rival = say("The policy that is best at the median breaks them on {broken}.").format(broken=broken)
    return say.sentences(text, rival)
