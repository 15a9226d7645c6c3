"""Time zones as files name them: "UTC+1", "CET/CEST", "Eastern Time" or "Europe/Berlin"."""

import functools
import re
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd

from qahc_env.formats.series.table import header_words
from qahc_env.network import HOUR, MINUTE

# Between them they have the clock changes of most markets. Of two that fit a file, the first is taken.
USUAL_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney", "Pacific/Auckland",
)  # fmt: skip
RARER_ZONES = (
    "America/Santiago", "America/Sao_Paulo", "America/Mexico_City", "America/Havana", "Atlantic/Azores",
    "Africa/Cairo", "Asia/Beirut", "Asia/Jerusalem", "Asia/Tehran",
)  # fmt: skip
_AMERICAN = {"eastern": "New_York", "central": "Chicago", "mountain": "Denver", "pacific": "Los_Angeles"}
_ABBREVIATED = (
    *USUAL_ZONES, *(f"America/{city}" for city in _AMERICAN.values()), "America/Halifax", "America/Anchorage",
    "Europe/Lisbon", "Europe/Moscow", "Asia/Tokyo", "Asia/Seoul", "Australia/Adelaide", "Australia/Perth",
)  # fmt: skip
_GERMAN = {"mez": "cet", "mesz": "cest", "oez": "eet", "oesz": "eest"}
_FIXED = re.compile(r"(?:utc|gmt(?!\W+bst)|^z$|^(?=[-+]\d)) ?(?:([-+])(\d\d?):?(\d\d)?)?")
_SPELLED_OUT = re.compile(
    rf"(?:(?:{'|'.join(_AMERICAN)}|western|atlantic|australian|british|greenwich|new zealand) )+"
    r"(?:european )?(?:(?:standard|daylight|summer|prevailing|mean) )?time"
)


class NamedClock(NamedTuple):
    """An abbreviation such as CET has both parts, as files use it for the region's clock and for the fixed offset."""

    region: ZoneInfo | None = None
    offset: int | None = None


@functools.cache
def zone_names() -> dict[str, str]:
    return {name.lower(): name for name in sorted(available_timezones()) if "/" in name}


def named_clock(text: str, own_zone: str | None) -> NamedClock:
    """The clock that a header or a cell names. The network's own zone settles names with several meanings, as CST."""
    if names := [name for name in re.findall(r"[a-z]+/[\w/+-]+", text.lower()) if name in zone_names()]:
        return NamedClock(ZoneInfo(zone_names()[names[0]]))
    text = _SPELLED_OUT.sub(lambda name: "".join(word[0] for word in name[0].split()), header_words(text))
    if (fixed := _FIXED.search(text)) and int(fixed[2] or 0) < 24 and int(fixed[3] or 0) < 60:
        seconds = int(fixed[2] or 0) * HOUR + int(fixed[3] or 0) * MINUTE
        return NamedClock(offset=-seconds if fixed[1] == "-" else seconds)
    known = _clocks_by_name(own_zone)
    words = [_GERMAN.get(word, word) for word in re.findall(r"[^\W\d]{3,}|\b[a-z]t(?=\W*$)", text)]
    clocks = [known[word] for word in dict.fromkeys(words) if word in known] or [NamedClock()]
    return clocks[0] if len(clocks) == 1 else NamedClock(clocks[-1].region)


@functools.cache
def _clocks_by_name(own_zone: str | None) -> dict[str, NamedClock]:
    clocks = {}
    for zone in map(ZoneInfo, filter(None, (*_ABBREVIATED, own_zone))):
        for season in pd.to_datetime(["2024-01-01", "2024-07-01"]).tz_localize(zone):
            clocks[season.tzname().lower()] = NamedClock(zone, int(season.utcoffset().total_seconds()))
    is_american = (own_zone or "").startswith(("America/", "US/", "Canada/"))
    for word, city in _AMERICAN.items():
        names = [word, f"{word[0]}pt", f"{word[0]}t"] if is_american else [word, f"{word[0]}pt"]  # PT may be Portugal.
        clocks |= dict.fromkeys(names, NamedClock(ZoneInfo(f"America/{city}")))
    return clocks
