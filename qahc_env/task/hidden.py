"""What an episode draws and no observation states: physics, districts' demand, sensors' errors and faults."""

from typing import Annotated, Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.draws import substream, uniform
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Floats, Ints, Matrix, Packed, record, table
from qahc_env.physics.hydraulics.params_and_state import HydraulicState
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.streams import next_normal, sensor_stream, within

WEEK = 168  # hours. Each has one fault of each kind
OUTAGE, EXTRA_DRAW, STUCK_SENSOR = _KINDS = range(3)
_KIND_COUNT = len(_KINDS)

FAULT = record(start=int, end=int, element=int, flow=float)  # the element is a link, a node or a row of `sensors`
SENSOR = record(stream=int, is_level=bool, element=int)

_DECAY, _ROUGHNESS, _EFFICIENCY, _DISTRICT_LEVELS, _DISTRICT_NOISE, _SENSORS, _FAULTS = np.arange(7)
_HOURS, _START, _ELEMENT, _FLOW = np.arange(4)


class HiddenRanges(Packed):
    """Each range is (lowest, highest)."""

    decay: Floats
    roughness: Floats
    efficiency: Floats
    district_level: Floats
    district_sd: float
    district_correlation: float  # from one hour to the next
    has_exact_sensors: bool
    fault_hours: Matrix  # by kind. A fault of no hours does not occur
    extra_draw: Floats  # m3/s
    pumps: Ints  # the links that may fail
    consumers: Ints
    sensors: Annotated[Any, SENSOR, 1]  # that may stick
    hours: int


class Hidden(Packed):
    decay_factor: float
    roughness_factor: float
    efficiency_factor: float
    district_factors: Matrix  # by hour and district. Without districts it has no columns
    sensor_key: int
    has_exact_sensors: bool
    faults: Annotated[Any, FAULT, 1]  # by week, and in each by kind


def hidden_ranges(scenario: Scenario, split: str) -> HiddenRanges:
    settings, is_nominal = scenario.settings, split == "nominal"
    physics, faults = settings.physics, settings.faults

    def drawn(bounds: list[float]) -> np.ndarray:
        return np.full(2, np.mean(bounds)) if is_nominal else np.array(bounds)

    sensors = _sensors(scenario)
    elements = scenario.pump_links, scenario.network.consumers, sensors
    hours = np.array([faults.outage_hours, faults.draw_hours, faults.stuck_hours])
    return HiddenRanges(
        decay=drawn(physics.decay) * (settings.shift.decay if split == "shift" else 1.0),
        roughness=drawn(physics.roughness),
        efficiency=drawn(physics.efficiency),
        district_level=drawn(physics.district_demand),
        district_sd=0.0 if is_nominal else settings.demand.district_sd,
        district_correlation=settings.demand.hourly_correlation,
        has_exact_sensors=is_nominal,
        fault_hours=np.where(np.c_[[len(each) > 0 and split in faults.splits for each in elements]], hours, 0),
        extra_draw=np.multiply(faults.draw, scenario.nominal_demand[:24].mean() / nw.HOUR),
        pumps=scenario.pump_links,
        consumers=scenario.network.consumers,
        sensors=sensors,
        hours=scenario.hours,
    )


def _sensors(scenario: Scenario) -> Any:
    rows = [(sensor_stream(f"level:{name}"), True, tank) for tank, name in enumerate(scenario.network.tank_ids)]
    names = zip(scenario.node_ids(scenario.sensors), scenario.sensors, strict=True)
    return np.array(rows + [(sensor_stream(f"chlorine:{name}"), False, node) for name, node in names], SENSOR)


