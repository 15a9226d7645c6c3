"""The chemistry that a scenario's keys ask for, whether the transport can carry it, and its linear stand-in."""

import numpy as np

from qahc_env import network as nw
from qahc_env.network.chemistry import FIRST_ORDER_LAWS, MIXED, MIXING_NAMES, Byproducts
from qahc_env.scenario.document import Document
from qahc_env.scenario.key_types import EVERY
from qahc_env.scenario.prepare import with_notice
from qahc_env.scenario.settings import PLUG_FLOW, UPWIND, ScenarioKeys

_MOST_GROWTH = 70  # as a power of e, which leaves room for sums in single precision
_SWITCHES = {"age": "age.enabled = true", "thm": "byproducts.source_organic_matter"}
_LEAST_CHLORINE = 0.1  # mg/L. At 0, a reaction of an order below 1 has no first-order rate


def with_age(network: nw.Network, document: Document, settings: ScenarioKeys) -> nw.Network:
    keys, of_file = settings.age, network.chemistry.age
    is_enabled = (of_file is not None) if keys.enabled is None else keys.enabled
    if not is_enabled:
        return network.with_chemistry(age=None)
    default = np.zeros(len(network.nodes)) if of_file is None else of_file
    by_id = dict(keys.initial)
    default = np.where(network.nodes.kind == nw.RESERVOIR, default, by_id.pop(EVERY, default))
    return network.with_chemistry(age=document.by_id("age.initial", by_id, network.node_ids, "node", default))


def with_byproducts(network: nw.Network, document: Document, settings: ScenarioKeys) -> nw.Network:
    keys = settings.byproducts
    if not keys.source_organic_matter:
        return network
    is_reservoir = network.nodes.kind == nw.RESERVOIR
    sources = np.union1d(np.flatnonzero(is_reservoir), network.inflow_junctions)
    others = np.flatnonzero(~is_reservoir)

    def by_node(key: str, nodes: np.ndarray, kind: str, default: float) -> np.ndarray:
        ids, values = [network.node_ids[node] for node in nodes], np.zeros(len(network.nodes))
        values[nodes] = document.by_id(f"byproducts.{key}", getattr(keys, key), ids, kind, np.full(len(ids), default))
        return values

    organic_matter = by_node("source_organic_matter", sources, "reservoir or inflow", np.nan)
    if len(missing := np.flatnonzero(np.isnan(organic_matter))):
        cause = f"it gives none for {network.node_ids[missing[0]]}, and every reservoir and inflow needs a value"
        raise document.error("byproducts.source_organic_matter", cause)
    thm = by_node("source_thm", sources, "reservoir or inflow", 0.0)
    usual = organic_matter[sources].mean() if len(sources) else keys.source_organic_matter[EVERY]
    initial_organic_matter = by_node("initial_organic_matter", others, "junction or tank", usual)
    byproducts = Byproducts(
        rate=keys.rate / nw.DAY,
        organic_yield=keys.organic_yield,
        thm_yield=keys.thm_yield,
        organic_matter=np.where(is_reservoir, organic_matter, initial_organic_matter),
        thm=np.where(is_reservoir, thm, by_node("initial_thm", others, "junction or tank", 0.0)),
        inflow_organic_matter=organic_matter * ~is_reservoir,
        inflow_thm=thm * ~is_reservoir,
        thm_limit=keys.limit,
    )
    network = network.with_chemistry(byproducts=byproducts)
    return _without_bulk_decay(network) if settings.chlorine.bulk_decay is None else network


def _without_bulk_decay(network: nw.Network) -> nw.Network:
    if network.links.bulk_decay.any() or network.tanks.decay.any():
        notice = "The reaction with organic matter replaces the bulk decay in pipes and tanks."
        network = with_notice(network, f"{notice} State chlorine.bulk_decay to add one to it.")
    network = network.changed("links", bulk_decay=0.0).changed("tanks", decay=0.0)
    return network.with_chemistry(bulk_order=1.0, tank_order=1.0, limiting_potential=0.0)


def check_transport(network: nw.Network, document: Document, settings: ScenarioKeys) -> None:
    """Refuse the upwind scheme on anything but first-order decay in completely mixed tanks."""
    if settings.chlorine.transport != UPWIND:
        return
    chemistry = network.chemistry
    orders = {"bulk": chemistry.bulk_order, "wall": chemistry.wall_order, "tank": chemistry.tank_order}
    causes = [f"a {name} reaction of order {order:g}" for name, order in orders.items() if order != 1]
    if chemistry.limiting_potential:
        causes.append("a limiting potential")
    for name, mixing in zip(network.tank_ids, network.chemistry.mixing, strict=False):
        if mixing.model != MIXED:
            causes.append(f"the {MIXING_NAMES[mixing.model]} mixing model of tank {name}")
    if network.chemistry.byproducts is not None:
        causes.append("by-products")
    if causes:
        raise document.error("chlorine.transport", f'"{UPWIND}" cannot model {", ".join(causes)}. Use "{PLUG_FLOW}"')


