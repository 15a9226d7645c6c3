"""The keys of a scenario file, with their defaults and bounds. docs/scenarios.md explains each."""

from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, create_model

from qahc_env import limits
from qahc_env.contract.observations import groups
from qahc_env.contract.score import TERMS
from qahc_env.epanet.screen import APPROXIMATIONS
from qahc_env.errors import suggest
from qahc_env.network import HOUR, USUAL_BAND, USUAL_TANK_HOLD
from qahc_env.scenario.clock_spans import parse_span, tariff_by_minute
from qahc_env.series.settings import SeriesSettings

FORMAT = 1
GROUPS = groups()
DEFAULT_GROUPS = ("level", "chlorine", "gramian", "clock", "price", "demand", "speed")  # any other is opt-in
SPLITS = ("train", "test", "shift", "nominal", "faults")  # an episode is drawn from the position of its own
DOSINGS = ("setpoint", "mpc", "agent")
_NOISY_SPLITS = tuple(split for split in SPLITS if split != "nominal")
UPWIND, PLUG_FLOW = TRANSPORTS = ("upwind", "plug_flow")
AS_AT_START = "start"
EVERY = " every"  # the key of a value given for all ids; no id has a space


def _names(value: Any) -> Any:
    """People type one name without brackets, and numeric ids without quotes."""
    items = value if isinstance(value, list | tuple) else [value]
    names = [str(item) if type(item) is int else item for item in items]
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


def _one_of(choices: Iterable[str]) -> Callable[[str], str]:
    def check(word: str) -> str:
        if word not in choices:
            raise ValueError(f"{word!r} is not known. {suggest(word, choices)}")
        return word

    return check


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
Signed = Annotated[float, Field(ge=-limits.AMOUNT, le=limits.AMOUNT)]
Spans = Annotated[list[Annotated[str, AfterValidator(_span)]], BeforeValidator(_names)]
Factors = Annotated[list[Annotated[float, Field(ge=0.1, le=10)]], BeforeValidator(_as_range), AfterValidator(_ordered)]
Hours = Annotated[list[Annotated[Whole, Field(le=168)]], BeforeValidator(_as_range), AfterValidator(_ordered)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, str_min_length=1)


class Pumps(Table):
    controlled: Ids | None = None
    min_speed: SpeedById = {}
    max_speed: SpeedById = {}
    max_starts: WholeById | None = None
    min_run: WholeById | None = None
    min_rest: WholeById | None = None
    out_of_service: dict[str, Spans] | None = None
    min_flow: Share = 0.25
    bypasses: Ids | None = None


class Tanks(Table):
    safe_level: AmountById = {}
    initial_level: RangeById = {}
    final_level: (
        Annotated[dict[str, Annotated[Any, AfterValidator(_start_or_level)]], BeforeValidator(_by_id)] | None
    ) = None
    may_fill: bool | None = None
    initial_chlorine: RangeById = {}
    hold: Annotated[Count, Field(le=24 * HOUR)] = USUAL_TANK_HOLD
    water_price: Amount | None = None


class Pressure(Table):
    default_required: RequiredPressure = 14.0
    minimum: Annotated[dict[str, Signed], BeforeValidator(_by_id)] | None = None
    sensors: Ids | None = None


class Flow(Table):
    sensors: Ids | None = None


class Chlorine(Table):
    dosing: Annotated[str, AfterValidator(_one_of(DOSINGS))] = "setpoint"
    transport: Annotated[str, AfterValidator(_one_of(TRANSPORTS))] | None = None
    boosters: Ids | None = None
    sensors: Ids | None = None
    setpoint: Concentration = 1.0
    max_dose: Annotated[Concentration, Field(gt=0)] = 2.0
    price: Amount = 2.0
    source: Concentration | None = None
    initial: RangeById = {}
    initial_spread: Share = 0.0
    warm_up: Whole = 0
    bulk_decay: Annotated[Amount, Field(le=1000)] | None = None
    wall_decay: Annotated[Amount, Field(le=1000)] | None = None
    step: Seconds = 10
    cells: Annotated[Count, Field(ge=4)] | None = None
    band: Annotated[list[Concentration], AfterValidator(_band)] = list(USUAL_BAND)


class Age(Table):
    enabled: bool | None = None
    initial: AmountById = {}
    limit: Positive | None = None
    sensors: Ids | None = None


class Byproducts(Table):
    """The rate, in L/(mg day) at 25 C, and the yields are those of EPyT-C."""

    source_organic_matter: ConcentrationById = {}
    source_thm: AmountById = {}
    initial_organic_matter: ConcentrationById = {}
    initial_thm: AmountById = {}
    rate: Annotated[Amount, Field(le=1000)] = 4.0
    organic_yield: Annotated[Amount, Field(le=limits.FACTOR)] = 0.61
    thm_yield: Annotated[Amount, Field(le=1000)] = 32.8
    limit: Positive = 80.0
    sensors: Ids | None = None


