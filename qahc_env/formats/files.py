"""Reading users' files whatever saved them, and writing ours atomically."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

import chardet

from qahc_env import limits
from qahc_env.errors import InputError

CODE_PAGES = {"cp1252": "Windows-1252", "iso8859-1": "Latin-1"}
# With any other code page on offer, a short Western file is often taken for that.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", *CODE_PAGES)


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
    return read_decoded(path)[0]


def read_decoded(path: Path) -> tuple[str, str]:
    """A file's text, with "\\n" ending each line and without a BOM or zeros as padding, and its encoding."""
    data = read_bytes(path)
    zeros = len(data) - len(data.rstrip(b"\0"))
    data = data[: len(data) - zeros // 2 * 2]  # an odd one may be half of a letter in UTF-16
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS, compat_names=False)
    if (encoding := found["encoding"]) is None:
        raise InputError(f"{path}: this is not a text file")
    text = data.decode(encoding, "replace").strip("\ufeff\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text or (zeros > 1 and not text.endswith(("\n", "]", "\x1a"))):
        line = text.partition("\0")[0].count("\n") + 1
        raise InputError(f"{path}, line {line}: it breaks off in zero bytes, so it is damaged or is not a text file")
    return text, encoding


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
