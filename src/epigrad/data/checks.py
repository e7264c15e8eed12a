"""Signs that a series is not what a fit takes it for."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from epigrad.data import words
from epigrad.data.hints import Log
from epigrad.data.reporting_artefacts import find_artefacts
from epigrad.errors import option, spelled
from epigrad.messages import Message

_KINDS = {
    "cases": Message("cases"),
    "deaths": Message("deaths"),
    "doses": Message("vaccine doses"),
    "tests": Message("tests"),
    "stock": Message("patients at one time (a stock, in which the same people are counted day after day)"),
    "derived": Message("a rate, a mean or a moving sum"),
    "code": Message("a code"),
    "other": Message("something else"),
}
_BY_TITLE = Message("The file's name or title says that it")
_COVID_SENTINELS_BEGAN = pd.Timestamp("2023-05-08")


def check_meaning(label: str, context: str, want: str, log: Log) -> None:
    """Warn if the column's name, or else the file's name and titles, say that it holds something else."""
    if want in ("stock", "flow"):
        if want == "flow":
            _check_flow(label, context, log)
        return
    if want == "cases" and words.names_admissions(label):
        return
    found, by = words.measure(label), _by_name(label)
    if found is None or (found == "cases" and want == "cases" and words.key(label) in ("cases", "患者数")):
        # A title such as "cases and deaths" says nothing of one column.
        said = {words.measure(piece) for piece in words.fold(context).split()}
        said -= {"stock"} if words.names_admissions(context) else set()
        others = [kind for kind in ("stock", "deaths", "doses") if kind in said]
        if others and want not in others and (others[0] == "stock" or want not in said):
            found, by = others[0], _BY_TITLE
        elif want == "deaths" and "cases" in said and not others:
            found, by = "cases", _BY_TITLE
    if found not in (None, want):
        wanted = Message("doses") if want == "doses" else _KINDS[want]
        log.warn(
            f"not_new_{want}",
            Message(
                "{by} holds {found}, not new {wanted}. A fit that takes it for new {wanted} is meaningless: choose "
                "another column or file."
            ).format(by=by, found=_KINDS[found], wanted=wanted),
        )


def _by_name(label: str) -> Message:
    return Message("Its name says that {label!r}").format(label=label)


def _check_flow(label: str, context: str, log: Log) -> None:
    """A flow may be of anything, so only a stock is out of place."""
    silent = words.measure(label) is None or words.key(label) in ("cases", "患者数")
    titled = any(map(words.names_a_stock, words.fold(context).split())) and context not in words.EVENTS
    if words.names_a_stock(label):
        by = _by_name(label)
    elif silent and titled and label not in words.EVENTS:
        by = _BY_TITLE
    else:
        return
    log.warn(
        "not_new_cases",
        Message("{by} holds {stock}, not new counts. If so, give {counts_option}.").format(
            by=by, stock=_KINDS["stock"], counts_option=option("counts", "stock")
        ),
    )


def before_sentinels(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    """IDWR's yearly tables write 0 for the weeks before a disease was surveyed, as for COVID-19 until May 2023."""
    log.warn(
        "sentinel",
        Message(
            "These are weekly reports from a sample of clinics, not all cases, so the share of infections that they "
            "report is far below that of the daily counts."
        ),
    )
    before = frame.index < _COVID_SENTINELS_BEGAN
    return frame if not before.any() or frame["count"][before].any() else _not_surveyed(frame, before, log)


def _not_surveyed(frame: pd.DataFrame, before: np.ndarray, log: Log) -> pd.DataFrame:
    if before.all() or not frame["count"][~before].iloc[:2].all():
        return frame
    message = Message(
        "The disease was not surveyed before 2023-05-08, so the zeros in the weeks ending {dates} are taken as missing."
    )
    log.warn_on(frame.index[before], "not_surveyed", message)
    return frame.assign(count=frame["count"].mask(before))


def warn_of_missing(days: Iterable[pd.Timestamp], log: Log) -> None:
    """Warn of the days with no count, unless another warning has explained them."""
    explained = {day for finding in log.findings for day in finding.dates}
    log.warn_on(set(days) - explained, "missing", Message("There is no count for {dates}: missing, not zero."))


def check_counts(frame: pd.DataFrame, stock: bool, log: Log, *, literal: bool, in_japan: bool) -> None:
    """Report reporting artefacts, missing periods, backlogs, a late start, and numbers too smooth to be new counts."""
    counts = frame["count"]
    days = (frame.index - pd.DatetimeIndex(frame["start"])).days + 1
    rate = counts / days.to_numpy()
    piled: set[pd.Timestamp] = set()
    if not (stock or literal or any(finding.code.startswith("not_new_") for finding in log.findings)):
        artefacts = find_artefacts(counts, pd.DatetimeIndex(frame["start"]), in_japan)
        artefacts.warn(log, minor=False)
        piled = artefacts.days - set(artefacts.minor)
    if not stock:
        # The first period may only mark day 0, and in a running total it is unknown by nature.
        warn_of_missing(set(frame.index[1:][counts.isna()[1:]]) - piled, log)
    if len(frame) == 1:
        log.warn(
            "single_period", Message("There is only one period, so there is no curve to fit. Give a file of many.")
        )
    if (counts.dropna() % 1 != 0).any():
        log.warn(
            "not_whole", Message("Some of the numbers are not whole, so they may be means or rates rather than counts.")
        )
    if stock:
        return
    known = rate.dropna()
    first = int((known > 0).to_numpy().argmax()) if len(known) else 0
    onset = known.iloc[first : first + 4]
    if first >= 3 and len(onset) == 4 and counts[onset.index].min() >= 20 and onset.iloc[0] >= onset.median() / 3:
        start = spelled(".between(first)", "--from")
        message = Message(
            "The counts are 0 up to {dates} and then start high. If reporting only began then, start with {start}."
        ).format(start=start)
        log.warn_on([known.index[first - 1]], "late_start", message)
    if np.median(days) == 1:
        _check_backlogs(rate, piled, log)
        _check_noise(rate, log)


def _check_backlogs(rate: pd.Series, piled: set[pd.Timestamp], log: Log) -> None:
    around = pd.concat([rate.shift(shift) for shift in range(-7, 8) if shift], axis=1)
    highest, usual = around.max(axis=1), around.where(around > 0).median(axis=1)
    spike = (rate >= 3 * highest) & (rate >= highest + 50)
    after_silence = (rate.shift(1) == 0) & (usual >= 20) & (rate >= 1.7 * usual) & (rate.shift(-1) < rate / 1.4)
    message = Message(
        "The count on {dates} is far above the days around it, like a backlog reported at once. A fit takes it as "
        "missing, or as the total of the zeros before it, unless cases are few. {setting} takes any day as missing."
    ).format(setting=spelled("skip=[DATE]", "--skip DATE"))
    log.warn_on(set(rate.index[spike | after_silence]) - piled, "backlog", message)


def _check_noise(rate: pd.Series, log: Log) -> None:
    """The second difference of independent counts has a variance of at least 6 times their mean."""
    scatter = (rate.diff().diff() ** 2 / (6 * rate.shift(1)))[rate.shift(1) >= 20].dropna()
    if len(scatter) >= 50 and scatter.mean() < 0.4:
        log.warn(
            "too_smooth",
            Message(
                "The numbers change less from day to day than new counts can, as a stock of patients, a moving mean or "
                "a model's output does. A fit to them would be far too sure of itself."
            ),
        )
