"""Which of EPANET's known faults bear on one comparison."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import listed
from qahc_env.formats.epanet.portable import mixable_sources, splittable_check_valves
from qahc_env.verification.epanet_faults import FAULTS
from qahc_env.verification.epanet_trace import EpanetTrace
from qahc_env.verification.history import History


@dataclass(frozen=True)
class KnownDifference:
    """It informs and never excuses: errors are judged in full whether it is compensated or not."""

    key: str
    compensated: bool  # in what EPANET was given, so that it adds nothing to the errors
    ids: Sequence[str] = ()

    def __str__(self) -> str:
        where = f" ({listed(self.ids)})" if self.ids else ""
        effect = "Compensated in this comparison" if self.compensated else "This may add to the errors"
        if self.compensated and self.key == "tank_hold":
            effect = "Compensated by handing EPANET our own holds as timed controls, so it does not check them"
        return f"{FAULTS[self.key].description}{where}. {effect}."


def hydraulic_differences(ours: History, epanet: EpanetTrace, handed: Sequence[str] = ()) -> list[KnownDifference]:
    """The known differences that occurred in these two runs. `handed` are the tanks whose holds EPANET was given."""
    network = ours.network
    held = [tank for tank in compress(network.tank_ids, ours.was_held) if tank not in handed]
    found = (
        KnownDifference("tank_hold", True, handed),
        KnownDifference("tank_hold", False, held),
        KnownDifference("ignored_close", False, [network.link_ids[link] for link in _left_open(ours, epanet)]),
        KnownDifference("curve_first_point", False, list(compress(network.pump_ids, ours.ran_below_curve))),
    )
    return [difference for difference in found if difference.ids]


def _left_open(ours: History, epanet: EpanetTrace) -> list[int]:
    """The links that had shut themselves in EPANET when ours were closed, and opened there while ours still were.

    A simple control on a pump or a valve changes its setting too, which EPANET does obey.
    """
    network = ours.network
    return [
        link
        for link, spells in epanet.self_shut.items()
        if (network.links.kind[link] == nw.PIPE or link in network.actions.link)
        and any(
            shut.start < closed.start <= shut.end < closed.end
            for closed in ours.closed.get(link, ())
            for shut in spells
        )
    ]


def chlorine_differences(network: nw.Network, restated: bool) -> list[KnownDifference]:
    """`restated` says whether EPANET was given our export of the network, which compensates most of them."""
    sources = network.sources
    at_reservoir = np.flatnonzero(network.nodes.kind[sources.node] == nw.RESERVOIR)
    # A plain concentration is taken rightly, unless its pattern falls to zero.
    misread = [
        row
        for row in at_reservoir
        if sources.kind[row] != nw.CONCEN
        or (sources.pattern[row] != nw.NONE and (network.patterns[sources.pattern[row]] <= 0).any())
    ]
    found = []
    for key, rows, restatable, ids in (
        ("check_valve", np.flatnonzero(network.links.check_valve), splittable_check_valves(network), network.link_ids),
        ("reservoir_source", misread, mixable_sources(network), [network.node_ids[node] for node in sources.node]),
    ):
        for compensated in (True, False):
            if chosen := [ids[row] for row in rows if (restated and row in restatable) == compensated]:
                found.append(KnownDifference(key, compensated, chosen))
    return found
