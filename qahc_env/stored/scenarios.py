"""Migrations of scenario files, and of the network digests that they and weights hold."""

import warnings
from collections.abc import Mapping
from typing import Any

from qahc_env.errors import Notice
from qahc_env.network import Network
from qahc_env.network.chemistry import FIRST_ORDER_LAWS


def migrated_keys(name: str, written: Mapping[str, Any]) -> dict[str, Any]:
    """A file's keys as today's qahc has them. Stating `format` is optional, so a removed key is known by its name."""
    keys = dict(written)
    if keys.pop("accept", None):
        chlorine = keys.get("chlorine")
        if isinstance(chlorine, dict) and chlorine.get("transport") == "upwind":  # which could not carry the chemistry
            keys["chlorine"] = chlorine | {"transport": "plug_flow"}
        message = "accept is no longer a key: the network's own chemistry is simulated, by plug flow. Delete it."
        warnings.warn(f"{name}: {message}", Notice, stacklevel=2)
    return keys


def has_digest(network: Network, digest: str, written: Mapping[str, Any]) -> bool:
    """Whether this is the network of a scenario's `network_digest`. `written` are its file's keys before migration."""
    return digest in (network.file_digest(), as_first_read(network, str(written.get("accept"))).file_digest())


def as_first_read(network: Network, accepted: str = "") -> Network:
    """Without what qahc 0.1 left out of the network, and so out of its digests. `accepted` quotes its key `accept`."""
    has_chlorine = network.options.has_chlorine or network.options.has_other_chemical
    network = _with_moles_as_milligrams(network.with_options(has_chlorine=has_chlorine))
    if not has_chlorine:
        network = network.changed("links", bulk_decay=0.0, wall_decay=0.0).changed("tanks", decay=0.0)
    if not has_chlorine or "first_order_decay" in accepted:
        network = network.with_chemistry(**FIRST_ORDER_LAWS)
    if not has_chlorine or "mixed_tanks" in accepted:
        network = network.with_chemistry(mixing=())
    return network


def _with_moles_as_milligrams(network: Network) -> Network:
    if not (unit := network.options.molar_unit):
        return network
    chemistry, links = network.chemistry, network.links
    orders = chemistry.bulk_order, chemistry.tank_order, chemistry.wall_order
    bulk, tank, wall = (unit ** (max(order, 0) - 1) for order in orders)
    return (
        network.changed("nodes", chlorine=network.nodes.chlorine / unit)
        .changed("sources", strength=network.sources.strength / unit)
        .changed("links", bulk_decay=links.bulk_decay * bulk, wall_decay=links.wall_decay * wall)
        .changed("tanks", decay=network.tanks.decay * tank)
        .with_chemistry(limiting_potential=chemistry.limiting_potential / unit)
    )
