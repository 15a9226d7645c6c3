"""Where EPANET 2.3 departs from the physics or from its own manual, and what the comparison does about each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from qahc_env import network as nw
from qahc_env.epanet.portable import mixable_sources, splittable_check_valves
from qahc_env.errors import listed
from qahc_env.verification.epanet_trace import EpanetTrace
from qahc_env.verification.history import History

_DESCRIPTIONS = {
    "metric_power": "In a metric file EPANET runs a constant-power pump at 1.34 times its power",
    "stalled_pump": "EPANET can leave a constant-power pump that is switched on at no flow",
    "cut_off": "Under fixed demands EPANET supplies a junction that is cut off through a closed link",
    "check_valve": "EPANET gives a check-valve pipe no volume, so chlorine passes it without delay or decay",
    "reversal": "EPANET mixes up the ends of a pipe whose flow stops before or after running backwards",
    "low_order": "Under an order between 0 and 1, EPANET gives no number for water that has no chlorine",
    "layered_tank": "EPANET has a FIFO or LIFO tank spill throughout if it ends the run full, and otherwise never",
    "backflow": "EPANET does not let the water that an emitter sucks in dilute what is drawn at the same junction",
    "empty_tank": "EPANET can draw one more step of water from a tank that is empty",
    "full_tank": "EPANET keeps reopening a full tank and loses the water that does not fit, so it pumps too much",
    "never_full": "EPANET does not shut a full tank whose head rounds to just below its maximum",
    "tank_hold": "We keep a tank that has met a limit shut for a while, and EPANET has no such hold",
    "ignored_close": "EPANET ignores CLOSED on a link that has shut itself, and lets water through it later",
    "curve_first_point": "Below the first point of its curve we run a pump at that point's head, and EPANET shuts it",
    "idle_junction": "EPANET forgets the chlorine at a junction that has no pipe while no water passes it",
    "reservoir_source": "EPANET replaces a reservoir's quality with what its source adds",
    "pattern_start": "With a Pattern Start, EPANET does not end its steps where the patterns change",
    "pattern_step": "One pattern step must serve the file's patterns and the episode's, so EPANET takes shorter steps",
    "disabled_control": "EPANET obeys a DISABLED control on a junction's pressure",
    "gpv_control": "EPANET never obeys a control on a junction's pressure that opens or closes a GPV",
    "reservoir_control": "EPANET obeys a control on a reservoir's level at all times, whatever the level",
    "demand_charge": "EPANET's text report applies the demand charge's rate twice",
    "unbalanced": "EPANET did not converge in some steps",
    "approximation": "EPANET runs the file's own chemistry, and we run the approximation that was accepted",
}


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
        return f"{_DESCRIPTIONS[self.key]}{where}. {effect}."


def hydraulic_differences(ours: History, epanet: EpanetTrace, handed: Sequence[str] = ()) -> list[KnownDifference]:
    """Those that took place in these two runs. `handed` are the tanks whose holds EPANET was given."""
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
