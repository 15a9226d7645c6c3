"""The bare EPANET loop, in the owa-epanet wheel: no actions, no observations, and the files opened beforehand."""

import json
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from epanet import toolkit as en
from timing import HOURS, seconds_for


def open_day(path: str, quality_step: int, tolerance: float) -> Any:
    project = en.createproject()
    en.open(project, path, os.devnull, "")
    en.setstatusreport(project, en.NO_REPORT)
    en.settimeparam(project, en.QUALSTEP, quality_step)
    en.setoption(project, en.TOLERANCE, tolerance)
    en.openH(project)
    en.openQ(project)
    return project


def solutions(project: Any) -> Iterator[int]:
    en.initH(project, en.INITFLOW)
    en.initQ(project, en.NOSAVE)
    step = 1
    while step > 0:
        en.runH(project)
        yield en.runQ(project)
        step = en.nextH(project)
        en.nextQ(project)


def chlorine(project: Any, nodes: list[str]) -> list[list[float]]:
    indices = [en.getnodeindex(project, node) for node in nodes]
    return [
        [en.getnodevalue(project, index, en.QUALITY) for index in indices]
        for time in solutions(project)
        if time and time % 3600 == 0
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = json.load(sys.stdin)
    projects = [open_day(path, job["quality_step"], job["tolerance"]) for path in job["files"]]
    result: dict[str, Any] = {"chlorine": [chlorine(project, job["nodes"]) for project in projects]}
    if job["timed"]:
        result["rate"] = HOURS * len(projects) / seconds_for(lambda: [list(solutions(day)) for day in projects])
    json.dump(result, sys.stdout)
