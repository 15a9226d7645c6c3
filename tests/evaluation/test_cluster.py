"""Real processes, and real Dask workers on the loopback interface."""

import contextlib
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from distributed import LocalCluster

from episodes import CASES, NET1
from qahc_env import Notice, Results
from qahc_env.evaluation.benchmark import Entrant, benchmark
from qahc_env.evaluation.cluster import Workers
from qahc_env.scenario.load import load_scenario

POLICIES = """
import sys
from qahc_helper import SPEED

def make_policy(env):
    print("noise that must not reach stdout")
    return lambda observation: env.unwrapped.action_for([SPEED])

def broken(env):
    return lambda observation: 1 / 0

def exiting(env):
    return lambda observation: sys.exit(0)
"""
WAITS = """
import time

def make(env):
    print("\\u0141 waiting")  # in a letter that the output lacks, and not flushed
    time.sleep(60)
    print("Traceback: this worker was left behind", flush=True)
"""
ON_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=2, **ON_LOOPBACK) as started:
        yield started


def timeless(done):
    assert done.code == 0, done.err
    policies = done.json["policies"]
    return {name: {k: v for k, v in row.items() if not k.startswith("seconds")} for name, row in policies.items()}


def test_results_are_the_same_serial_with_jobs_and_on_workers_that_cannot_find_our_files(cluster, qahc):
    """The cluster was started in another folder, so none of these relative paths means anything to it."""
    Path("town.inp").write_bytes((CASES / "boosters.inp").read_bytes())
    Path("cluster_policies.py").write_text(POLICIES)
    Path("qahc_helper.py").write_text("SPEED = 1")
    policies = "random,rules,cluster_policies:broken,cluster_policies:exiting,cluster_policies:make_policy"
    command = ("benchmark", "town.inp", "--policies", policies, "--episodes", 5, "--hours", 4, "--json")
    serial = timeless(qahc(*command))
    assert serial["cluster_policies:broken"] == {"failed": "ZeroDivisionError: division by zero"}
    assert serial["cluster_policies:exiting"] == {"failed": "the policy, or a wrapper, called sys.exit(0)"}
    assert serial["cluster_policies:make_policy"]["episodes"] == 5
    assert timeless(qahc(*command, "--scheduler", cluster.scheduler_address)) == serial
    assert timeless(qahc(*command, "--episodes", 2, "--out", "runs"))["rules"]["episodes"] == 2
    resumed = qahc(*command, "--jobs", 2, "--out", "runs")
    assert timeless(resumed) == serial and "rules: reused 2 of 5" in resumed.err


def test_results_are_the_same_after_a_worker_is_killed(cluster, tmp_path):
    def make_policy(env):
        return lambda observation: env.action_space.sample()

    def kill_a_worker(done, total):
        if done == 3:
            killed.append(next(iter(cluster.workers.values())).pid)
            os.kill(killed[0], signal.SIGKILL)

    killed, entries = [], [Entrant("mine", make_policy, load_scenario(NET1), "test", range(40))]
    (disturbed,) = benchmark(entries, Workers(scheduler=cluster.scheduler_address), tmp_path, kill_a_worker)
    (serial,) = benchmark(entries, Workers())
    assert killed
    assert (disturbed.seeds, disturbed.episodes["score"]) == (serial.seeds, serial.episodes["score"])
    assert Results.load(tmp_path)[0].day == serial.day


def test_a_call_whose_process_dies_is_made_again_and_fails_alone_if_it_always_does(tmp_path):
    def die(mark, times):
        with mark.open("a") as file:
            file.write("x")
        return len(mark.read_text()) if len(mark.read_text()) > times else os._exit(1)

    done = dict(Workers(2).run(die, [(tmp_path / str(times), times) for times in (1, 9, 0)]))
    assert (done[0], done[2]) == (2, 1) and "unexpectedly terminated" in str(done[1])


def test_a_scheduler_without_workers_says_so_and_goes_on_when_one_joins():
    notices = []

    def add_a_worker(message, category, *place):
        if category is Notice:
            notices.append(str(message))
            empty.scale(1)

    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp", **ON_LOOPBACK) as empty,
        warnings.catch_warnings(action="always"),
    ):
        warnings.showwarning = add_a_worker
        assert list(Workers(scheduler=empty.scheduler_address).run(abs, [(-3,)])) == [(0, 3)]
    assert len(notices) == 1 and "has no workers" in notices[0]


def heed_ctrl_c():
    """Tests that run in the background inherit an ignored one."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextlib.contextmanager
def started(folder, *flags, until):
    """A benchmark, once its stderr has said this. It leads a process group, as in a terminal."""
    command = [sys.executable, "-m", "qahc_cli", "benchmark", NET1, "--episodes", "2", "--out", "runs", *flags]
    narrow = os.environ | {"PYTHONIOENCODING": "ascii"}
    with subprocess.Popen(
        command, cwd=folder, env=narrow, stderr=subprocess.PIPE, text=True, process_group=0, preexec_fn=heed_ctrl_c
    ) as process:
        try:
            assert any(until in line for line in process.stderr)
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_a_lost_scheduler_is_one_message(tmp_path):
    with (
        LocalCluster(n_workers=0, **ON_LOOPBACK) as empty,
        started(tmp_path, "--policies", "rules", "--scheduler", empty.scheduler_address, until="no workers") as process,
    ):
        empty.close()
        rest = process.stderr.read()
        assert process.wait() == 2 and "Traceback" not in rest, rest
    assert "the Dask scheduler was lost" in rest.splitlines()[-1]
    assert Results.load(tmp_path / "runs")[0].failed is None


@pytest.mark.parametrize(("kill", "number", "code"), [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGKILL, -9)])
def test_ctrl_c_or_a_kill_leaves_no_worker_and_no_traceback(tmp_path, kill, number, code):
    (tmp_path / "own.py").write_text(WAITS)
    with started(tmp_path, "--policies", "own.py:make", "--jobs", "2", until="waiting") as process:
        kill(process.pid, number)
        rest = process.stderr.read()  # to its end, so the workers have gone too
        assert process.wait() == code and "Traceback" not in rest, rest
    assert Results.load(tmp_path / "runs")[0].failed is None
    assert len(os.listdir(tmp_path / "runs")) == 1 or number == signal.SIGKILL  # which leaves its lock
