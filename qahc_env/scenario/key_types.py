"""The kinds of value that a scenario's keys take, with their bounds and the forms in which people type them."""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from qahc_env import limits
from qahc_env.errors import suggest
from qahc_env.network import HOUR
from qahc_env.network.clock_spans import parse_span, tariff_by_minute

AS_AT_START = "start"
EVERY = " every"  # the key of a value given for all ids; no id has a space
_Type = TypeVar("_Type")


class Use(Enum):
    """What a key's declaration says of where it applies. One without a mark is for tasks and plans alike."""

    EPISODES = "a plan leaves it out"
    PLANS = "a task leaves it out"
    PLANNERS = "plans and the planning baselines keep it, and a score counts it only if it has a term for that"
    WORKED_OUT = "a fingerprint has what it comes to, so stating a default or moving a file changes nothing"


OfEpisodes = Annotated[_Type, Use.EPISODES]
OfPlans = Annotated[_Type, Use.PLANS]
OfPlanners = Annotated[_Type, Use.PLANNERS]
WorkedOut = Annotated[_Type, Use.WORKED_OUT]


def _name(value: Any) -> Any:
    """People type numeric ids without quotes."""
    return str(value) if type(value) is int else value


def _names(value: Any) -> Any:
    """People type one name without brackets."""
    items = value if isinstance(value, list | tuple) else [value]
    names = [_name(item) for item in items]
    if repeated := [name for at, name in enumerate(names) if name in names[:at]]:
        raise ValueError(f"{repeated[0]!r} is listed twice")
    return names


def _by_id(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else {EVERY: value}


def _as_range(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value, value]


def _ordered(bounds: list[float]) -> list[float]:
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise ValueError(f"{bounds} is neither a number nor a range [lowest, highest]")
    return bounds


def _band(bounds: list[float]) -> list[float]:
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise ValueError(f"{bounds} is not a band [lowest, highest] of mg/L")
    return bounds


def _start_or_level(level: Any) -> Any:
    if level != AS_AT_START and not (type(level) in (int, float) and 0 <= level <= limits.AMOUNT):
        raise ValueError(f'{level!r} is neither "{AS_AT_START}" nor a level in m')
    return level


def _count_or_lists(districts: Any) -> Any:
    if type(districts) is int and 1 <= districts <= limits.DISTRICTS:
        return districts
    if isinstance(districts, dict) and 1 <= len(districts) <= limits.DISTRICTS:
        lists = {name: _names(ids) for name, ids in districts.items()}
        if all(isinstance(name, str) for ids in lists.values() for name in ids):
            return lists
    raise ValueError(f"{districts!r:.60} is neither a count from 1 to {limits.DISTRICTS} nor a table of lists of nodes")


def _span(text: str) -> str:
    parse_span(text)
    return text


def _tariff(bands: dict[str, float]) -> dict[str, float]:
    tariff_by_minute(bands)
    return bands


def one_of(choices: Iterable[str]) -> AfterValidator:
    def check(word: str) -> str:
        if word not in choices:
            raise ValueError(f"{word!r} is not known. {suggest(word, choices)}")
        return word

    return AfterValidator(check)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float | np.integer) and float(value).is_integer() else value


def _divides_an_hour(seconds: int) -> int:
    if HOUR % seconds:
        raise ValueError(f"{seconds} s does not divide an hour")
    return seconds


Amount = Annotated[float, Field(ge=0, le=limits.AMOUNT)]
Positive = Annotated[float, Field(ge=1 / limits.AMOUNT, le=limits.AMOUNT)]
Share = Annotated[float, Field(ge=0, le=1)]
Concentration = Annotated[float, Field(ge=0, le=limits.CONCENTRATION)]
RequiredPressure = Annotated[float, Field(ge=0.1, le=1000)]
Speed = Annotated[float, Field(ge=0.05, le=3)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Seconds = Annotated[Count, Field(le=HOUR), AfterValidator(_divides_an_hour)]
Ids = Annotated[list[str], BeforeValidator(_names)]
Range = Annotated[list[Amount], BeforeValidator(_as_range), AfterValidator(_ordered)]
AmountById = Annotated[dict[str, Amount], BeforeValidator(_by_id)]
RangeById = Annotated[dict[str, Range], BeforeValidator(_by_id)]
ConcentrationById = Annotated[dict[str, Concentration], BeforeValidator(_by_id)]
SpeedById = Annotated[dict[str, Speed], BeforeValidator(_by_id)]

Whole = Annotated[int, BeforeValidator(_whole), Field(ge=0, le=limits.HOURS)]
WholeById = Annotated[dict[str, Whole], BeforeValidator(_by_id)]
DurationById = Annotated[dict[str, Annotated[float, Field(ge=0, le=limits.HOURS)]], BeforeValidator(_by_id)]
Signed = Annotated[float, Field(ge=-limits.AMOUNT, le=limits.AMOUNT)]
Spans = Annotated[list[Annotated[str, AfterValidator(_span)]], BeforeValidator(_names)]
Factors = Annotated[list[Annotated[float, Field(ge=0.1, le=10)]], BeforeValidator(_as_range), AfterValidator(_ordered)]
Hours = Annotated[list[Annotated[Whole, Field(le=168)]], BeforeValidator(_as_range), AfterValidator(_ordered)]
Band = Annotated[list[Concentration], AfterValidator(_band)]
Bands = Annotated[dict[str, Signed], AfterValidator(_tariff)]
Districts = Annotated[Any, AfterValidator(_count_or_lists)]
Factor = Annotated[Positive, Field(le=limits.FACTOR)]
FinalLevelById = Annotated[dict[str, Annotated[Any, AfterValidator(_start_or_level)]], BeforeValidator(_by_id)]
Multiple = Annotated[Amount, Field(le=limits.FACTOR)]
MultipleRange = Annotated[list[Multiple], BeforeValidator(_as_range), AfterValidator(_ordered)]
Rate = Annotated[Amount, Field(le=1000)]
SignedById = Annotated[dict[str, Signed], BeforeValidator(_by_id)]
IdById = dict[str, Annotated[str, BeforeValidator(_name)]]
AS_LIST = BeforeValidator(_names)
