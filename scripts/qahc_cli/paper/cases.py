"""The inputs of the case studies: the paper's figures, then its authors' from other work, and ours for the rest.

They were fixed before they were run: do not tune them towards the paper's figures.
Every run is the noise-free day, under the chlorine MPC, and its cost is its energy, as at one price.
"""

from pathlib import Path
from typing import Any

import numpy as np

from qahc_cli.paper.runs import CaseStudy, PlayedDay
from qahc_env.network import FOOT, HOUR
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario

GPM = 6.30902e-5  # m3/s
PAPER_TRANSPORT = {"transport": "upwind"}
PAPER_GRAMIAN = {"step": 10, "horizon": HOUR, "cells": 100}
OPENING_HOURS = 6  # in which the paper asks for more controllability
DECOUPLED_FROM = 20  # the hour from which the paper's first scenario on Net1 falls back on the decoupled problem
WEIGHT = 1.0  # a full-speed trace is worth an average hour's energy
SETPOINT = 2.0  # mg/L: the only one that the paper states

THREE_NODE_GPM = (240, 400, 600, 800) * 6  # by hour, from github.com/ShenWang9202/Water-Quality-Modeling-and-Control
THREE_NODE_SPEED = 0.97  # at which the tank fills all day, and P1 is below the paper's threshold at peak demand
# The net inflow of Net1's tank in GPM, and the hours in which that flow is reversed.
NET1_SETTINGS = {"Hyd 1": (150, ()), "Hyd 2": (300, (6, 7, 8)), "Hyd 3": (450, (6, 7, 8, 16, 17, 18))}

_NET1_JUNCTIONS = ["2", "3", "4", "5", "7", "8", "9"]  # those without a booster
# By tank, the junctions along its main. 753, on the way to F, stands just behind a booster and would drown the rest.
_RICHMOND_MAINS = {
    "A": ["164", "284"],
    "B": ["284", "364"],
    "C": ["249", "637"],
    "D": ["264", "312"],
    "E": ["701", "729"],
    "F": [],
}
_RICHMOND_DEAD_ENDS = ["10", "325"]  # the third, 1302, has a booster


def three_node(level_ft: float = 4, safe_ft: float = 0, chlorine: float = 0.5) -> Scenario:
    """With a set point of 1 mg/L: a day's inflow cannot bring the tank to 2."""
    settings = {
        "tanks": {"initial_level": level_ft * FOOT, "safe_level": safe_ft * FOOT, "initial_chlorine": chlorine},
        "chlorine": PAPER_TRANSPORT | {"initial": chlorine, "max_dose": 3.0},
        "demand": {"values": THREE_NODE_GPM, "unit": "gpm"},
        "gramian": PAPER_GRAMIAN,
    }
    return load_scenario("QAHC-ThreeNode-v0", dosing="mpc", settings=settings)


def net1(level_ft: float = 10, safe_ft: float = 0, demand: float = 1, tank_chlorine: float = 0.5) -> Scenario:
    places = {"boosters": ["1", "6"], "sensors": ["4", "9"]}
    settings = {
        "pumps": {"min_speed": 0.7},
        "tanks": {"initial_level": level_ft * FOOT, "safe_level": safe_ft * FOOT, "initial_chlorine": tank_chlorine},
        "chlorine": PAPER_TRANSPORT | places | {"setpoint": SETPOINT, "initial": 0.5},
        "demand": {"scale": demand},
        "gramian": PAPER_GRAMIAN,
    }
    return load_scenario(Path(__file__).with_name("net1.inp"), dosing="mpc", settings=settings)


def three_node_cases() -> dict[str, CaseStudy]:
    """The paper's tank heads of 912 ft, and of 908 ft with 909.5 ft safe, over a bottom at 904 ft."""
    later = {OPENING_HOURS: {"proxy": "energy", "weight": 0, "level": 0}}
    opening = {"weight": WEIGHT, "pipe_ends": True, "stages": later}
    return {
        "Scenario 1": CaseStudy(three_node(8, 0), "coupled-energy", opening | {"level": 0.5}),
        "Scenario 2": CaseStudy(three_node(4, 5.5, chlorine=0), "coupled-rank", opening),
    }


def net1_cases() -> dict[str, CaseStudy]:
    """Scenario 2's safe head of 908 ft lies below the tank's bottom, so both its heads are raised by 5 ft."""
    energy = {"proxy": "energy", "weight": WEIGHT, "targets": _NET1_JUNCTIONS, "level": 1.0}
    first = {"weight": WEIGHT, "targets": [*_NET1_JUNCTIONS, "11"], "stages": {OPENING_HOURS: energy}}
    return {
        "Scenario 1": CaseStudy(net1(10, 0), "coupled-rank", first),
        "Scenario 2": CaseStudy(net1(10, 3, demand=1.25, tank_chlorine=1.5), "coupled-energy", energy | {"level": 0}),
    }


def richmond_cases() -> dict[str, CaseStudy]:
    """With the task's own Gramian. Tanks that may not fall below their start stand for fixed flow directions."""
    task = load_scenario("QAHC-Richmond-v0")
    held = dict(zip(task.network.tank_ids, task.start_levels.mean(axis=1).tolist(), strict=True))
    variants: dict[str, dict[str, Any]] = {
        "90 % demand": {"demand": {"scale": 0.9}},
        "Full demand": {},
        "Tanks held": {"tanks": {"safe_level": held}},
    }
    chlorine = {"chlorine": PAPER_TRANSPORT | {"dosing": "mpc", "setpoint": SETPOINT, "max_dose": 3.0}}
    scenarios = {name: load_scenario(task, settings=chlorine | changes) for name, changes in variants.items()}
    return {name: CaseStudy(own, "coupled-rank", {"weight": WEIGHT}, moving_targets) for name, own in scenarios.items()}


def moving_targets(decoupled: PlayedDay) -> dict[int, dict[str, Any]]:
    """Stages for Richmond: the dead ends, and each tank that the decoupled run fills in that hour, with its main."""
    tank_ids, stages = decoupled.scenario.network.tank_ids, {}
    for hour, rises in enumerate(np.diff(decoupled.recording.trace.levels, axis=0)[:24]):
        filling = [tank for tank, rise in zip(tank_ids, rises, strict=True) if rise > 0]
        mains = [node for tank in filling for node in (*_RICHMOND_MAINS[tank], tank)]
        stages[hour] = {"targets": list(dict.fromkeys([*_RICHMOND_DEAD_ENDS, *mains]))}
    return stages
