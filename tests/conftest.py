import functools
import sys

import pytest

from command import run_qahc
from qahc_env.evaluation.inputs import FilesRead


@pytest.fixture
def qahc(capfd, tmp_path, monkeypatch):
    """The command, run in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr("qahc_cli.policies._imports", FilesRead())
    return functools.partial(run_qahc, capfd)