class Mpc(Table):
    horizon: Annotated[Count, Field(ge=300, le=24 * HOUR)] = 6 * HOUR
    tracking_weight: Positive = 3.0
    change_weight: Positive = 5.0
    chlorine_weight: Amount = 0.001


class Gramian(Table):
    targets: Ids | None = None
    step: Seconds = 300
    horizon: Count = 6 * HOUR
    cells: Annotated[Count, Field(ge=4)] = 16


NOISE_KEYS = {"daily_sd", "daily_correlation", "hourly_sd", "hourly_correlation"}  # of [prices] and [demand]


class Prices(SeriesSettings):
    mean: Positive | None = None
    bands: Annotated[dict[str, Signed], AfterValidator(_tariff)] | None = None
    billing_days: Positive | None = None
    daily_sd: Share = 0.46
    daily_correlation: Share = 0.63
    hourly_sd: Share = 0.3
    hourly_correlation: Share = 0.82


class Demand(SeriesSettings):
    scale: Annotated[Positive, Field(le=limits.FACTOR)] = 1.0
    daily_sd: Share = 0.079
    daily_correlation: Share = 0.91
    hourly_sd: Share = 0.063
    hourly_correlation: Share = 0.48
    districts: Annotated[Any, AfterValidator(_count_or_lists)] = None
    district_sd: Share = 0.0


class Physics(Table):
    """Factors that are drawn for each episode."""

    decay: Factors = [1.0, 1.0]
    roughness: Factors = [1.0, 1.0]
    efficiency: Factors = [1.0, 1.0]
    district_demand: Factors = [1.0, 1.0]


class SensorErrors(Table):
    """By group of observations, in its unit."""

    level: Amount = 0.0
    chlorine: Amount = 0.0
    pressure: Amount = 0.0
    flow: Amount = 0.0
    thm: Amount = 0.0


class Faults(Table):
    splits: Annotated[list[Annotated[str, AfterValidator(_one_of(_NOISY_SPLITS))]], BeforeValidator(_names)] = [
        "faults"
    ]
    outage_hours: Hours = [2, 8]
    draw_hours: Hours = [2, 6]
    draw: Annotated[
        list[Annotated[Amount, Field(le=limits.FACTOR)]], BeforeValidator(_as_range), AfterValidator(_ordered)
    ] = [0.1, 0.4]
    stuck_hours: Hours = [6, 24]


class Shift(Table):
    demand: Annotated[Positive, Field(le=limits.FACTOR)] = 1.15
    decay: Annotated[Positive, Field(le=limits.FACTOR)] = 1.5
    spike_chance: Share = 0.08
    spike_size: Annotated[Amount, Field(le=limits.FACTOR)] = 3.0


class Plan(Table):
    repeats: bool | None = None
    running: Ids | None = None


_WEIGHTS: dict[str, Any] = {name: (Amount, term.weight) for _, name, term in TERMS if term.weight is not None}
Score = create_model("Score", __base__=Table, **_WEIGHTS)


class ScenarioKeys(Table):
    """What a scenario's file and arguments say. `Scenario` is what that comes to on the network."""

    format: Literal[1] = 1
    network: str | None = None
    network_digest: str | None = None
    accept: Annotated[list[Annotated[str, AfterValidator(_one_of(APPROXIMATIONS))]], BeforeValidator(_names)] = []
    continuing: bool = False
    hours: Annotated[Count, Field(le=limits.HOURS)] = 24
    hydraulic_step: Seconds | None = None
    required_pressure: RequiredPressure | None = None
    observe: Annotated[
        list[Annotated[str, AfterValidator(_one_of(GROUPS))]],
        BeforeValidator(_names),
        Field(min_length=1),
        AfterValidator(lambda groups: sorted(groups, key=GROUPS.index)),
    ] = list(DEFAULT_GROUPS)
    pumps: Pumps = Pumps()
    tanks: Tanks = Tanks()
    pressure: Pressure = Pressure()
    flow: Flow = Flow()
    chlorine: Chlorine = Chlorine()
    age: Age = Age()
    byproducts: Byproducts = Byproducts()
    mpc: Mpc = Mpc()
    gramian: Gramian = Gramian()
    prices: Prices = Prices()
    demand: Demand = Demand()
    physics: Physics = Physics()
    sensor_noise: SensorErrors = SensorErrors()
    sensor_bias: SensorErrors = SensorErrors()
    faults: Faults = Faults()
    shift: Shift = Shift()
    plan: Plan = Plan()
    score: Score = Score()  # type: ignore[valid-type]
