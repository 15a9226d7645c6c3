"""An .npz of plain arrays and one JSON record. Weights and checkpoints are both kept so, and neither can run code."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from qahc_env import limits
from qahc_env.errors import InputError, first_fault
from qahc_env.formats.files import write_atomically
from qahc_env.stored.records import FORMATS, WEIGHTS, migrated

_OWN_MODEL_ADVICE = (
    ". A Stable-Baselines3 .zip can run code when it is loaded, so qahc does not load one. Load it in a make_policy "
    "function of your own, as docs/training.md shows under 'Score your own model'"
)

Arrays = dict[str, np.ndarray]
_Record = TypeVar("_Record", bound=BaseModel)


def write_archive(path: Path, kind: str, record: BaseModel, arrays: Mapping[str, np.ndarray]) -> None:
    text = json.dumps({"kind": kind, "format": FORMATS[kind]} | record.model_dump(mode="json"))
    content = io.BytesIO()
    np.savez(content, record=np.array(text.encode()), **arrays)  # type: ignore[arg-type]
    write_atomically(path, content.getvalue())


def read_archive(path: Path, kind: str, model: type[_Record], most_bytes: int) -> tuple[_Record, Arrays]:
    arrays = _read_arrays(path, kind, most_bytes)
    try:
        fields = json.loads(arrays.pop("record").item())
        found = fields.pop("kind")
    except (KeyError, ValueError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path}: this is not a {kind} file: it has no record of `qahc train`") from None
    if found != kind:
        raise InputError(f"{path}: this is a {found!s:.40} file, not a {kind} file")
    fields = migrated(path, kind, fields)
    for name, array in arrays.items():
        if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
            raise InputError(f"{path}: {name}: this array must hold finite numbers")
    try:
        return model.model_validate(fields), arrays
    except ValidationError as error:
        raise InputError(f"{path}: {first_fault(error)}") from None


def _read_arrays(path: Path, kind: str, most_bytes: int) -> Arrays:
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'this is not a regular file' if path.exists() else 'there is no such file'}")
        with zipfile.ZipFile(path) as archive:
            limits.check(str(path), "bytes of arrays", sum(item.file_size for item in archive.infolist()), most_bytes)
            if foreign := [name for name in archive.namelist() if not name.endswith(".npy")]:
                cause = f"this is not a {kind} file: it holds {foreign[0]!r:.60}, which is no array"
                raise InputError(f"{path}: {cause}{_OWN_MODEL_ADVICE if kind == WEIGHTS else ''}")
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each raise several kinds for a damaged file
        raise InputError(f"{path}: this is not a {kind} file, or it is damaged: {error}") from None
