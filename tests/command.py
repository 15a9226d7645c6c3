"""Run the qahc command in this process."""

import json
from typing import NamedTuple

from qahc_cli.main import main


class Done(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        content = json.loads(self.out)
        assert content["format"] == 1
        return content


def run_qahc(capfd, *arguments):
    capfd.readouterr()
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return Done(stop.code, *capfd.readouterr())
    raise AssertionError("the command did not exit")
