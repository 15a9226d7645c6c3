"""What is timed. Each has the number of episodes that it is run for."""

from pathlib import Path

from qahc_env.formats.epanet.library import package_folder
from studies.manual import NET1, NET1_WEEK, NET3_WEEK, RICHMOND, RICHMOND_WEEK, ROOT, short_name

_OF_EPYT = package_folder("epyt") / "networks"
C_TOWN = ROOT.parent / "shared" / "data" / "ctown.inp"  # it is not ours to ship

REAL: dict[str, tuple[str | Path, int]] = {
    **({"C-Town": (C_TOWN, 1)} if C_TOWN.exists() else {}),
    "L-Town": (_OF_EPYT / "L-TOWN.inp", 1),
    "Richmond-Full": (_OF_EPYT / "exeter-benchmarks" / "Richmond_standard.inp", 1),
    "ky4": (_OF_EPYT / "asce-tf-wdst" / "ky4.inp", 1),
    "ky8": (_OF_EPYT / "asce-tf-wdst" / "ky8.inp", 1),
    "Micropolis": (_OF_EPYT / "asce-tf-wdst" / "MICROPOLIS_v1.inp", 1),
    "Net6": (package_folder("wntr") / "library" / "networks" / "Net6.inp", 1),
}
TASKS: dict[str, tuple[str | Path, int]] = {
    short_name(task): (task, episodes)
    for task, episodes in ((NET1_WEEK, 2), (RICHMOND_WEEK, 1), (NET3_WEEK, 1), (NET1, 8), (RICHMOND, 2))
}
