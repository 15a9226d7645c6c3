"""Reading users' files whatever saved them, and writing ours atomically."""

import codecs
import contextlib
import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

from qahc_env import limits
from qahc_env.errors import InputError


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a regular file")
        limits.check(str(path), "bytes", path.stat().st_size, limits.FILE_BYTES)
        return path.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None


def read_text(path: Path) -> str:
    """The text of a UTF-8, UTF-16 or Windows/Latin-1 file, without its BOM and with "\\n" ending each line."""
    data = read_bytes(path)
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: this is not a text file")


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ("utf-16",)
    start = data[:400]
    if start.count(0) > len(start) // 4:
        return ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be",)
    return ("utf-8", "cp1252", "latin-1")


def refuse_to_replace(target: Path, inputs: Iterable[Path]) -> None:
    written = os.path.realpath(target)  # as `write_atomically` finds it, also behind a folder that does not exist
    if os.path.isfile(written) and any(os.path.exists(path) and os.path.samefile(written, path) for path in inputs):
        raise InputError(f"{target}: this file is one of the inputs, and would be lost. Choose another name")


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace a file whole or not at all. Missing folders are made. Links, pipes and devices are written through."""
    data, target = content.encode() if isinstance(content, str) else content, Path(os.path.realpath(path))
    try:
        for stream in (Path(path), target):  # a pipe such as /dev/stdout has no real path
            if stream.exists() and not stream.is_file():
                stream.write_bytes(data)
                return
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            draft.write_bytes(data)
            if target.exists():
                with contextlib.suppress(PermissionError):  # some file systems have no modes
                    shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
