"""A run's figures, for TensorBoard. Its own writer is a thread, which meets a full disk with a traceback."""

import io
import itertools
import os
import time
import warnings
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from qahc_env.errors import InputError, Notice
from qahc_env.formats.files import write_atomically


class Log:
    """One file for each round. Training goes on where it cannot be written."""

    def __init__(self) -> None:
        self._has_failed = False

    def add(self, folder: Path, steps: int, figures: dict[str, float], is_first: bool) -> None:
        event, content = Event(wall_time=time.time(), step=steps), io.BytesIO()
        for name, value in figures.items():
            event.summary.value.add(tag=name, simple_value=value)
        RecordWriter(content).write(event.SerializeToString())
        try:
            if is_first and folder.is_dir() and any(folder.iterdir()):  # an earlier run's, whose weights have gone
                names = (f"{folder}.{number}" for number in itertools.count(1))
                folder.rename(next(name for name in names if not os.path.lexists(name)))
            write_atomically(folder / f"events.out.tfevents.{int(event.wall_time)}.{steps:011d}", content.getvalue())
        except (InputError, OSError) as error:
            if not self._has_failed:
                warnings.warn(f"{error}. Training goes on without its log", Notice, stacklevel=2)
            self._has_failed = True
