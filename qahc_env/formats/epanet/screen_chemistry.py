"""Refuse, by name, reactions that EPANET reads but that have no meaning or no bound."""

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet.lines import InpLine, in_sections, number
from qahc_env.formats.epanet.text import InpText

_HIGHEST_ORDER = 10
_FASTEST_GROWTH = 80  # per day: at a higher rate an observation would overflow


def check_reactions(network: nw.Network, text: InpText) -> None:
    chemistry = network.chemistry
    if chemistry.limiting_potential < 0:
        raise text.error(_last_line(text, "LIMIT"), "the limiting potential is a concentration, and cannot be negative")
    for place, order, decay in (
        ("BULK", chemistry.bulk_order, network.links.bulk_decay),
        ("TANK", chemistry.tank_order, network.tanks.decay),
    ):
        line = _last_line(text, "ORDER", place)
        if order > _HIGHEST_ORDER:
            raise text.error(line, f"a reaction's order may be {_HIGHEST_ORDER} at most, not {order:g}")
        if order < 0 and not chemistry.limiting_potential:
            cause = "a negative order stands for Michaelis-Menten kinetics, which need a half-saturation constant"
            raise text.error(line, f"{cause}: give it as LIMITING POTENTIAL")
        if not chemistry.limiting_potential:
            _check_growth(network, text, order, -decay.min(initial=0))
    if (highest := _highest_given(network)) >= network.chlorine_ceiling:
        raise text.error(
            _last_line(text, "LIMIT"),
            "Michaelis-Menten decay goes as c / (limit - c), so the limiting potential must be above any "
            f"concentration. It is {network.chlorine_ceiling:g} mg/L, and the file's water reaches {highest:g} mg/L",
        )


def _check_growth(network: nw.Network, text: InpText, order: float, rate: float) -> None:
    """Refuse growth that would overflow without a limiting potential. Above order 1 it has a pole in finite time."""
    lines = [line for line in in_sections(text.lines, "REACTIONS") if line.says(0, "GLOB", "BULK", "TANK")]
    fastest = max(lines, key=lambda line: 0 if line.says(1, "WALL") else number(line.fields[-1]) or 0, default=None)
    if order == 1 and rate * nw.DAY > _FASTEST_GROWTH:
        cause = f"growth at a rate of {rate * nw.DAY:g} per day would overflow"
        raise text.error(fastest, f"{cause}. A rate of decay is negative")
    if order > 1:
        pace = (order - 1) * rate * _highest_given(network) ** (order - 1)  # one over the time to the pole
        if pace * max(network.options.duration, nw.DAY) >= 1:
            cause = f"growth of order {order:g} passes any bound within {1 / pace / nw.HOUR:.3g} h"
            raise text.error(fastest, f"{cause}. Give a LIMITING POTENTIAL, or a negative rate for decay")


def _highest_given(network: nw.Network) -> float:
    """In mg/L: the strongest water that the file starts with or brings in, past its strongest flow-paced source."""
    sources = network.sources
    factors = [np.ones(1) if pattern == nw.NONE else network.patterns[pattern] for pattern in sources.pattern]
    peaks = np.array([(strength * factor).max() for strength, factor in zip(sources.strength, factors, strict=True)])
    stated = peaks[np.isin(sources.kind, (nw.CONCEN, nw.SETPOINT))].max(initial=network.nodes.chlorine.max())
    return float(stated + peaks[sources.kind == nw.FLOWPACED].max(initial=0))


def _last_line(text: InpText, *keywords: str) -> InpLine | None:
    lines = reversed(in_sections(text.lines, "REACTIONS"))
    return next((line for line in lines if all(line.says(*field) for field in enumerate(keywords))), None)
