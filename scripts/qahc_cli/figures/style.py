"""Making a figure, and saving it safely."""

import io
import os
from pathlib import Path

from matplotlib.figure import Figure

from qahc_env.errors import InputError
from qahc_env.formats.files import write_atomically
from qahc_env.rendering.style import plottable

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_DOTS_PER_INCH = 150


def titled(title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(plottable(title, 90), fontsize=11)
    return figure


def figure_format(path: str | os.PathLike[str]) -> str:
    """The format that the name asks for. Call it before long work, to refuse a bad name early."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise InputError(f"{path}: a picture's name must end in one of {', '.join(f'.{name}' for name in _FORMATS)}")
    return suffix


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=figure_format(path), dpi=_DOTS_PER_INCH)
    write_atomically(path, content.getvalue())
