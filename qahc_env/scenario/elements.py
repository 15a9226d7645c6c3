"""The pumps, valves, boosters, sensors, targets and districts of a scenario: those named, or else the defaults."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import listed
from qahc_env.formats.epanet.portable import splittable_check_valves
from qahc_env.network.switching import NO_LIMIT, Switching
from qahc_env.scenario.document import Document
from qahc_env.scenario.settings import ScenarioKeys
from qahc_env.scenario.survey import TRICKLE

OF_BYPASSES = "The file switches these links together with a pump"
OF_RETIRED_PUMPS = "These pumps are closed in the file, with no control, and stay off (pumps.controlled)"

_MOST_BOOSTERS = 4
_STATION_PIPEWORK = 100.0  # m: pumps whose outlets are joined by less are of one station
_MOST_TANK_SENSORS = 8
_CONSUMER_SENSORS = 3
_LEAST_LENGTH = 1.0  # m, for pumps and valves


def still_controlled_notices(network: nw.Network, pumps: np.ndarray) -> list[str]:
    """Notices of the pipes and valves that the file's controls still switch once the pumps are commanded."""
    controls, links = network.controls, network.pumps.link[pumps]
    switched = np.setdiff1d(network.switched_links, [*network.pumps.link, *network.valves])
    triggers = {(row.kind, row.node, row.threshold) for row in controls if row.link in links}
    in_step = {row.link for row in controls if (row.kind, row.node, row.threshold) in triggers}
    for rule in network.rules:
        acted_on = set(network.actions.link[rule.first_action : rule.action_end])
        in_step |= acted_on if acted_on & set(links) else set()
    notices = {
        "These links go on following the file's controls: {}.": [link for link in switched if link not in in_step],
        OF_BYPASSES + ", but here they follow its controls and the pump does not: {}. "
        "If one is the pump's bypass, name it in pumps.bypasses.": [link for link in switched if link in in_step],
    }
    return [notice.format(listed([network.link_ids[link] for link in own])) for notice, own in notices.items() if own]


def least_flows(
    network: nw.Network, pumps: np.ndarray, curve_flows: np.ndarray, peak_flow: np.ndarray, settings: ScenarioKeys
) -> np.ndarray:
    """The flow below which a commanded pump idles, in m3/s by pump of the network: a share of its design flow.

    The design flow is the middle of the pump's curve, or the most that it delivers if that is less.
    """
    flows, links = np.zeros(len(network.pumps)), network.pumps.link[pumps]
    flows[pumps] = np.minimum(curve_flows, np.where(peak_flow[links] > TRICKLE, peak_flow[links], np.inf))
    return settings.pumps.min_flow * np.where(np.isfinite(flows), flows, TRICKLE)


def is_retired(network: nw.Network, pump: int) -> bool:
    """Whether the file has the pump closed, with no control, rule or pattern that could start it."""
    row, switched = network.pumps[pump], network.switched_links
    return network.links.status[row.link] == nw.CLOSED and row.link not in switched and row.speed_pattern == nw.NONE


