"""The network files that come with epyt and wntr."""

import contextlib
import dataclasses
from pathlib import Path

from qahc_env.errors import InputError
from qahc_env.formats.epanet.library import package_folder
from qahc_env.formats.epanet.read import read_network
from qahc_env.network import Network


def shipped_files() -> dict[str, Path]:
    """By "package/folder/name"."""
    return {
        f"{package}/{path.parent.name}/{path.name}": path
        for package in ("epyt", "wntr")
        for path in sorted(package_folder(package).rglob("*.inp"))
    }


def hydraulic_digest(network: Network) -> str:
    """Equal for files that differ only in their water quality, their duration or their drawing."""
    network = (
        network.changed("nodes", chlorine=0).changed("tanks", decay=0).changed("links", bulk_decay=0, wall_decay=0)
    )
    network = network.with_options(has_chlorine=False, duration=0, diffusivity=0)
    return dataclasses.replace(network, sources=network.sources[:0]).digest()


def distinct_networks() -> dict[Path, Network]:
    """The first valid file of each network. Some ship more than once."""
    found: dict[str, tuple[Path, Network]] = {}
    for path in shipped_files().values():
        with contextlib.suppress(InputError):
            network = read_network(path)
            found.setdefault(hydraulic_digest(network), (path, network))
    return dict(found.values())
