"""From a result saved in format 1 to the present form. No other code knows of earlier formats."""

import re
import tomllib
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from epigrad.app.studies.folders import Recorded
from epigrad.messages import verbatim
from epigrad.results import Json, Result, to_json, with_messages

_DAYS = "day_of_window"
#: The share at which a variant has no further to go.
_TAKEN_OVER = 0.95
#: By kind of result, the keys that format 1 gained after its first release, with what they then stood for.
_NOT_RECORDED: dict[str, Json] = {
    "plan": {"policy": {"name": "schedule"}},
    "forecast": {"observe": "infections"},
    "backtest": {"observe": "infections", "vintages": False, "wis_per_100k": True},
}


def upgrade(result: Result) -> tuple[Result, Json | None]:
    """The result as it would be saved today; and for a fit of one region, the specification of its model.

    Format 1 did not record enough of a fit of several regions to run it again.
    """
    summary, tables = dict(result.summary), dict(result.tables)
    if "meanings_ja" in summary:
        summary["meanings"] = dict(zip(tables["values"]["quantity"], tables["values"]["meaning"], strict=True))
    summary = _NOT_RECORDED.get(summary["kind"], {}) | _with_messages(summary)
    if summary["kind"] == "plan":
        tables["trajectory"] = _with_deaths_so_far(tables["trajectory"])
    if summary["kind"] == "pooled":
        streams = {"streams": {"cases": {"table": "counts", "kind": "flow", "signal": "infections", "classes": None}}}
        summary["regions"] = {name: streams | own for name, own in summary["regions"].items()}
    if summary.get("study"):
        summary["study"] = upgrade_study(summary["study"])
    result = replace(result, summary=summary, tables=tables)
    if isinstance(result.call, Recorded):
        # The file is the user's to edit, and the result opens whatever it holds.
        with suppress(ValueError):
            study = upgrade_study(tomllib.loads(result.call.study.decode("utf-8-sig")))
            result = replace(result, call=replace(result.call, study=tomli_w.dumps(study).encode()))
    if summary["kind"] != "fit":
        return result, None
    if "streams" not in summary:
        summary |= {"streams": _streams_of_the_first_release(result), "varying": _varying_of_the_first_release(result)}
    return result, to_json(_specification(result))


def upgrade_study(study: Json) -> Json:
    """Write out the defaults of format 1 in a study that it saved, so that it fits the same model."""
    if "data" not in study:
        return study
    with suppress(AttributeError, TypeError):  # Reading the study names what is wrong with it.
        if study.get("variants"):
            return study | {"variants": {k: _with_defaults(each, study) for k, each in study["variants"].items()}}
        return _with_defaults(study, {})
    return study


def _with_defaults(own: Json, shared: Json) -> Json:
    from epigrad.generative.finite_population import FEW_PEOPLE
    from epigrad.models import CATALOGUE

    def merged(name: str) -> Json:
        return shared.get(name, {}) | own.get(name, {})

    fit, varying, defaults = merged("fit"), merged("varying"), Json()
    name = merged("model").get("name", "network")
    if name == "trend":
        return own
    if not fit.get("together"):
        defaults = {"fatality_drift": False} if fit.get("full") else {"full": False}
        if "transmission" in varying or any(fit.get(key) for key in ("covariates", "measures", "changes")):
            defaults["delay"] = 0
        defaults["stochastic"] = False
    else:
        defaults, own = {"delay": 0}, _together_as_it_was(own, shared)
    own = own | {"fit": {key: value for key, value in defaults.items() if key not in fit} | own.get("fit", {})}
    given = [each.get("model", {}).get(key, {}) for each in (shared, own) for key in ("set", "priors")]
    counts_cases = "file" in merged("data") and fit.get("observe") != "deaths"
    small = merged("data").get("population", float("inf")) <= FEW_PEOPLE and not fit.get("together")
    if small and counts_cases and not any("reporting" in each for each in given):
        model = own.get("model", {})
        own["model"] = model | {"priors": model.get("priors", {}) | {"reporting": "Beta(3, 9)"}}
    if name in CATALOGUE and not CATALOGUE[name].discrete and "generation_time" not in fit:
        model, declared = own.get("model", {}), CATALOGUE[name].__dataclass_fields__
        rate = "gamma" if "gamma" in declared else "nu"
        if not any(rate in each for each in given) and "known" not in varying.get(rate, {}):
            own["model"] = model | {"set": model.get("set", {}) | {rate: float(declared[rate].default)}}  # type: ignore[arg-type]
    return own


