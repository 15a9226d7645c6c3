"""Turn a network as written into the one that a task simulates."""

import dataclasses

import numpy as np

from qahc_env import network as nw
from qahc_env.network.operation import without_controls_on
from qahc_env.physics.as_written import with_default_chlorine
from qahc_env.physics.linear.mpc import DOSE_SECONDS
from qahc_env.scenario.document import Document
from qahc_env.scenario.settings import ScenarioKeys

_PRESSURE_MARGIN = 1.0  # m, so that noise in the demand does not fail the file's own operation


def with_notice(network: nw.Network, *notices: str) -> nw.Network:
    return dataclasses.replace(network, notices=(*network.notices, *notices))


def with_steps(network: nw.Network, document: Document, settings: ScenarioKeys, is_plan: bool) -> nw.Network:
    """A hydraulic step ends at each decision, and at each dose of the chlorine MPC.

    One that a task states also ends at its own multiples, so that an action which is held comes to the same at any
    `step`. Otherwise it runs from the last event on, as it does in EPANET on the user's file.
    """
    hydraulic_step, report_step = settings.hydraulic_step or network.options.hydraulic_step, settings.step
    if settings.chlorine.dosing == "mpc":
        if settings.step % DOSE_SECONDS:
            raise document.error("step", f"with the chlorine MPC it must be a multiple of a dose's {DOSE_SECONDS} s")
        report_step = DOSE_SECONDS
    if settings.hydraulic_step and report_step % hydraulic_step == 0 and not is_plan:
        report_step = hydraulic_step
    return network.with_options(hydraulic_step=hydraulic_step, report_step=report_step, tank_hold=settings.tanks.hold)


def with_bypasses(network: nw.Network, document: Document, settings: ScenarioKeys) -> nw.Network:
    """As a check valve, a bypass shuts while its pump runs, whoever starts that."""
    if not settings.pumps.bypasses:
        return network
    pipes, check_valve = np.flatnonzero(network.links.kind == nw.PIPE), network.links.check_valve.copy()
    ids = [network.link_ids[link] for link in pipes]
    bypasses = pipes[document.indices("pumps.bypasses", settings.pumps.bypasses, ids, "pipe")]
    check_valve[bypasses] = True
    return without_controls_on(network, bypasses).changed("links", check_valve=check_valve)


def with_chlorine(network: nw.Network, settings: ScenarioKeys) -> nw.Network:
    keys, is_pipe = settings.chlorine, network.links.kind == nw.PIPE
    written, defaults = network, with_default_chlorine(network)
    is_stated = keys.source is not None and keys.bulk_decay is not None
    network = dataclasses.replace(defaults, notices=network.notices) if is_stated else defaults
    stated = [f"chlorine.{key}" for key in ("source", "bulk_decay", "wall_decay") if getattr(keys, key) is not None]
    if stated and network.notices != written.notices:
        network = with_notice(network, f"Those assumptions give way to the scenario's {' and '.join(stated)}.")
    if keys.source is not None:
        is_reservoir = network.nodes.kind == nw.RESERVOIR
        network = network.changed("nodes", chlorine=np.where(is_reservoir, keys.source, network.nodes.chlorine))
        network = without_sources(network, written, np.flatnonzero(is_reservoir), "chlorine.source")
    if keys.bulk_decay is not None:
        network = network.changed("links", bulk_decay=is_pipe * keys.bulk_decay / nw.DAY)
        network = network.changed("tanks", decay=keys.bulk_decay / nw.DAY)
        network = _of_first_order(network, "bulk_decay", bulk_order=1.0, tank_order=1.0, limiting_potential=0.0)
    if keys.wall_decay is not None:
        network = network.changed("links", wall_decay=is_pipe * keys.wall_decay / nw.DAY)
        network = _of_first_order(network, "wall_decay", wall_order=1.0)
    return network


def _of_first_order(network: nw.Network, key: str, **first_order: float) -> nw.Network:
    own = {name: getattr(network.chemistry, name) for name in first_order}
    replaced = [f"{name.replace('_', ' ')} of {value:g}" for name, value in own.items() if value != first_order[name]]
    if not replaced:
        return network
    notice = f"chlorine.{key} is a first-order rate, so it replaces the file's {' and '.join(replaced)}."
    return with_notice(network.with_chemistry(**first_order), notice)


def without_sources(network: nw.Network, written: nw.Network, nodes: np.ndarray, successor: str) -> nw.Network:
    """Remove the sources at these nodes. Only those that the file itself has get a notice, which names `successor`."""
    replaced = np.isin(network.sources.node, nodes)
    names = [network.node_ids[node] for node in written.sources.node if node in nodes and written.options.has_chlorine]
    network = dataclasses.replace(network, sources=network.sources[~replaced])
    return with_notice(network, *(f"The file's source at {name} is replaced by {successor}." for name in names))


def with_pressure_driven_demand(network: nw.Network, settings: ScenarioKeys, lowest_pressure: np.ndarray) -> nw.Network:
    """A required pressure that the scenario or the file states holds at every node; the default one gives way."""
    if network.options.pressure_driven and settings.required_pressure is None:
        return network
    required = settings.required_pressure or settings.pressure.default_required
    law = {"minimum_pressure": 0.0, "required_pressure": required, "pressure_exponent": 0.5}
    network = network.with_options(pressure_driven=True, **law)
    is_low = (lowest_pressure < required) & np.isin(range(len(network.nodes)), network.demands.node)
    if settings.required_pressure is not None:
        return network
    worst = np.where(is_low, lowest_pressure, np.inf).argmin()
    is_asked_for = "default_required" in settings.pressure.model_fields_set
    if is_low.any() and (lowest_pressure[worst] < 0 or not is_asked_for):
        network = with_notice(
            network,
            f"The file's own operation holds {is_low.sum()} consumer(s) below the required {required:g} m, down to "
            f"{lowest_pressure[worst]:.2f} m at {network.node_ids[worst]}. They need only the pressure that they have "
            "there, but get no water below 0 m. Set required_pressure to ask for more.",
        )
    relief = np.minimum(required - lowest_pressure + _PRESSURE_MARGIN, required)
    return network.changed("nodes", pressure_relief=np.where(is_low, relief, 0))