def check_ceiling(
    network: nw.Network, document: Document, settings: ScenarioKeys, at_start: np.ndarray, boosters: int
) -> None:
    """Refuse keys that could take chlorine to the pole of a Michaelis-Menten decay.

    `at_start` is each node's highest initial chlorine, in mg/L. The reader has checked the file's own water.
    """
    keys, ceiling = settings.chlorine, network.chlorine_ceiling
    highest = {
        "chlorine.source": keys.source or 0.0,
        "chlorine.initial": at_start[: network.junction_count].max(initial=0),
        "tanks.initial_chlorine": at_start[network.junction_count :].max(initial=0),
    }
    if boosters and keys.dosing == "setpoint":
        highest["chlorine.setpoint"] = keys.setpoint
    elif boosters:
        highest["chlorine.max_dose"] = at_start.max() + keys.max_dose * boosters
    for key, chlorine in highest.items():
        if chlorine >= ceiling:
            cause = f"the file's Michaelis-Menten decay holds only below its limiting potential of {ceiling:g} mg/L"
            raise document.error(key, f"water could reach {chlorine:g} mg/L, and {cause}")


def check_growth(
    network: nw.Network, document: Document, settings: ScenarioKeys, at_start: np.ndarray, boosters: int
) -> None:
    """Refuse chlorine that could grow until it overflows plug flow's single precision.

    The reader checks this too, but an episode may last longer and react faster than the file says.
    """
    chemistry, links = network.chemistry, network.links
    seconds = settings.hours * nw.HOUR * max(settings.shift.decay, 1) * settings.physics.decay[1]
    pipes = links.kind == nw.PIPE
    highest = max(at_start.max(), settings.chlorine.setpoint) + settings.chlorine.max_dose * boosters
    laws: list[tuple[float, np.ndarray]] = []
    if not chemistry.limiting_potential:
        laws += [(chemistry.bulk_order, links.bulk_decay), (chemistry.tank_order, network.tanks.decay)]
    laws.append((chemistry.wall_order, 4 * links.wall_decay[pipes] / links.diameter[pipes]))
    for order, decay in laws:
        exponent = -decay.min(initial=0) * seconds
        overflows = exponent > _MOST_GROWTH if order == 1 else (order - 1) * exponent * highest ** (order - 1) >= 1
        if overflows:
            cause = f"the file's chlorine grows, and could pass any bound within {settings.hours} h"
            raise document.error("hours", f"{cause}. A rate of decay is negative")


def unused_species_keys(network: nw.Network, document: Document, settings: ScenarioKeys) -> list[str]:
    """Notices for keys on age or THM where that species is not computed. Observing it then is an error."""
    notices, stated = [], settings.model_dump(exclude_unset=True)
    for group, table, species in (
        ("age", "age", network.chemistry.age),
        ("thm", "byproducts", network.chemistry.byproducts),
    ):
        if species is not None:
            continue
        if group in settings.observe:
            raise document.error("observe", f'"{group}" is not computed without {_SWITCHES[group]}')
        unused = [f"{table}.{key}" for key in stated.get(table, ()) if key not in ("enabled", "source_organic_matter")]
        if stated.get(table) == {}:
            unused.append(f"[{table}]")
        if group == "thm" and "thm" in stated.get("score", ()):
            unused.append("score.thm")
        if unused:
            notices.append(f"Not used without {_SWITCHES[group]}: {', '.join(unused)}.")
    return notices


def linearised(network: nw.Network, chlorine: float) -> nw.Network:
    """The network whose first-order rates lose as much as this one's reactions do, in water of this many mg/L.

    It serves the Gramian and the chlorine MPC. Organic matter stands at its mean over the nodes at the start.
    """
    chemistry, links = network.chemistry, network.links
    chlorine = max(chlorine, _LEAST_CHLORINE)
    if chemistry.is_first_order:
        return network
    byproducts, limit = chemistry.byproducts, chemistry.limiting_potential
    organic = 0.0 if byproducts is None else byproducts.rate * byproducts.organic_matter.mean()
    bulk = _first_order_rates(links.bulk_decay, chemistry.bulk_order, limit, chlorine)
    tanks = _first_order_rates(network.tanks.decay, chemistry.tank_order, limit, chlorine)
    wall = links.wall_decay * chlorine ** (chemistry.wall_order - 1)
    network = network.changed("links", bulk_decay=bulk + np.where(links.kind == nw.PIPE, organic, 0.0), wall_decay=wall)
    return network.changed("tanks", decay=tanks + organic).with_chemistry(**FIRST_ORDER_LAWS, byproducts=None)


def _first_order_rates(rates: np.ndarray, order: float, limit: float, chlorine: float) -> np.ndarray:
    """By EPANET's laws, in which a limiting potential is what chlorine decays or grows towards."""
    if order < 0:
        room = limit - np.sign(rates) * chlorine
        return np.divide(rates, room, out=np.zeros(len(rates)), where=room > 0)
    if order == 0 or not limit:
        return rates * chlorine ** (order - 1)
    return rates * np.maximum(np.sign(rates) * (chlorine - limit), 0) * chlorine ** (order - 2)
