"""Policies that exit, miscount or print, and output that cannot hold every letter."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import qahc_env
from episodes import NET1
from qahc_cli.main import main
from qahc_env import InputError, Results, limits
from towns import town

EXITS = {
    "as it is made": "make = lambda env: sys.exit(0)",
    "as it acts": "make = lambda env: lambda observation: sys.exit(0)",
    "in reset": "def make(env):\n    policy = lambda observation: [1]\n    policy.reset = sys.exit\n    return policy",
}
PRINTS = """
import atexit, ctypes, sys
libc = ctypes.CDLL(None)
atexit.register(libc.puts, b"at exit")

def make(env):
    libc.puts(b"from C")
    print("from Python", file=sys.__stdout__)
    return lambda observation: [1]
"""


def counting(fallbacks):
    def make_policy(env):
        def policy(observation):
            return [0.3]

        policy.fallbacks = fallbacks
        return policy

    return make_policy


@pytest.mark.parametrize("when", EXITS)
def test_a_policy_that_exits_has_failed(qahc, when):
    Path("own.py").write_text(f"import sys\n{EXITS[when]}")
    rows = qahc("benchmark", NET1, "--hours", 1, "--episodes", 1, "--policies", "own.py:make,rules", "--json").json
    assert "called sys.exit(" in rows["policies"]["own.py:make"]["failed"] and "score" in rows["policies"]["rules"]
    done = qahc("run", NET1, "--hours", 1, "--policy", "own.py:make")
    assert done.code == 2 and "called sys.exit(" in done.err


def test_so_has_a_wrapper():
    with pytest.raises(InputError, match=r"called sys\.exit\(3\)"):
        qahc_env.evaluate(
            counting(0), NET1, 1, wrappers=[lambda env: gym.wrappers.TransformReward(env, lambda _: sys.exit(3))]
        )


@pytest.mark.parametrize(
    "fallbacks", [np.nan, np.inf, -1, 1e308, 10**400, None, "3", [1, 2], 1j], ids=lambda x: f"{x!r:.8}"
)
def test_fallbacks_must_be_a_count(fallbacks):
    with pytest.raises(InputError, match="`fallbacks` must be a number"):
        qahc_env.evaluate(counting(fallbacks), NET1, 1, hours=1)


def test_only_what_can_be_opened_again_is_saved(tmp_path, monkeypatch):
    results = qahc_env.evaluate(counting(np.int64(2)), NET1, 1)
    monkeypatch.setattr(limits, "FILE_BYTES", results.save(tmp_path / "whole").stat().st_size - 1)
    results.save(tmp_path)
    results.episodes["fallbacks"][0] = np.nan
    with pytest.raises(InputError, match=r"not saved.*fallbacks"):
        results.save(tmp_path)
    (saved,) = Results.load(tmp_path)
    assert (saved.episodes["fallbacks"], saved.day) == ([2], None)


@pytest.mark.skipif(os.name != "posix", reason="it calls the C library")
def test_what_a_policy_prints_into_any_buffer_stays_out_of_the_json(tmp_path):
    (tmp_path / "own.py").write_text(PRINTS)
    command = ("-m", "qahc_cli", "benchmark", NET1, "--episodes", "1", "--policies", "own.py:make", "--json")
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    done = subprocess.run([sys.executable, *command], cwd=tmp_path, env=buffered, capture_output=True, text=True)
    assert json.loads(done.stdout)["policies"]["own.py:make"]["episodes"] == 1
    assert all(text in done.stderr for text in ("from C", "from Python", "at exit"))


@pytest.mark.filterwarnings("default::qahc_env.Notice")
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_no_command_fails_on_a_letter_that_its_output_lacks(tmp_path, monkeypatch, encoding):
    def run(*arguments):
        streams = [io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2)]
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.setattr(sys, "stdout", streams[0])
            patch.setattr(sys, "stderr", streams[1])
            main(list(arguments))
        assert b"\\u0141" in b"".join(stream.buffer.getvalue() for stream in streams), arguments
        return stop.value.code

    monkeypatch.chdir(tmp_path)
    Path("Łódź.inp").write_text(town().replace("\nT ", "\nŁódź ").replace(" B T ", " B Łódź "), encoding="utf-8")
    assert run("inspect", "Łódź.inp") == 0
    for command in ("simulate", "verify", "run"):
        assert run(command, "Łódź.inp", "--hours", "1") == 0
    assert run("benchmark", "Łódź.inp", "--hours", "1", "--episodes", "1", "--policies", "rules", "--out", "Łódź") == 0
    assert run("report", "Łódź") == 0
    assert run("run", "Łódź.toml") == 2