def _together_as_it_was(own: Json, shared: Json) -> Json:
    """Distances are known only of Japan's prefectures, which the ministry's file is sure to hold."""
    model = own.get("model", {})
    given = {name for each in (shared, own) for key in ("set", "priors") for name in each.get("model", {}).get(key, {})}
    tables: dict[str, Json] = {
        "set": {"caution_lag": 0, "local_level_days": 1e300},
        "priors": {"caution": "Normal(0, 0.3)", "caution_bend": "LogNormal(0, 1.5)"},
    }
    if (shared.get("data") or own["data"]).get("file") == "mhlw":
        tables["set"] |= {"drift_correlation": 0, "travel_decay": 0}
    added = {key: {k: each for k, each in table.items() if k not in given} for key, table in tables.items()}
    return own | {"model": model | {key: model.get(key, {}) | each for key, each in added.items()}}


def _with_messages(value: Any) -> Any:
    """Format 1 kept Japanese under keys that end in `_ja`, and at first had none."""
    if isinstance(value, list):
        return list(map(_with_messages, value))
    if not isinstance(value, dict):
        return value
    found = {key: _with_messages(item) for key, item in value.items()}
    if {"code", "message"} <= found.keys():
        # The codes that a plan inherits from its fit were at first only within the message.
        codes = ", ".join(re.findall(r"warns ([\w, ]+)\.", found["message"])).split(", ")
        return {"message_ja": found["message"], **({"codes": codes} if found["code"] == "doubtful_fit" else {})} | found
    for key in [key for key in found if found.get(f"{key}_ja")]:
        found |= with_messages(**{key: _in_both(found[key], found[f"{key}_ja"])})
    return found


def _in_both(english: Any, japanese: Any) -> Any:
    if isinstance(english, dict):
        return {key: _in_both(item, japanese.get(key, item)) for key, item in english.items()}
    if isinstance(english, list):
        return list(map(_in_both, english, japanese))
    return verbatim(english, ja=japanese) if isinstance(english, str) else english


def _with_deaths_so_far(table: pd.DataFrame) -> pd.DataFrame:
    """A plan at first had only the rate of deaths."""
    if "deaths" not in table or "deaths_so_far" in table:
        return table
    areas = {suffix: table[f"deaths{suffix}"].rolling(2).mean() * table["t"].diff() for suffix in ("", "_no_policy")}
    return table.assign(**{f"deaths_so_far{suffix}": each.fillna(0).cumsum() for suffix, each in areas.items()})


def _streams_of_the_first_release(result: Result) -> Json:
    """It had cases, and perhaps deaths and surveys, and recorded only their delays."""
    summary, settings = result.summary, result.summary["settings"]
    names = {*map(str, result.groups["posterior"]), *summary["held"]}
    calendar = {name: name for name in ("weekday", "holiday", "after_holiday", "dispersion") if name in names}
    usual = {
        "cases": ("counts", "delay", calendar | {"scale": "reporting"}),
        "deaths": ("deaths", "death_delay", {"scale": "fatality", "dispersion": "death_dispersion"}),
    }
    found = {}
    for name, (table, key, parameters) in usual.items():
        if table in result.tables:
            delay = settings.get(key) and dict(zip(("mean", "sd"), settings[key], strict=True)) | {"family": "gamma"}
            found[name] = {
                **{"table": table, "kind": "flow", "signal": "infections", "scale": parameters["scale"]},
                **{"likelihood": "negative-binomial", "classes": None, "every": 1, "trials": False},
                **{"parameters": parameters, "delay": delay, "stay": None, "data": summary["data"]},
            }
    if "surveys" in result.tables:
        margins = {"margin": settings.get("survey_margin"), "rise": settings.get("survey_rise", False)}
        found["surveys"] = {
            "table": "surveys",
            "kind": "survey",
            "signal": "infections",
            "scale": "reporting",
            **margins,
        }
    return found