def commanded_pumps(
    network: nw.Network, document: Document, settings: ScenarioKeys, if_all_retired: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pumps' rows, with their lowest and highest speeds. By default none does what the file never has it do."""
    keys = settings.pumps
    in_service = [name for pump, name in enumerate(network.pump_ids) if not is_retired(network, pump)]
    ids = (in_service or if_all_retired) if keys.controlled is None else keys.controlled
    pumps = document.indices("pumps.controlled", ids, network.pump_ids, "pump")
    speeds = [_speeds_run_at(network, pump) for pump in pumps]
    lowest = document.by_id("pumps.min_speed", keys.min_speed, ids, "controlled pump", np.full(len(ids), np.nan))
    default = np.fmax(list(map(max, speeds)), lowest)
    highest = document.by_id("pumps.max_speed", keys.max_speed, ids, "controlled pump", default)
    is_variable = np.array([len(set(own)) > 1 for own in speeds], bool)
    default = np.where(is_variable, np.minimum(list(map(min, speeds)), highest), highest)
    lowest = np.where(np.isnan(lowest), default, lowest)
    if (lowest > highest).any():
        at = int(np.argmax(lowest > highest))
        raise document.error("pumps.min_speed", f"{lowest[at]:g} is above pump {ids[at]}'s max_speed, {highest[at]:g}")
    return pumps, lowest, highest


def _speeds_run_at(network: nw.Network, pump: int) -> list[float]:
    """The speeds at which the file runs a pump. A speed pattern replaces the pump's own setting."""
    row = network.pumps[pump]
    of_pattern = [] if row.speed_pattern == nw.NONE else network.patterns[row.speed_pattern]
    settings = [network.links.setting[row.link]]
    for commands in (network.controls, network.actions):
        settings += list(commands.setting[commands.link == row.link])
    return [speed for speed in of_pattern if speed > 0] or [speed for speed in settings if speed > 0] or [1.0]


def with_valves(network: nw.Network, document: Document, settings: ScenarioKeys) -> nw.Network:
    names, links = settings.valves.controlled or [], network.links
    others = np.flatnonzero(links.kind != nw.PUMP)
    ids = [network.link_ids[link] for link in others]
    valves = others[document.indices("valves.controlled", names, ids, "valve or pipe")]
    network = dataclasses.replace(network, valves=tuple(valves.tolist()))
    for name, link, (lowest, _) in zip(names, valves, valve_ranges(network, document, settings), strict=True):
        if links.kind[link] in (nw.PIPE, nw.GPV) and not np.isnan(lowest):
            raise document.error("valves.setting", f"{nw.LINK_KIND_NAMES[links.kind[link]]} {name} has no setting")
        if links.check_valve[link] and link not in splittable_check_valves(network):
            cause = f"EPANET cannot shut pipe {name}, which has a check valve and leaks"
            raise document.error("valves.controlled", cause)
    return network


def valve_ranges(network: nw.Network, document: Document, settings: ScenarioKeys) -> np.ndarray:
    """The lowest and highest setting of each of `network.valves`, or NaN for one that is open or shut."""
    ids, none = settings.valves.controlled or [], np.full((len(network.valves), 2), np.nan)
    return document.by_id("valves.setting", settings.valves.setting or {}, ids, "controlled valve", none)


def boosters_of(network: nw.Network, pumps: np.ndarray, document: Document, settings: ScenarioKeys) -> np.ndarray:
    names, junctions = settings.chlorine.boosters, network.node_ids[: network.junction_count]
    if names is None:
        boosters = _one_per_station(network, pumps) if settings.continuing else _station_outlets(network, pumps)
    else:
        if others := set(names) & set(network.node_ids[len(junctions) :]):
            cause = f"{min(others)} is a tank or reservoir: name the junction beside it"
            raise document.error("chlorine.boosters", cause)
        boosters = document.indices("chlorine.boosters", names, junctions, "junction")
    if settings.chlorine.dosing != "setpoint" and not len(boosters):
        raise document.error("chlorine.dosing", f"{settings.chlorine.dosing!r} needs a booster in chlorine.boosters")
    return boosters


def sensors_and_targets(
    network: nw.Network, boosters: np.ndarray, document: Document, settings: ScenarioKeys
) -> tuple[np.ndarray, np.ndarray]:
    if settings.chlorine.sensors is None:
        demand = np.bincount(network.demands.node, network.demands["base"], len(network.nodes))
        demand[boosters] = 0
        largest = np.argsort(-demand, kind="stable")[:_CONSUMER_SENSORS]
        sensors = np.concatenate([largest[demand[largest] > 0], network.tanks.node[:_MOST_TANK_SENSORS]])
    else:
        sensors = document.indices("chlorine.sensors", settings.chlorine.sensors, network.node_ids, "node")
    if settings.chlorine.dosing == "mpc" and not len(sensors):
        raise document.error("chlorine.dosing", "'mpc' needs a sensor in chlorine.sensors")
    if settings.gramian.targets is None:
        return sensors, sensors[~np.isin(sensors, boosters)]  # a booster's node answers with 1, and drowns the rest
    return sensors, document.indices("gramian.targets", settings.gramian.targets, network.node_ids, "node")


def species_sensors(
    network: nw.Network, table: str, of_chlorine: np.ndarray, document: Document, settings: ScenarioKeys
) -> np.ndarray:
    """The sensors' nodes for the table [age] or [byproducts]. By default they are those of the chlorine sensors."""
    names = getattr(settings, table).sensors
    return of_chlorine if names is None else document.indices(f"{table}.sensors", names, network.node_ids, "node")


def pressure_sensors(
    network: nw.Network, lowest_pressure: np.ndarray, document: Document, settings: ScenarioKeys
) -> np.ndarray:
    """By default the critical points: the consumers with the lowest pressure under the file's own controls."""
    if settings.pressure.sensors is not None:
        return document.indices("pressure.sensors", settings.pressure.sensors, network.node_ids, "node")
    consumers = network.consumers
    return consumers[np.argsort(lowest_pressure[consumers].round(2), kind="stable")[:_CONSUMER_SENSORS]]


def flow_sensors(network: nw.Network, pumps: np.ndarray, document: Document, settings: ScenarioKeys) -> np.ndarray:
    if settings.flow.sensors is not None:
        return document.indices("flow.sensors", settings.flow.sensors, network.link_ids, "link")
    return network.pumps.link[pumps]


def _station_outlets(network: nw.Network, pumps: np.ndarray) -> np.ndarray:
    """Where a utility would dose: after its pumps and its reservoirs, unless the file doses there already."""
    links, is_reservoir = network.links, network.nodes.kind == nw.RESERVOIR
    outlets = links.end[network.pumps.link[pumps]]
    if not (outlets < network.junction_count).any():
        outlets = np.concatenate([links.end[is_reservoir[links.start]], links.start[is_reservoir[links.end]]])
    free = outlets[(outlets < network.junction_count) & ~np.isin(outlets, network.sources.node)]
    return np.array(list(dict.fromkeys(free))[:_MOST_BOOSTERS], int)


def _one_per_station(network: nw.Network, pumps: np.ndarray) -> np.ndarray:
    """One booster per station, where its pumps' outlets meet, so that the water is dosed whichever pump runs."""
    links, junctions = network.links, network.junction_count
    outlets = [node for node in dict.fromkeys(links.end[network.pumps.link[pumps]].tolist()) if node < junctions]
    if not outlets:
        return _station_outlets(network, pumps)
    stations: list[dict[int, float]] = []  # the junctions near all its outlets, and how far they are from those
    for near in (_pipework_from(network, outlet) for outlet in outlets):
        joined = next((station for station in stations if station.keys() & near.keys()), None)
        if joined is None:
            stations.append(near)
        else:
            stations[stations.index(joined)] = {node: joined[node] + near[node] for node in joined if node in near}
    meetings = [min(station, key=station.__getitem__) for station in stations]
    return np.array([node for node in meetings if node not in network.sources.node], int)


def _pipework_from(network: nw.Network, outlet: int) -> dict[int, float]:
    """The junctions that water reaches from an outlet within a station's own pipes, by their distance."""
    links = network.links
    distances, waiting = {outlet: 0.0}, [outlet]
    while waiting:
        node = waiting.pop()
        leads_away = (links.start == node) | ((links.end == node) & ~links.check_valve)
        for link in links[leads_away & (links.kind != nw.PUMP)]:
            other, distance = int(link.start + link.end - node), distances[node] + link.length
            if other < network.junction_count and distance < distances.get(other, _STATION_PIPEWORK):
                distances[other] = distance
                waiting.append(other)
    return distances


def switching_of(network: nw.Network, pumps: np.ndarray, document: Document, settings: ScenarioKeys) -> Switching:
    """The scenario's switching limits, for pumps that begin with their status in the file."""
    ids, links = [network.pump_ids[pump] for pump in pumps], network.links[network.pumps.link[pumps]]

    def by_pump(key: str, default: int) -> np.ndarray:
        given = getattr(settings.pumps, key) or {}
        return document.by_id(f"pumps.{key}", given, ids, "controlled pump", np.full(len(ids), default))

    is_on, never = (links.status != nw.CLOSED) & (links.setting > 0), np.zeros((0, len(ids)), bool)
    max_starts = by_pump("max_starts", NO_LIMIT).astype(int)
    return Switching(max_starts, by_pump("min_run", 0), by_pump("min_rest", 0), is_on[None], never, step=settings.step)


def districts_of(network: nw.Network, document: Document, settings: ScenarioKeys) -> np.ndarray:
    """Each node's district, numbered from 0. It is empty if the scenario has no districts."""
    given = settings.demand.districts
    if given is None:
        if settings.demand.district_sd or settings.physics.district_demand != [1, 1]:
            key = "demand.district_sd" if settings.demand.district_sd else "physics.district_demand"
            raise document.error(key, "there are no districts: give their number or their nodes in demand.districts")
        return np.zeros(0, int)
    districts = _cut(network, given) if isinstance(given, int) else _named(network, document, given)
    numbers = np.zeros(len(network.nodes), int)  # without gaps, where a district has no consumer
    numbers[network.consumers] = np.unique(districts[network.consumers], return_inverse=True)[1]
    return numbers


def _named(network: nw.Network, document: Document, lists: dict[str, list[str]]) -> np.ndarray:
    """The consumers that no list has are one more district."""
    districts, consumers = np.full(len(network.nodes), len(lists)), network.consumers
    ids = [network.node_ids[node] for node in consumers]
    for district, names in enumerate(lists.values()):
        nodes = consumers[document.indices("demand.districts", names, ids, "consumer")]
        if len(taken := nodes[districts[nodes] < len(lists)]):
            raise document.error("demand.districts", f"{network.node_ids[taken[0]]} is in two districts")
        districts[nodes] = district
    return districts


def _cut(network: nw.Network, count: int) -> np.ndarray:
    """The first centre is the largest consumer, and each next is the farthest from those. A node joins the nearest."""
    from scipy.sparse import coo_array, csgraph  # SciPy would slow every start

    links, consumers = network.links, network.consumers
    nodes = len(network.nodes)
    if not len(consumers):
        return np.zeros(nodes, int)
    graph = coo_array((np.maximum(links.length, _LEAST_LENGTH), (links.start, links.end)), (nodes, nodes)).tocsr()
    centre, distances = np.bincount(network.demands.node, network.demands["base"]).argmax(), []
    for _ in range(min(count, len(consumers))):
        distances.append(csgraph.dijkstra(graph, directed=False, indices=centre).round(3))
        centre = consumers[np.min(distances, axis=0)[consumers].argmax()]
    return np.argmin(distances, axis=0)
