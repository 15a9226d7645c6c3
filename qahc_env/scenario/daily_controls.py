"""What becomes of a file's timed controls in an operation that goes on past the file's end."""

import collections
import dataclasses
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.scenario.prepare import with_notice

_Command = tuple[int, int, float]  # a link, its status and its setting


def with_daily_controls(network: nw.Network) -> nw.Network:
    """Timed controls that the file repeats on each of its days go on doing so. Any others stay as they are."""
    if (network.premises.variable == nw.TIME).any():
        network = with_notice(network, "Rules on SYSTEM TIME do not repeat each day. Those on CLOCKTIME do.")
    is_timed = network.controls.kind == nw.AT_TIME
    if not is_timed.any():
        return network
    timed = network.controls[is_timed]
    if not _repeat_daily(network, timed):
        last = timed.threshold.max() / nw.HOUR
        return with_notice(network, f"The file's timed controls do not repeat each day, so they end at hour {last:g}.")
    kept = network.controls[~is_timed | (network.controls.threshold < nw.DAY)]
    controls: Any = np.concatenate([_returns_to_the_start(network, timed), kept]).view(np.recarray)
    daily = controls.kind == nw.AT_TIME
    controls.kind[daily] = nw.AT_CLOCK_TIME
    controls.threshold[daily] = (controls.threshold[daily] + network.options.clock_start) % nw.DAY
    network = dataclasses.replace(network, controls=controls)
    return with_notice(network, "The file's timed controls are the same on each of its days, so they go on daily.")


def _repeat_daily(network: nw.Network, timed: Any) -> bool:
    """Whether the timed controls are the same on each whole day of the file.

    Past the last whole day, a control may only repeat a daily one, or put its link back as that day ends.
    """
    days = network.options.duration // nw.DAY
    end = days * nw.DAY
    daily = collections.Counter((_command(row), row.threshold % nw.DAY) for row in timed if row.threshold < end)
    return set(daily.values()) == {days} and all(
        (_command(row), row.threshold % nw.DAY) in daily
        or (days == 1 and row.threshold == end and _command(row) == _at_the_start(network, row.link))
        for row in timed
    )


def _returns_to_the_start(network: nw.Network, timed: Any) -> np.ndarray:
    """Controls that put each link back to its initial state as a day begins. A file of several days needs none."""
    first_day = sorted(timed[timed.threshold < nw.DAY], key=lambda row: row.threshold)
    last = {row.link: _command(row) for row in first_day} if network.options.duration < 2 * nw.DAY else {}
    starts = [start for link, command in last.items() if (start := _at_the_start(network, link)) != command]
    return np.array([(nw.AT_TIME, nw.NONE, 0.0, *start) for start in starts], nw.CONTROL)


def _command(control: Any) -> _Command:
    return control.link, control.status, control.setting


def _at_the_start(network: nw.Network, link: int) -> _Command:
    return link, network.links.status[link], network.links.setting[link]
