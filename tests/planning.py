"""What the tests of plans share."""

import numpy as np

import qahc_baselines
from episodes import CASES
from qahc_env.formats.epanet.library import package_folder
from studies.plan_judge import judge

OPERATION, DEFAULTS = CASES / "faults" / "operation", CASES / "defaults"
TOWN = OPERATION / "town.inp"
NET3 = package_folder("wntr") / "library/networks/Net3.inp"
BANDS = {"07:00-22:00": 0.3, "22:00-07:00": 0.1}
PRICES = np.array([0.1] * 7 + [0.3] * 15 + [0.1] * 2)


def plan(task=TOWN, start=None, hours=None, effort=0.005, state=None, **settings):
    return qahc_baselines.plan(task, start, hours, settings=settings, effort=effort, state=state)


def judged(found, path=TOWN, prices=PRICES, **conditions):
    """By plain EPANET on the file itself, at a 1 min step."""
    clock = found.scenario.clock
    return judge(path, found.speeds.to_dict("list"), clock.hours, prices, step=clock.step, **conditions)
