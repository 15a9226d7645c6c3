"""No output replaces an input, and links and pipes are written through."""

import os
import shutil
import stat
import sys
from pathlib import Path

import pytest

from episodes import CASES, THREE_NODE
from qahc_agents.shipped import FOLDER
from qahc_env.formats.files import write_atomically

POLICY = "import helper_of_pol\n\ndef f(env):\n    return lambda observation: [1.0]\n"


@pytest.mark.parametrize(
    "command",
    [
        *(("run", "town.inp", flag) for flag in ("--export", "--csv", "--plot")),
        *(("plan", "town.inp", flag) for flag in ("--export", "--csv", "--plot")),
        ("simulate", "town.inp", "--csv"),
    ],
    ids=" ".join,
)
def test_the_network_survives_every_spelling_of_its_name(qahc, command):
    shutil.copy(CASES / "boosters.inp", "town.inp")
    Path("link.png").symlink_to("town.inp")
    for name in ("absent/../town.inp", "link.png", "absent/../link.png"):
        done = qahc(*command, name)
        assert done.code == 2 and "one of the inputs" in done.err
    assert Path("town.inp").read_bytes() == (CASES / "boosters.inp").read_bytes() and not Path("absent").exists()


@pytest.mark.parametrize(
    ("policy", "output"),
    [("pol.py:f", "pol.py"), ("pol:f", "pol.py"), ("pol.py:f", "helper_of_pol.py"), ("a.npz", "a.npz")],
)
def test_a_policys_files_survive(qahc, policy, output, monkeypatch):
    monkeypatch.setitem(sys.modules, "helper_of_pol", None)
    del sys.modules["helper_of_pol"]
    Path("pol.py").write_text(POLICY)
    Path("helper_of_pol.py").write_text("SPEED = 1\n")
    shutil.copy(FOLDER / "ppo-ThreeNode-0.npz", "a.npz")
    before = Path(output).read_bytes()
    done = qahc("run", THREE_NODE, "--hours", 2, "--policy", policy, "--export", output)
    assert done.code == 2 and "one of the inputs" in done.err and Path(output).read_bytes() == before


def test_what_a_policy_reads_survives(qahc):
    Path("speed.txt").write_text("1")
    Path("reader.py").write_text("def make(env):\n    return lambda _: [float(open('speed.txt').read())]")
    done = qahc("run", THREE_NODE, "--hours", 2, "--policy", "reader.py:make", "--csv", "speed.txt")
    assert (done.code, Path("speed.txt").read_text()) == (2, "1")


def test_a_link_stays_a_link_and_a_private_file_stays_private(tmp_path):
    link, file = tmp_path / "link", tmp_path / "far" / "file"
    link.symlink_to(file)
    write_atomically(link, "first")
    file.chmod(0o600)
    write_atomically(link, "second")
    assert (link.is_symlink(), file.read_text(), stat.S_IMODE(file.stat().st_mode)) == (True, "second", 0o600)


def test_pipes_are_written_through(tmp_path):
    os.mkfifo(named := tmp_path / "pipe")
    unnamed = os.pipe()
    for path, end in ((named, os.open(named, os.O_RDONLY | os.O_NONBLOCK)), (f"/dev/fd/{unnamed[1]}", unnamed[0])):
        write_atomically(path, "through")
        assert os.read(end, 99) == b"through"
        os.close(end)
    os.close(unnamed[1])
    assert named.is_fifo()
