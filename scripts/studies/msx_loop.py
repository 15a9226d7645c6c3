"""Run EPANET-MSX in the current folder, and save each species by hour and node, with the CPU time that it took.

It is a process of its own because MSX has one global project, keeps its scratch files in the current folder, and binds
to whichever EPANET library was loaded first.
"""

import ctypes
import json
import sys
import time
from typing import Any

_NODE = 0
_FIRST_ERROR = 100  # lower codes are warnings


def checked(library: ctypes.CDLL, function: str, *arguments: Any) -> None:
    if (code := getattr(library, function)(*arguments)) >= _FIRST_ERROR:
        sys.exit(f"{function} failed with error {code}")


def run(folder: str, nodes: list[str], species: int) -> dict[str, Any]:
    epanet = ctypes.CDLL(f"{folder}/libepanet2.so", ctypes.RTLD_GLOBAL)
    msx = ctypes.CDLL(f"{folder}/epanetmsx.so")
    checked(epanet, "ENopen", b"network.inp", b"report", b"")
    checked(msx, "MSXopen", b"model.msx")
    index, value = ctypes.c_int(), ctypes.c_double()
    now, left = ctypes.c_double(), ctypes.c_double(1)

    def reading(node: str, kind: int) -> float:
        checked(epanet, "ENgetnodeindex", node.encode(), ctypes.byref(index))
        checked(msx, "MSXgetqual", _NODE, index, kind, ctypes.byref(value))
        return value.value

    hours, start = [], time.process_time()
    checked(msx, "MSXsolveH")
    checked(msx, "MSXinit", 0)
    while left.value > 0:
        checked(msx, "MSXstep", ctypes.byref(now), ctypes.byref(left))
        if now.value % 3600 == 0:
            hours.append([[reading(node, kind + 1) for node in nodes] for kind in range(species)])
    return {"hours": hours, "seconds": time.process_time() - start}


if __name__ == "__main__":
    with open("result.json", "w") as result:  # MSX writes to the standard output
        json.dump(run(**json.load(sys.stdin)), result)
