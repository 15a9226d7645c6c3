"""Where EPANET 2.3 departs from the physics or from its own manual, and which of that a run meets."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import listed
from qahc_env.formats.epanet.portable import mixable_sources, splittable_check_valves
from qahc_env.verification.history import EpanetTrace, History


class Fault(NamedTuple):
    description: str
    compensation: str | None = None  # in what `verify` gives EPANET


FAULTS = {
    "metric_power": Fault(
        "In a metric file EPANET runs a constant-power pump at 1.34 times its power", "It is given the true power"
    ),
    "stalled_pump": Fault(
        "EPANET can leave a constant-power pump that is switched on at no flow",
        "That pump gets the head curve of its power",
    ),
    "cut_off": Fault(
        "Under fixed demands EPANET supplies a junction that is cut off through a closed link",
        "That step is pressure-driven, unless other junctions would lose by it",
    ),
    "check_valve": Fault(
        "EPANET gives a check-valve pipe no volume, so chlorine passes it without delay or decay",
        "The pipe is split, unless it leaks",
    ),
    "reversal": Fault(
        "EPANET mixes up the ends of a pipe whose flow stops before or after running backwards",
        "Its saved hydraulics get a step of no length there, in which the pipe flows forward",
    ),
    "still_zone": Fault(
        "In a zone that is cut off, the rounding errors of EPANET's flows decide which pipe's water a junction shows",
        "Those flows are 0 in its saved hydraulics",
    ),
    "low_order": Fault(
        "Under an order between 0 and 1, EPANET gives no number for water that has no chlorine",
        "Water starts with 1e-9 mg/L or more, and decay stops at 1e-4 mg/L. A NaN may remain",
    ),
    "layered_tank": Fault(
        "EPANET has a FIFO or LIFO tank spill throughout if it ends the run full, and otherwise never",
        "It is told in each step whether its own hydraulics have the tank full",
    ),
    "empty_tank": Fault("EPANET can draw one more step of water from a tank that is empty", "That step lasts 1 s"),
    "never_full": Fault(
        "EPANET does not shut a full tank whose head rounds to just below its maximum",
        "The maximum is lowered by 1e-8 m or ft",
    ),
    "tank_hold": Fault(
        "We keep a tank that has met a limit shut for a while, and EPANET has no such hold",
        "An episode hands it our holds, on pipes that the file does not control",
    ),
    "idle_junction": Fault(
        "EPANET forgets the chlorine at a junction that has no pipe while no water passes it",
        "Its last value there is kept",
    ),
    "reservoir_source": Fault(
        "EPANET replaces a reservoir's quality with what its source adds",
        "It is given the mixture, except for a MASS source",
    ),
    "pattern_start": Fault(
        "With a Pattern Start, EPANET does not end its steps where the patterns change", "Its steps are ended there"
    ),
    "disabled_control": Fault("EPANET obeys a DISABLED control on a junction's pressure", "The control is deleted"),
    "demand_charge": Fault(
        "EPANET's text report applies the demand charge's rate twice", "The charge is taken from the peak power"
    ),
    "backflow": Fault(
        "EPANET does not let the water that an emitter sucks in dilute what is drawn at the same junction"
    ),
    "full_tank": Fault(
        "EPANET keeps reopening a full tank and loses the water that does not fit, so it pumps too much"
    ),
    "ignored_close": Fault("EPANET ignores CLOSED on a link that has shut itself, and lets water through it later"),
    "curve_first_point": Fault(
        "Below the first point of its curve we run a pump at that point's head, and EPANET shuts it"
    ),
    "pattern_step": Fault(
        "One pattern step must serve the file's patterns and the episode's, so EPANET takes shorter steps"
    ),
    "gpv_control": Fault("EPANET never obeys a control on a junction's pressure that opens or closes a GPV"),
    "reservoir_control": Fault("EPANET obeys a control on a reservoir's level at all times, whatever the level"),
    "unbalanced": Fault("EPANET did not converge in some steps"),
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