def _varying_of_the_first_release(result: Result) -> Json:
    """It had drift, covariates and doses."""
    settings, transmission = result.summary["settings"], []
    if settings.get("covariates"):
        transmission.append({"kind": "regression", "covariates": settings["covariates"], "link": "log"})
    if "drift" in result.groups["posterior"]:
        transmission.append({"kind": "walk", "every": settings["drift_days"], "name": "drift", "link": "log"})
    doses = [{"kind": "doses", "link": "log"}] * ("psi" in result.groups["constant_data"])
    return {target: own for target, own in {"transmission": transmission, "psi": doses}.items() if own}


def _specification(result: Result) -> Json:
    """It can simulate but not score, since format 1 did not record the priors' ranges or how the start was set."""
    summary, posterior = result.summary, result.groups["posterior"]
    window = result.groups["constant_data"][_DAYS].to_index()
    first_draw = {str(name): draws.values[0, 0] for name, draws in posterior.items()}
    traits = {"listed": True, "nuisance": False, "start": "prior", "zero_sum": False, "interchangeable": False}
    unknown = {"prior": None, "low": None, "high": None, "scale": None, **traits}
    return {
        "kind": "compartmental",
        "model": {"name": summary["model"]["name"], "values": first_draw | summary["model"]["fixed"]},
        "population": summary["data"]["population"],
        "window": {"first": window[0], "days": len(window), "length": len(window)},
        "steps": {"grid": 1, "several_waves": False},
        "seeding": None,
        "growing_mode": None,
        "parameters": [{"name": name, "shape": np.shape(first_draw[name]), **unknown} for name in summary["priors"]],
        "held": summary["held"],
        "reporting": None,
        "given": [],
        "varying": {
            target: {"link": own[0]["link"], "processes": [_process(target, each, result) for each in own]}
            for target, own in summary["varying"].items()
        },
        "streams": {
            name: _stream(each, result) for name, each in summary["streams"].items() if each["kind"] != "survey"
        },
    }


def _stream(about: Json, result: Result) -> Json:
    table = result.tables[about["table"]]
    dates = pd.DatetimeIndex(table["date"].drop_duplicates())
    observed = table["observed"].to_numpy(float).reshape(-1, len(dates)).T
    first = max(pd.Timestamp(about["data"]["first"]), result.groups["constant_data"][_DAYS].to_index()[0])
    starts = dates if about["kind"] == "stock" else [min(first, dates[0]), *(dates[:-1] + pd.Timedelta(days=1))]
    built_in = about["likelihood"] in ("negative-binomial", "poisson", "binomial", "lognormal", "robust")
    others = ("scale", "weekday", "holiday", "after_holiday", "delay_mean", "delay_sd", "stay_mean", "stay_sd")
    names = {own: name for own, name in about["parameters"].items() if own not in others}
    noise = {"kind" if built_in else "class": about["likelihood"], "settings": {} if built_in else None, "names": names}
    data = {"dates": list(dates), "starts": list(starts), "observed": observed if about["classes"] else observed[:, 0]}
    return about | data | {"tested": None, "noise": noise}


def _process(target: str, about: Json, result: Result) -> Json:
    """The settings that format 1 kept. Where it kept too few, the recorded path stands in."""
    kind, constant = about["kind"], result.groups["constant_data"]

    def built_in(kind: str, settings: Json, *own: str) -> Json:
        names = {name: name if target == "transmission" else f"{target}_{name}" for name in own}
        return {"kind": kind, "settings": settings, "names": names}

    def series(name: str) -> Json:
        return {"series": {"dates": list(constant[_DAYS].to_index()), "values": constant[name].values}}

    if kind in ("walk", "spline"):
        name = about["name"]
        return built_in(kind, {"every": about["every"], "name": name}, f"{name}_scale", name)
    if kind == "changes":
        return built_in(kind, {"dates": about["dates"]}, "change")
    if kind == "cycle":
        return built_in(kind, {"period": about["period"], "harmonics": about["harmonics"]}, "cycle")
    if kind in ("known", "doses"):
        return built_in(kind, {"series": series(target), "after": 0 if kind == "doses" else about["after"]})
    if kind == "regression" and target == "transmission":
        covariates = {name: series(f"effect_{name}") for name in about["covariates"]}
        return built_in(kind, {"covariates": {"mapping": covariates}}, *(f"effect_{name}" for name in covariates))
    if kind in ("regression", "variant"):
        settled = about.get("last_share", 1) >= _TAKEN_OVER
        return built_in("unavailable", {"name": about.get("name", kind), "held": True, "settled": settled})
    return {"class": kind, "settings": None, "names": {}}
