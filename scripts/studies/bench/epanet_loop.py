"""The bare EPANET loop, in the owa-epanet wheel: no actions, no observations, and the files opened beforehand."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

from epanet import toolkit as en
from timing import Run, rate_of, serve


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


def prepare(job: dict[str, Any]) -> tuple[Any, Run]:
    days = [open_day(path, job["quality_step"], job["tolerance"]) for path in job["files"]]

    def run() -> float:
        return rate_of(lambda: [list(solutions(day)) for day in days], job["hours"] * len(days))

    return [chlorine(day, job["nodes"]) for day in days], run


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve(prepare)
