"""Two runs on one file."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import qahc_env
from episodes import NET1
from qahc_env import InputError, Results
from qahc_env.evaluation import results as results_module
from qahc_env.evaluation.benchmark import Entrant, benchmark
from qahc_env.evaluation.cluster import Workers
from qahc_env.formats.locks import all_claimed, claimed
from qahc_env.scenario.load import load_scenario

HOLDER = """
import pathlib
from qahc_env.formats.locks import claimed
with claimed(pathlib.Path("runs/QAHC-Net1-v0.test.rules.results.json")):
    print("held", flush=True)
    input()
"""


def steady(env):
    return lambda observation: [0.3]


def test_another_process_is_refused_and_a_killed_one_blocks_nothing(qahc):
    command = ("benchmark", NET1, "--episodes", 1, "--hours", 1, "--out", "runs", "--policies")
    with subprocess.Popen([sys.executable, "-c", HOLDER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline().strip() == b"held"
        refused = qahc(*command, "random,rules")
        assert refused.code == 2 and "rules.results.json: another run is writing this" in refused.err
        assert qahc(*command, "random").code == 0
        holder.kill()
    assert qahc(*command, "rules").code == 0
    assert sorted(os.listdir("runs")) == [f"{NET1}.test.{policy}.results.json" for policy in ("random", "rules")]


def test_a_benchmark_holds_its_file_against_a_save_and_another_benchmark(tmp_path, monkeypatch):
    monkeypatch.setattr(results_module, "_SAVE_WAIT_SECONDS", 0)
    entries = [Entrant("steady", steady, load_scenario(NET1, hours=1), "test", range(2))]
    other, tried = qahc_env.evaluate(steady, NET1, 1, seed=9, hours=1), []

    def intrude(done, total):
        for write in (lambda: other.save(tmp_path), lambda: benchmark(entries, Workers(), tmp_path)):
            with pytest.raises(InputError, match="another run is writing"):
                write()
        tried.append(done)

    benchmark(entries, Workers(), tmp_path, intrude)
    assert (tried, Results.load(tmp_path)[0].seeds) == ([0, 1, 2], [0, 1])


def test_results_of_other_settings_that_are_saved_at_once_are_all_kept(tmp_path):
    runs = [qahc_env.evaluate(steady, NET1, 1, hours=hours) for hours in (1, 2, 3)]
    with ThreadPoolExecutor(3) as pool:
        paths = set(pool.map(lambda run: run.save(tmp_path), runs))
    assert len(paths) == 3 and paths == set(tmp_path.iterdir())


def test_a_claim_is_exclusive_although_its_marker_comes_and_goes(tmp_path):
    def count(_):
        try:
            with claimed(tmp_path / "count"):
                (tmp_path / "count").write_text(str(int((tmp_path / "count").read_text()) + 1))
        except InputError:
            return 0
        return 1

    (tmp_path / "count").write_text("0")
    with ThreadPoolExecutor(4) as pool:
        claims = sum(pool.map(count, range(1000)))
    assert int((tmp_path / "count").read_text()) == claims > 0
    assert os.listdir(tmp_path) == ["count"]


def test_more_files_can_be_claimed_than_a_process_may_open_at_first(tmp_path):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, before[1]))
    try:
        with all_claimed(tmp_path / f"{seed}.npz" for seed in range(300)):
            assert len(os.listdir(tmp_path)) == 300
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


@pytest.mark.parametrize(
    ("held", "command"),
    [
        ("runs/a-1.npz", ("train", NET1, "--steps", 48, "--seeds", 2, "--out", "runs/a.npz")),
        ("runs/own-v0", ("dataset", NET1, "--id", "own-v0")),
        ("runs/sweep.md", ("sweep", NET1, "--out", "runs")),
        ("runs/table.md", ("paper", "--out", "runs")),
    ],
)
def test_every_long_command_is_refused_before_it_writes(qahc, tmp_path, monkeypatch, held, command):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "runs"))
    with claimed(Path(held)):
        done = qahc(*command)
    assert done.code == 2 and f"{Path(held)}: another run is writing this" in done.err
    assert os.listdir("runs") == []
