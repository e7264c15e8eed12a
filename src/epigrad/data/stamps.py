"""Time stamps and Unix times, whose day depends on the time zone."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence

import numpy as np

from epigrad.data.hints import Log
from epigrad.errors import InputError, option
from epigrad.messages import Message

_CLOCK = re.compile(
    r"(?<![\d:+-])(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(z\b|utc|gmt)? ?(?:([-+])(\d\d?):?(\d\d)?\b)?",
    re.IGNORECASE,
)
_HOUR, _DAY = 3600, 86_400
# No zone is more than 14 hours ahead of UTC. Those behind it have their midnight on the same day as UTC.
_EARLIEST_MIDNIGHT = 10 * _HOUR
_JAPAN = 9 * _HOUR


def unix_seconds(text: str) -> int | None:
    """The seconds since 1970, if the text is such a number of seconds, or of milli-, micro- or nanoseconds."""
    number = int(found[1]) if (found := re.fullmatch(r"(\d{9,19})(?:\.\d*)?", text)) else 0
    return next((number // unit for unit in (1, 10**3, 10**6, 10**9) if 5e8 < number // unit < 4e9), None)


def _clocks(text: str, in_utc: bool) -> list[tuple[int, int]]:
    """The time of day and the offset from UTC, in seconds, of each stamp in the text that says its zone."""
    if seconds := unix_seconds(text):
        return [(seconds % _DAY, 0)]
    found = []
    for hour, minute, second, half, utc, sign, hours, minutes in _CLOCK.findall(text):
        # In 9:00-17:00 the second time is no offset.
        if utc or (sign == "+") or (sign and second) or in_utc:
            hour = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
            offset = (int(hours or 0) * _HOUR + int(minutes or 0) * 60) * (-1 if sign == "-" else 1)
            found.append((hour * _HOUR + int(minute) * 60 + int(second or 0), offset))
    return found


def in_zone(days: np.ndarray, texts: Sequence[str], label: str, zone: str | None, log: Log) -> np.ndarray:
    """The first and last days that the texts have in a zone. With no zone they stay as written."""
    in_utc = re.search(r"(?<![a-z])(utc|gmt)(?![a-z+-])", label.lower()) is not None
    clocks = {row: found for row, text in enumerate(texts) if (found := _clocks(text, in_utc))}
    clocks = {row: found for row, found in clocks.items() if not np.isnat(days[row, 0])}
    if zone is None:
        _refuse_midnights({found[0] for found in clocks.values()})
        return days
    if not clocks:
        log.warn(
            "time_zone",
            Message("No date says its own time zone, so {dates_option} changes nothing.").format(
                dates_option=option("dates", zone)
            ),
        )
        return days
    moved = days.copy()
    for row, found in clocks.items():
        for end, (time, offset) in enumerate([found[0], found[-1]]):
            instant = int(days[row, end].astype(np.int64)) * _DAY + time - offset
            since = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(seconds=instant)
            moved[row, end] = since.astimezone(zoneinfo.ZoneInfo(zone)).date()
    log.say(Message("Each time stamp is dated by its day in {zone}.").format(zone=zone))
    return moved


def _refuse_midnights(clocks: set[tuple[int, int]]) -> None:
    """Stamps in UTC that keep to one round time, or to two with summer time, may be midnights somewhere else."""
    # A stamp with an offset is most likely local, so only Japan's midnight puts it in doubt.
    if all(time - offset == _DAY - _JAPAN for time, offset in clocks):
        clocks = {(time - offset, 0) for time, offset in clocks}
    times = sorted(time for time, _ in clocks)
    if not clocks or any(offset or time % 900 for time, offset in clocks) or times[-1] < _EARLIEST_MIDNIGHT:
        return
    if len(times) == 1 or (len(times) == 2 and times[1] - times[0] in (_HOUR, _DAY - _HOUR)):
        time, ahead = (f"{each // _HOUR:02}:{each % _HOUR // 60:02}" for each in (times[-1], _DAY - times[-1]))
        raise InputError(
            f"The time stamps are at {time} UTC, which is the next day's midnight at UTC+{ahead}, so each may be a day "
            f"early. Name the counts' time zone, as with {option('dates', 'Asia/Tokyo')} or {option('dates', 'UTC')}, "
            "or write the dates without times."
        )
