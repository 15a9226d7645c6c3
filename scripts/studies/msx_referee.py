"""EPANET-MSX as the referee of by-products. It gets an exported episode and the model's equations, and solves both."""

import ctypes.util
import dataclasses
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import qahc_baselines
from qahc_env import network as nw
from qahc_env.formats.epanet.library import package_folder
from qahc_env.formats.epanet.portable import portable
from qahc_env.formats.epanet.units import VISCOSITY
from qahc_env.formats.export import inp_text
from qahc_env.network.chemistry import Byproducts
from qahc_env.network.operation import Operation
from qahc_env.task.recording import Recording

BYPRODUCTS = {"source_organic_matter": 1.5}  # the keys with which the manual's figures are measured

SPECIES = {"thm": "THM, ug/L", "chlorine": "Chlorine, mg/L", "organic_matter": "Organic matter, mg/L"}
_TOLERANCE = 0.001  # mg/L
_SOURCE_WORDS = ("CONCEN", "MASS", "SETPOINT", "FLOWPACED")


class MsxRun(NamedTuple):
    """By node, at the end of each hour."""

    chlorine: np.ndarray
    organic_matter: np.ndarray
    thm: np.ndarray
    seconds: float  # of CPU time, once the files were open


class Comparison(NamedTuple):
    """Of one species, by hour and by junction or tank."""

    ours: np.ndarray
    msx: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.abs(self.ours - self.msx)

    @property
    def worst_node_share(self) -> float:
        """The highest of any node's mean error over its own mean."""
        return float((self.errors.mean(axis=0) / self.msx.mean(axis=0).clip(min=_TOLERANCE)).max())


def can_run_msx() -> bool:
    return sys.platform == "linux" and ctypes.util.find_library("gomp") is not None


def compare_with_msx(env: gym.Env, step: int, solver: str = "EUL") -> dict[str, Comparison]:
    """By species, over the episode of seed 0 under `rules`. The step and the solver are MSX's."""
    task: Any = env.unwrapped
    policy = qahc_baselines.make("rules", task)
    observation, _ = task.reset(seed=0)
    recording, hours = Recording(task.scenario, task.episode_state), []
    for _ in range(task.scenario.hours):
        observation, *_ = task.step(policy(observation))
        recording.add(task.episode_state)
        hours.append(task.physics())
    msx = run_msx(recording.operation(), step, _TOLERANCE, solver)
    computed = task.scenario.network.nodes.kind != nw.RESERVOIR
    return {
        name: Comparison(np.array([getattr(hour, name)[computed] for hour in hours]), getattr(msx, name)[:, computed])
        for name in SPECIES
    }


def run_msx(operation: Operation, step: int, tolerance: float, solver: str = "EUL") -> MsxRun:
    """`step` is in seconds and divides an hour. MSX joins parcels of water that differ by under `tolerance` mg/L.

    `solver` is MSX's name for one: Euler's is exact enough at 10 s, and longer steps need "RK5".
    """
    network, byproducts = operation.network, operation.network.chemistry.byproducts
    if byproducts is None or network.chemistry.wall_order != 1 or not network.options.diffusivity > 0:
        raise ValueError("the MSX model is of by-products, with first-order wall decay that mass transfer limits")
    operation = dataclasses.replace(operation, network=network.with_chemistry(byproducts=None, age=None))
    replayed = operation.as_network()
    lines = [_equations(network, byproducts, step, tolerance, solver), *_parameters(portable(replayed))]
    for species, carrier in (
        ("CL", replayed),
        ("ORG", _as_chlorine(replayed, byproducts.organic_matter, byproducts.inflow_organic_matter)),
        ("THM", _as_chlorine(replayed, byproducts.thm, byproducts.inflow_thm)),
    ):
        lines += _start_and_sources(species, portable(carrier))
    job = {"folder": str(package_folder("epyt") / "libraries" / "glnx"), "nodes": network.node_ids, "species": 3}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "network.inp").write_text(inp_text(operation), "utf-8")
        Path(folder, "model.msx").write_text("\n".join(lines) + "\n", "utf-8")
        command = [sys.executable, str(Path(__file__).with_name("msx_loop.py"))]
        variables = os.environ | {"OMP_NUM_THREADS": "1", "LD_LIBRARY_PATH": folder}  # for the compiled model
        done = subprocess.run(command, input=json.dumps(job), text=True, cwd=folder, env=variables, capture_output=True)
        if done.returncode:
            raise RuntimeError(f"MSX: {done.stderr}")
        result = json.loads(Path(folder, "result.json").read_text())
    chlorine, organic_matter, thm = np.swapaxes(result["hours"], 0, 1)
    return MsxRun(chlorine, organic_matter, thm, result["seconds"])


