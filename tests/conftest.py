import functools
import sys

import pytest

from command import run_qahc


@pytest.fixture
def qahc(capfd, tmp_path, monkeypatch):
    """The command, run in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    return functools.partial(run_qahc, capfd)
