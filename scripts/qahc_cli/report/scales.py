"""Axes of the report's charts. Places are percentages, so a chart fits any window while its text keeps its size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.ticker import MaxNLocator

_MARGIN = 6  # % at each end
_TICK_ROOM = 0.16  # of an axis
_LEAST_NONCOMPLIANCE = 0.1  # %; below this the compliance axis stops stretching


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    stretch: Callable[[float], float] = float

    def across(self, value: float) -> float:
        start, end = self.stretch(self.low), self.stretch(self.high)
        return round(_MARGIN + (100 - 2 * _MARGIN) * (self.stretch(value) - start) / (end - start or 1.0), 1)

    def down(self, value: float) -> float:
        return round(100 - self.across(value), 1)


def linear(low: float, high: float, most_steps: int) -> Scale:
    if math.isclose(low, high):
        low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
    slack = (high - low) * 1e-6
    ticks = MaxNLocator(most_steps, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
    return Scale(low, high, [(tick, f"{tick:,.6g}") for tick in ticks if low - slack <= tick <= high + slack])


def towards_full(lowest: float) -> Scale:
    """A scale of percentages that is stretched near 100, because good policies differ in the last percent."""
    ticks = (100, 99.9, 99, 90, 50, 0)
    low = next(tick for tick in ticks[2:] if tick <= max(lowest, 0))
    shown = [(tick, f"{tick:g}") for tick in ticks if tick >= low]
    return Scale(low, 100, shown, lambda share: -math.log(max(100 - share, 0) + _LEAST_NONCOMPLIANCE))


def from_zero(lowest: float, highest: float) -> Scale:
    """A scale of percentages, linear near zero and logarithmic beyond, for gaps of 1 % beside gaps of 500 %."""
    low, high = min(lowest, 0.0), max(highest, 1.0)
    powers = [10.0**power for power in range(math.ceil(math.log10(max(high, -low))) + 1)]
    high = next(power for power in powers if power >= high)
    ticks, least_apart = [0.0], _TICK_ROOM * (math.asinh(high) - math.asinh(low))
    for tick in (*reversed(powers), *(-power for power in reversed(powers))):
        if low <= tick <= high and all(abs(math.asinh(tick) - math.asinh(other)) > least_apart for other in ticks):
            ticks.append(tick)
    return Scale(low, high, [(tick, f"{tick:g}") for tick in ticks], math.asinh)
