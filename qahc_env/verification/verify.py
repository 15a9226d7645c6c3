"""Run one thing on both solvers."""

import dataclasses
from collections.abc import Collection
from pathlib import Path

from qahc_env import network as nw
from qahc_env.epanet.read import read_network
from qahc_env.epanet.screen import APPROXIMATED
from qahc_env.epanet.text import InpText
from qahc_env.epanet.write import network_text
from qahc_env.export import inp_text
from qahc_env.operation import Operation
from qahc_env.simulator.as_written import simulate
from qahc_env.simulator.defaults import with_default_chlorine
from qahc_env.simulator.trace import Trace
from qahc_env.verification.differences import KnownDifference, chlorine_differences
from qahc_env.verification.replay import replay
from qahc_env.verification.verdict import Verdict, compare


def verify_operation(operation: Operation, ours: Trace) -> Verdict:
    """Export an episode, replay the export in EPANET, and set that beside `ours`."""
    network, options = operation.network, operation.network.options
    epanet, known = replay(_exported(network, inp_text(operation)), network, operation.hours, band=operation.band)
    if operation.pattern_step < min(options.pattern_step, options.hydraulic_step, options.report_step):
        known.append(KnownDifference("pattern_step", compensated=False))
    return compare(ours, epanet, known + chlorine_differences(network, restated=True))


def verify_file(path: str | Path | InpText, hours: int = 24, accept: Collection[str] = ()) -> Verdict:
    """The file as written. Its hydraulics reach EPANET as its own text, so that our reader is checked too."""
    text = path if isinstance(path, InpText) else InpText.read(Path(path))
    as_read = read_network(text, accept)
    network = with_default_chlorine(as_read)
    ours = simulate(network, hours)
    approximated = any(notice.startswith(APPROXIMATED) for notice in network.notices)
    # Default chlorine, and what EPANET's chlorine needs compensated, are only in our export of the network.
    mendable = any(known.compensated for known in chlorine_differences(network, restated=True))
    restated = network is not as_read or (mendable and not approximated)
    epanet, known = replay(text, network, hours, chlorine=not restated)
    if restated:
        export, more = replay(_exported(network, network_text(network)), network, hours)
        epanet = dataclasses.replace(epanet, chlorine=export.chlorine, compliant=export.compliance * epanet.requested)
        known += [difference for difference in more if difference.key not in {other.key for other in known}]
    if approximated:
        known.append(KnownDifference("approximation", compensated=False))
    return compare(ours, epanet, known + chlorine_differences(network, restated))


def _exported(network: nw.Network, text: str) -> InpText:
    return InpText(f"the export of {network.name}", text)
