"""Run a file or an episode on our solver and in EPANET, and compare the two."""

import dataclasses
from pathlib import Path

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet.read import read_network
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.export import export_text, with_tank_holds
from qahc_env.network.operation import Operation
from qahc_env.physics.as_written import simulate, with_default_chlorine
from qahc_env.physics.trace import Trace
from qahc_env.verification.differences import KnownDifference, chlorine_differences, hydraulic_differences
from qahc_env.verification.history import EpanetTrace, History
from qahc_env.verification.places import hydraulic_places, quality_places
from qahc_env.verification.replay import Progress, quietly, replay
from qahc_env.verification.verdict import Verdict, chlorine_errors, compare


def verify_operation(operation: Operation, ours: Trace, progress: Progress = quietly) -> Verdict:
    """Export an episode, replay the export in EPANET, and set that beside `ours`.

    If the export hands EPANET any of our tank holds, the hydraulics are replayed without them too.
    """
    progress("exporting the episode")
    network, hours = operation.as_network(), operation.hours
    history, held = History(network, hours), with_tank_holds(network)
    handed = _tanks_at(network, held.controls.link[len(network.controls) :])
    epanet, known = replay(_exported(held), network, hours, network.options.has_chlorine, operation.band, progress)
    if network.chemistry.age is not None:
        known = _with_age(epanet, known, held, progress)
    known += hydraulic_differences(history, epanet, handed)
    options = operation.network.options
    if operation.pattern_step < min(options.pattern_step, options.hydraulic_step, options.report_step):
        known.append(KnownDifference("pattern_step", compensated=False))
    known += chlorine_differences(operation.network, restated=True)
    verdict = _verdict(ours, history, epanet, known, operation.band)
    return dataclasses.replace(verdict, without_holds=_without_holds(ours, history, progress) if handed else None)


def verify_file(path: str | Path | InpText, hours: int = 24, progress: Progress = quietly) -> Verdict:
    """The file as written. Its hydraulics reach EPANET as its own text, so that our reader is checked too."""
    text = path if isinstance(path, InpText) else InpText.read(Path(path))
    as_read = read_network(text)
    network = with_default_chlorine(as_read)
    progress(f"our solver, {hours} h")
    ours, history = simulate(network, hours), History(network, hours)
    fixable = any(known.compensated for known in chlorine_differences(network, restated=True))
    # Default chlorine, and what EPANET's quality needs compensated, are only in our export of the network.
    restated = network is not as_read or fixable
    has_own_age = network.chemistry.age is not None and not fixable
    epanet, known = replay(text, network, hours, quality=has_own_age or not restated, progress=progress)
    if restated:
        export, more = replay(_exported(network), network, hours, progress=progress)
        epanet.chlorine, epanet.is_supplied = export.chlorine, export.is_supplied
        epanet.compliant, known = export.compliance * epanet.requested, _merged(known, more)
    if network.chemistry.age is not None and not has_own_age:
        known = _with_age(epanet, known, network, progress)
    known += hydraulic_differences(history, epanet) + chlorine_differences(network, restated)
    return _verdict(ours, history, epanet, known, nw.USUAL_BAND)


def _with_age(
    epanet: EpanetTrace, known: list[KnownDifference], network: nw.Network, progress: Progress
) -> list[KnownDifference]:
    """Give `epanet` the age of a run of its own, since a file holds one quality. Returns the differences of both."""
    text = _exported(network.with_options(has_chlorine=False))
    aged, more = replay(text, network, epanet.hours, progress=progress)
    epanet.age = aged.age
    return _merged(known, more)


def _merged(known: list[KnownDifference], more: list[KnownDifference]) -> list[KnownDifference]:
    return known + [difference for difference in more if difference.key not in {other.key for other in known}]


def _verdict(
    ours: Trace, history: History, epanet: EpanetTrace, known: list[KnownDifference], band: tuple[float, float]
) -> Verdict:
    largest = hydraulic_places(ours, history, epanet) | quality_places(ours, epanet, band)
    delivered = chlorine_errors(ours, epanet, np.array(epanet.is_supplied)) if epanet.chlorine else None
    return dataclasses.replace(compare(ours, epanet, known), largest=largest, where_delivered=delivered)


def _without_holds(ours: Trace, history: History, progress: Progress) -> Verdict:
    network, hours = history.network, ours.hours
    text = _exported(network)
    epanet, known = replay(text, network, hours, False, progress=lambda at: progress(f"{at}, without our holds"))
    return _verdict(ours, history, epanet, known + hydraulic_differences(history, epanet), nw.USUAL_BAND)


def _tanks_at(network: nw.Network, links: np.ndarray) -> list[str]:
    ends = network.links[links]
    return [network.node_ids[node] for node in np.intersect1d(network.tanks.node, [ends.start, ends.end])]


def _exported(network: nw.Network) -> InpText:
    return InpText(f"the export of {network.name}", export_text(network))
