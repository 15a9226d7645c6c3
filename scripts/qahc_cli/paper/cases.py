"""The inputs of the case studies. The paper publishes no demands or weights, so these are ours.

They were fixed before any outcome was seen: do not tune them towards the paper's figures.
Every run is the noise-free day, under the chlorine MPC, and its cost is its energy, as at one price.
"""

import dataclasses
from typing import Any, NamedTuple

from qahc_env.network import FOOT, HOUR
from qahc_env.scenario.build import build_scenario
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario

GPM = 6.30902e-5  # m3/s
PAPER_GRAMIAN = {"step": 10, "horizon": HOUR, "cells": 100}
OPENING_HOURS = 6  # in which the paper asks for more controllability
WEIGHT = 1.0  # a full-speed trace is worth an average hour's energy

THREE_NODE_SPEED = 0.76  # at which the velocity in P1 lies around the paper's threshold
# The net inflow of Net1's tank in GPM, and the hours in which that flow is reversed.
NET1_SETTINGS = {"Hyd 1": (150, ()), "Hyd 2": (300, (6, 7, 8)), "Hyd 3": (450, (6, 7, 8, 16, 17, 18))}

_NET1_SHORTER = 10  # on the stock network no dose reaches a target within the paper's hour
_NET1_JUNCTIONS = ["11", "12", "13", "21", "23", "31", "32"]


class Case(NamedTuple):
    scenario: Scenario
    policy: str
    options: dict[str, Any]


def three_node(level_ft: float = 8, safe_ft: float = 1, demand: float = 1, chlorine: float = 0.5) -> Scenario:
    settings = {
        "tanks": {"initial_level": level_ft * FOOT, "safe_level": safe_ft * FOOT, "initial_chlorine": chlorine},
        "chlorine": {"initial": chlorine, "max_dose": 3.0},
        "demand": {"scale": demand},
        "gramian": PAPER_GRAMIAN,
    }
    return load_scenario("QAHC-ThreeNode-v0", dosing="mpc", settings=settings)


def short_net1(level_ft: float = 110, safe_ft: float = 105, demand: float = 1, tank_chlorine: float = 0.5) -> Scenario:
    settings = {
        "tanks": {"initial_level": level_ft * FOOT, "safe_level": safe_ft * FOOT, "initial_chlorine": tank_chlorine},
        "chlorine": {"dosing": "mpc", "sensors": ["13", "32"], "source": 0.5, "initial": 0.5},
        "demand": {"scale": demand},
        "gramian": PAPER_GRAMIAN,
    }
    inputs = load_scenario("QAHC-Net1-v0").inputs
    network = inputs.network.changed("links", length=inputs.network.links.length / _NET1_SHORTER)
    return build_scenario(dataclasses.replace(inputs, network=network, document=inputs.document.overridden(settings)))


def three_node_cases() -> dict[str, Case]:
    """The paper's tank heads of 912 ft, and of 908 ft with 909.5 ft safe, over a bottom at 904 ft."""
    later = {OPENING_HOURS: {"proxy": "energy", "weight": 0, "level": 0}}
    opening = {"weight": WEIGHT, "pipe_ends": True, "stages": later}
    return {
        "Scenario 1": Case(three_node(8, 1, demand=2), "coupled-energy", opening | {"level": 0.5}),
        "Scenario 2": Case(three_node(4, 5.5, demand=2, chlorine=0), "coupled-rank", opening),
    }


def net1_cases() -> dict[str, Case]:
    """The paper's heads lie below the stock tank's, so all are raised by 45 ft."""
    energy = {"proxy": "energy", "weight": WEIGHT, "targets": _NET1_JUNCTIONS, "level": 1.0}
    first = {"weight": WEIGHT, "targets": [*_NET1_JUNCTIONS, "2"], "stages": {OPENING_HOURS: energy}}
    return {
        "Scenario 1": Case(short_net1(115, 105, demand=0.8), "coupled-rank", first),
        "Scenario 2": Case(short_net1(110, 103, tank_chlorine=1.5), "coupled-energy", energy | {"level": 0}),
    }


def richmond_cases() -> dict[str, Case]:
    """With the task's own Gramian. Tanks that may not fall below their start stand for fixed flow directions."""
    task = load_scenario("QAHC-Richmond-v0")
    held = dict(zip(task.network.tank_ids, task.start_levels.mean(axis=1).tolist(), strict=True))
    variants: dict[str, dict[str, Any]] = {
        "90 % demand": {"demand": {"scale": 0.9}},
        "Full demand": {},
        "Tanks held": {"tanks": {"safe_level": held}},
    }
    chlorine = {"chlorine": {"dosing": "mpc", "setpoint": 2.0, "max_dose": 3.0}}
    return {
        name: Case(load_scenario(task, settings=chlorine | changes), "coupled-rank", {"weight": WEIGHT})
        for name, changes in variants.items()
    }
