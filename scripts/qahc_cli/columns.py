"""The leaderboard's columns, for the terminal, the report and the manual."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

Summary = Mapping[str, Any]  # of one policy, from `Leaderboard.summary`


def _amount(value: float) -> str:
    """To four significant digits, with 0 to 3 decimals."""
    magnitude = math.floor(math.log10(abs(value) or 1))
    decimals = min(max(3 - magnitude, 0), 3)
    return f"{value:,.{decimals}f}"


def _duration(seconds: float) -> str:
    return f"{1000 * seconds:.2f}" if seconds < 0.01 else f"{1000 * seconds:,.0f}"


class Column(NamedTuple):
    key: str
    title: str
    format: Callable[[float], str]
    shows_interval: bool = False
    counts_faults: bool = False  # it gives the sum over the episodes, and is left out where all have none

    def value(self, summary: Summary) -> str:
        figure = summary.get(self.key)
        if not isinstance(figure, Mapping):
            return "" if figure is None else self.format(figure)
        episodes = summary["episodes"] * summary["training_seeds"] if self.counts_faults else 1
        return self.format(figure["mean"] * episodes)

    def is_shown_for(self, summary: Summary) -> bool:
        return self.value(summary) not in ("", "0") if self.counts_faults else summary.get(self.key) is not None

    def interval(self, summary: Summary) -> str:
        figure = summary.get(self.key)
        if not (self.shows_interval and figure) or figure["low"] == figure["high"]:
            return ""
        return f"{self.format(figure['low'])} to {self.format(figure['high'])}"


_UNCONVERGED = Column("unconverged_hours", "Unconverged hours", "{:,.0f}".format, counts_faults=True)
COLUMNS = (
    Column("score", "Score", "{:.3f}".format, shows_interval=True),
    _UNCONVERGED,  # early, so that a narrow terminal keeps it
    Column("gap_to_rules", "Against rules %", lambda share: f"{100 * share:+.1f}", shows_interval=True),
    Column("net_cost", "Net cost", _amount, shows_interval=True),
    Column("compliance", "Compliance %", lambda share: f"{100 * share:.1f}", shows_interval=True),
    Column("worst_consumer", "Worst consumer %", lambda share: f"{100 * share:.1f}"),
    Column("served", "Served %", lambda share: f"{100 * share:.1f}"),
    Column("over_thm_limit_m3", "Over THM limit m3", _amount),
    Column("gap_to_oracle", "Gap to oracle %", lambda share: f"{100 * share:+.1f}", shows_interval=True),
    Column("worst_tenth", "Worst tenth", "{:.3f}".format),
    Column("pump_starts", "Pump starts", "{:.1f}".format),
    Column("energy_cost", "Energy cost", _amount, shows_interval=True),
    Column("chlorine_kg", "Chlorine kg", "{:.2f}".format),
    Column("fallbacks", "Fallbacks", "{:.1f}".format),
    Column("seconds_per_decision", "ms per decision", _duration),
    Column("episodes", "Episodes", "{:,}".format),
)
PENALTIES = (
    Column("score_noncompliant", "Non-compliant", "{:.3f}".format),
    Column("score_consumers", "By consumer", "{:.3f}".format),
    Column("score_thm", "THM", "{:.3f}".format),
    Column("score_unserved", "Unserved", "{:.3f}".format),
    Column("score_low_level", "Low level", "{:.3f}".format),
    Column("score_excess_starts", "Excess starts", "{:.3f}".format),
    Column("score_low_flow", "Low flow", "{:.3f}".format),
)


def columns_for(summaries: Iterable[Summary], among: Iterable[Column] = COLUMNS) -> list[Column]:
    """The columns that some policy has a figure for."""
    summaries = list(summaries)
    return [column for column in among if any(map(column.is_shown_for, summaries))]


def remarks(name: str, summary: Summary) -> list[str]:
    if "failed" in summary:
        return [f"{name} failed: {summary['failed']}"]
    privilege, seeds = summary["privilege"], summary["training_seeds"]
    notes = []
    if privilege:
        notes.append(f"{name} {privilege}, which no agent may.")
    if seeds > 1:
        notes.append(f"{name} covers {seeds} training seeds.")
    if _UNCONVERGED.is_shown_for(summary):
        hours = _UNCONVERGED.value(summary)
        notes.append(f"The hydraulics did not converge in {hours} of the hours of {name}, so its figures may be wrong.")
    return notes
