"""One episode as plain numbers, for plots and reports."""

import math
from collections.abc import Iterable

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from qahc_env import network as nw
from qahc_env.task.recording import Recording

Series = list[float]


class Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class TankDay(Stored):
    level: Series  # m, at the start and after each step
    lowest: float
    safe: float
    highest: float


class ConsumerMap(Stored):
    """Places run from 0 to 100 along the network's longer side, with y upwards."""

    links: list[tuple[float, float, float, float]]  # x and y of each end. A very large network has none
    consumers: dict[str, tuple[float, float, float]]  # x, y, and its compliance over the episode


class Day(Stored):
    seed: int
    first_hour: float  # of the clock
    step: int = Field(nw.HOUR, ge=1, le=nw.HOUR)  # s
    price: Series  # by step, as are speed, valve, compliance and gramian_trace
    speed: dict[str, Series]
    valve: dict[str, Series] = {}  # as a share of its highest setting, or 1 for open
    tanks: dict[str, TankDay]
    chlorine: dict[str, Series]  # mg/L at each sensor, at the start and after each step
    lowest_chlorine: Series  # of any consumer, likewise
    compliance: Series
    gramian_trace: Series | None
    band: tuple[float, float] = (0.2, 4.0)  # mg/L. Results of format 1 have none, and were all judged by this one
    map: ConsumerMap | None = None

    @property
    def hours(self) -> int:
        return math.ceil(len(self.price) * self.step / nw.HOUR)

    @model_validator(mode="after")
    def _lengths_agree(self) -> "Day":
        by_step = [*self.speed.values(), *self.valve.values(), self.compliance, self.gramian_trace or self.price]
        marks = [*(tank.level for tank in self.tanks.values()), *self.chlorine.values(), self.lowest_chlorine]
        if {len(row) for row in by_step} | {len(row) - 1 for row in marks} != {len(self.price)}:
            raise ValueError("its series differ in length")
        return self


def day_of(recording: Recording, seed: int, first_hour: int = 0) -> Day:
    """The steps run so far, from this hour of the episode on."""
    scenario, network = recording.scenario, recording.scenario.network
    first, commands = first_hour * scenario.clock.steps_per_hour, recording.commands
    shares = commands.by_id(recording.values[first:] / np.maximum(commands.entries.highest, 1e-12))
    levels, chlorine = np.transpose(recording.trace.levels[first:]), np.transpose(recording.trace.chlorine[first:])
    consumers = network.consumers
    is_measured = "gramian" in scenario.settings.observe
    return Day(
        seed=seed,
        first_hour=network.options.clock_start / nw.HOUR + first_hour,
        step=scenario.clock.step,
        price=_rounded(recording.prices[first : recording.steps]),
        speed=dict(zip(scenario.pump_ids, map(_rounded, recording.speeds[first:].T), strict=True)),
        valve={name: _rounded(own) for name, own in shares.get("valve", {}).items()},
        tanks={
            name: TankDay(level=_rounded(level), lowest=tank.min_level, safe=safe, highest=tank.max_level)
            for name, level, tank, safe in zip(
                network.tank_ids, levels, network.tanks, scenario.safe_levels, strict=True
            )
        },
        chlorine={network.node_ids[node]: _rounded(chlorine[node]) for node in scenario.sensors},
        lowest_chlorine=_rounded((chlorine[consumers] if len(consumers) else chlorine).min(axis=0)),
        compliance=_rounded(recording.outcome("compliance")[first:]),
        gramian_trace=_rounded(recording.outcome("gramian_trace")[first:]) if is_measured else None,
        band=scenario.band,
    )


def _rounded(values: Iterable[float]) -> Series:
    return [float(f"{value:.5g}") for value in values]