def _equations(network: nw.Network, byproducts: Byproducts, step: int, tolerance: float, solver: str) -> str:
    """In m, hours and mg/L. MSX's own Re takes EPANET's usual viscosity, and its D and Len follow the file's units.

    Its STEP crashes once compiled, so SGN chooses among EPANET's Sherwood numbers.
    """
    viscosity, diffusivity = network.options.viscosity, network.options.diffusivity
    schmidt = viscosity / diffusivity
    compiler = "GC" if shutil.which("gcc") else "NONE"  # compiled, it is several times as fast
    return f"""
[OPTIONS]
RATE_UNITS HR
SOLVER {solver}
COMPILER {compiler}
TIMESTEP {step}
[SPECIES]
BULK CL MG {tolerance} 1e-6
BULK ORG MG {tolerance} 1e-6
BULK THM UG {tolerance * max(byproducts.thm_yield, 1)} 1e-6
[COEFFICIENTS]
PARAMETER Kb 0
PARAMETER Kw 0
PARAMETER Bore 1
PARAMETER Reach 1
[TERMS]
Used {byproducts.rate * nw.HOUR:.12f}*CL*ORG
Rey Re*{VISCOSITY / viscosity:.12f}
Graetz Rey*{schmidt:.6f}*Bore/Reach
Laminar 2 + (1 + SGN(Rey - 1))/2*(1.65 + 0.0668*Graetz/(1 + 0.04*Graetz^0.667))
Sherwood (1 - SGN(Rey - 2300))/2*Laminar + (1 + SGN(Rey - 2300))/2*{0.0149 * schmidt**0.333:.12f}*Rey^0.88
Wall 4/Bore*Kw/(1 + Kw*Bore/(Sherwood*{diffusivity * nw.HOUR:.15f}))
[PIPES]
RATE CL 0 - Used - (Kb + Wall)*CL
RATE ORG 0 - {byproducts.organic_yield:.12f}*Used
RATE THM {byproducts.thm_yield:.12f}*Used
[TANKS]
RATE CL 0 - Used - Kb*CL
RATE ORG 0 - {byproducts.organic_yield:.12f}*Used
RATE THM {byproducts.thm_yield:.12f}*Used
"""


def _parameters(network: nw.Network) -> Iterator[str]:
    yield "[PARAMETERS]"
    for name, pipe in zip(network.link_ids, network.links, strict=True):
        if pipe.kind == nw.PIPE:
            rates = {"Kb": pipe.bulk_decay * nw.HOUR, "Kw": pipe.wall_decay * nw.HOUR}
            for key, value in (rates | {"Bore": pipe.diameter, "Reach": pipe.length}).items():
                yield f"PIPE {name} {key} {value}"
    for name, tank in zip(network.tank_ids, network.tanks, strict=True):
        yield f"TANK {name} Kb {tank.decay * nw.HOUR}"


def _as_chlorine(network: nw.Network, at_start: np.ndarray, of_inflows: np.ndarray) -> nw.Network:
    """With another species in chlorine's place, so that it too reaches the nodes that the export adds."""
    sources = [(node, nw.CONCEN, of_inflows[node], nw.NONE) for node in np.flatnonzero(of_inflows)]
    network = network.changed("nodes", chlorine=at_start)
    return dataclasses.replace(network, sources=nw.rows_table(sources, nw.SOURCE))


def _start_and_sources(species: str, network: nw.Network) -> Iterator[str]:
    """EPANET fills each pipe from its second node, and MSX must be told to."""
    yield "[QUALITY]"
    by_node, by_link = network.nodes.chlorine, network.nodes.chlorine[network.links.end]
    for kind, ids, values in (("NODE", network.node_ids, by_node), ("LINK", network.link_ids, by_link)):
        yield from (f"{kind} {name} {species} {value}" for name, value in zip(ids, values, strict=True))
    for node, source, strength, pattern in network.sources.tolist():
        strength *= 60_000 if source == nw.MASS else 1  # mg a minute
        name = "" if pattern == nw.NONE else f"at{node}"
        yield f"[SOURCES]\n{_SOURCE_WORDS[source]} {network.node_ids[node]} {species} {strength} {name}\n[PATTERNS]"
        yield from (f"{name} {factor}" for factor in (network.patterns[pattern] if name else ()))