def empty_hidden(scenario: Scenario) -> Hidden:
    faults = table(FAULT, _KIND_COUNT * (scenario.hours // WEEK + 1))
    return Hidden(district_factors=np.ones((scenario.hours + 1, scenario.district_count)), faults=faults)


@kernel
def draw_hidden(ranges: HiddenRanges, key: Any, hidden: Hidden) -> None:
    hidden.decay_factor = within(ranges.decay, key, _DECAY)
    hidden.roughness_factor = within(ranges.roughness, key, _ROUGHNESS)
    hidden.efficiency_factor = within(ranges.efficiency, key, _EFFICIENCY)
    hidden.sensor_key = substream(key, _SENSORS) >> np.uint64(1)
    hidden.has_exact_sensors = ranges.has_exact_sensors
    hours, districts = hidden.district_factors.shape
    for district in range(districts):
        level, noise = within(ranges.district_level, substream(key, _DISTRICT_LEVELS), district), 0.0
        noise_key = substream(substream(key, _DISTRICT_NOISE), district)
        for hour in range(hours):
            noise = next_normal(noise, ranges.district_correlation if hour else 0.0, noise_key, hour)
            hidden.district_factors[hour, district] = level * max(1 + ranges.district_sd * noise, 0.0)
    for at in range(len(hidden.faults)):
        _draw_fault(ranges, substream(substream(key, _FAULTS), at), at, hidden.faults[at])


@kernel
def _draw_fault(ranges: HiddenRanges, key: Any, at: int, fault: Any) -> None:
    """Draw the fault of row `at`. It lies within its week, and begins before the episode ends."""
    kind, first = at % _KIND_COUNT, at // _KIND_COUNT * WEEK
    fewest, most = ranges.fault_hours[kind, 0], ranges.fault_hours[kind, 1]
    hours, span = int(fewest + (most + 1 - fewest) * uniform(key, _HOURS)), min(ranges.hours - first, WEEK)
    fault.start = first + int(max(span + 1 - hours, 1) * uniform(key, _START))
    fault.end = fault.start + min(hours, span)
    if fault.end == fault.start:
        return
    choice = uniform(key, _ELEMENT)
    if kind == OUTAGE:
        fault.element = ranges.pumps[int(choice * len(ranges.pumps))]
    elif kind == EXTRA_DRAW:
        fault.element = ranges.consumers[int(choice * len(ranges.consumers))]
        fault.flow = within(ranges.extra_draw, key, _FLOW)
    else:
        fault.element = int(choice * len(ranges.sensors))


@kernel
def fault_in(hidden: Hidden, kind: int, hour: int) -> int:
    """The row of the fault of this kind that is under way, or NONE."""
    at = hour // WEEK * _KIND_COUNT + kind
    return at if hidden.faults[at].start <= hour < hidden.faults[at].end else nw.NONE


def faults_of(hidden: Hidden, kind: int, hours: int) -> list[Any]:
    """The faults of this kind that begin within the first `hours` hours."""
    return [fault for fault in hidden.faults[kind::_KIND_COUNT] if fault.start < min(fault.end, hours)]


def set_outage(hidden: Hidden, link: int, hours: range) -> None:
    """Put this link out of service for these hours, in place of the outages that were drawn."""
    outages = hidden.faults[OUTAGE::_KIND_COUNT]
    outages[:] = (hours.start, hours.stop, link, 0.0)


@kernel
def apply_hidden(hidden: Hidden, districts: np.ndarray, hour: int, hydraulics: HydraulicState) -> None:
    for node, district in enumerate(districts):
        hydraulics.local_demand_factors[node] = hidden.district_factors[hour, district]
    outage, draw = fault_in(hidden, OUTAGE, hour), fault_in(hidden, EXTRA_DRAW, hour)
    hydraulics.failed_link = nw.NONE if outage == nw.NONE else hidden.faults[outage].element
    hydraulics.extra_draw = 0.0 if draw == nw.NONE else hidden.faults[draw].flow
    hydraulics.extra_draw_node = 0 if draw == nw.NONE else hidden.faults[draw].element


@kernel
def sensor_error(hidden: Hidden, stream: int, noise: float, bias: float, step: int) -> float:
    """Normal noise that is new each step, and an offset of up to `bias` either way that lasts the episode."""
    if hidden.has_exact_sensors:
        return 0.0
    key = substream(np.uint64(hidden.sensor_key), stream)
    return bias * (2 * uniform(key, 0) - 1) + noise * next_normal(0.0, 0.0, key, step + 1)
