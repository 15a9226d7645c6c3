"""Real Dask workers on the loopback interface."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster

from command import Done
from episodes import CASES, NET1
from qahc_env import Results
from qahc_env.evaluation.benchmark import Entry, benchmark
from qahc_env.evaluation.cluster import Workers
from qahc_env.scenario.load import load_scenario

POLICIES = """
from qahc_helper import SPEED

def make_policy(env):
    print("noise that must not reach stdout")
    return lambda observation: env.unwrapped.action_for([SPEED])

def broken(env):
    return lambda observation: 1 / 0
"""


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as started:
        yield started


def timeless(done):
    assert done.code == 0, done.err
    policies = done.json["policies"]
    return {name: {k: v for k, v in row.items() if not k.startswith("seconds")} for name, row in policies.items()}


def test_results_are_the_same_serial_with_jobs_and_on_workers_that_cannot_find_our_files(cluster, qahc):
    """The cluster was started in another folder, so none of these relative paths means anything to it."""
    Path("town.inp").write_bytes((CASES / "boosters.inp").read_bytes())
    Path("cluster_policies.py").write_text(POLICIES)
    Path("qahc_helper.py").write_text("SPEED = 0.9")
    policies = "random,rules,cluster_policies:broken,cluster_policies:make_policy"
    command = ("benchmark", "town.inp", "--policies", policies, "--episodes", 5, "--hours", 4, "--json")
    serial = timeless(qahc(*command))
    assert serial["cluster_policies:broken"] == {"failed": "ZeroDivisionError: division by zero"}
    assert serial["cluster_policies:make_policy"]["episodes"] == 5
    assert timeless(qahc(*command, "--scheduler", cluster.scheduler_address)) == serial
    assert timeless(qahc(*command, "--jobs", 2)) == serial


def test_results_are_the_same_after_a_worker_is_killed(cluster, tmp_path):
    def make_policy(env):
        return lambda observation: env.action_space.sample()

    def kill_a_worker(done, total):
        if done == 3:
            killed.append(next(iter(cluster.workers.values())).pid)
            os.kill(killed[0], signal.SIGKILL)

    killed, entries = [], [Entry("mine", make_policy, load_scenario(NET1), "test", range(40))]
    (disturbed,) = benchmark(entries, Workers(scheduler=cluster.scheduler_address), tmp_path, kill_a_worker)
    (serial,) = benchmark(entries, Workers())
    assert killed
    assert (disturbed.seeds, disturbed.episodes["score"]) == (serial.seeds, serial.episodes["score"])
    assert Results.load(tmp_path)[0].day == serial.day


def test_jobs_work_from_a_process_that_has_imported_nothing_else(qahc):
    command = ("benchmark", NET1, "--policies", "rules,ppo", "--episodes", "2", "--json")
    done = subprocess.run([sys.executable, "-m", "qahc_cli", *command, "--jobs", "2"], capture_output=True, text=True)
    assert timeless(Done(done.returncode, done.stdout, done.stderr)) == timeless(qahc(*command))
