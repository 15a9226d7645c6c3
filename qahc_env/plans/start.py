"""When a plan starts and ends."""

import datetime

from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.network.clock import Clock
from qahc_env.scenario.scenario import Inputs
from qahc_env.scenario.series import EPOCH

Start = str | datetime.date | None


def clock_of(start: Start, inputs: Inputs) -> Clock:
    """By default, the first date of the prices or else of the demand, and the time of the network's clock."""
    keys = inputs.document.settings()
    date, time = _date_and_time(start)
    dated = [series for series in (inputs.prices, inputs.demand) if series and series.is_dated]
    if date is None and dated:
        date = EPOCH + datetime.timedelta(dated[0].day_numbers[0])
    if time and (time.tzinfo or time.second or time.microsecond):
        raise InputError(f"start: give {start} in local time and whole minutes, without a time zone")
    if date and (datetime.date.max - date).days <= keys.hours // 24 + 2:
        raise InputError(f"start: a plan from {date} would run past the end of the calendar")
    second = inputs.network.options.clock_start if time is None else time.hour * nw.HOUR + time.minute * 60
    return Clock(second, keys.hours, keys.step, date)


def _date_and_time(start: Start) -> tuple[datetime.date | None, datetime.time | None]:
    if start is None:
        return None, None
    text = " ".join(str(start).replace("T", " ").split())
    date, _, time = text.rpartition(" ")
    try:
        if ":" not in text:
            return datetime.date.fromisoformat(text), None
        return datetime.date.fromisoformat(date) if date else None, datetime.time.fromisoformat(time.zfill(5))
    except ValueError:
        raise InputError(f"start: {start!r} is none of 2024-03-12, '2024-03-12 07:00' and 07:00") from None
