"""The rules that mark a row of the table. They were fixed before any outcome was seen."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from matplotlib.figure import Figure

_NEAR, _FAR = 0.25, 3.0


class Claim(NamedTuple):
    study: str
    figure: str
    paper: str
    ours: str
    verdict: str
    explain: Callable[[], str] = lambda: "Not known."  # called only for a "not", as it may run the case again


class Timing(NamedTuple):
    """It has no verdict: the paper's times are from another machine and language."""

    study: str
    figure: str
    paper: str
    ours: str


class Plot(NamedTuple):
    name: str
    figure: Figure


Findings = Iterator[Claim | Timing | Plot]


def of_number(ours: float, paper: float, up_to: float | None = None) -> str:
    """Reproduced within 25 % of the paper's figure or range; partly with its sign and within a factor of 3."""
    low, high = sorted([paper, paper if up_to is None else up_to])
    ratio = ours / min(max(ours, low), high) if math.isfinite(ours) else 0.0
    if abs(ratio - 1) <= _NEAR:
        return "reproduced"
    return "partly" if 1 / _FAR <= ratio <= _FAR else "not"


def of_statement(*holds: object) -> str:
    """Reproduced if every part of it holds, and partly if some do."""
    if not any(holds):
        return "not"
    return "reproduced" if all(holds) else "partly"
