"""The file being read: its settings, its notes so far, and the wording of its errors."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qahc_env.errors import InputError, listed
from qahc_env.formats.series.settings import SeriesSettings

if TYPE_CHECKING:
    import pandas as pd

# A workbook's own numbers stay floats, because they have no decimal mark to doubt.
Cell = str | float

MINUTE = 60
SAMPLE_ROWS = 200  # enough to tell what a column holds
_LONGEST_QUOTE = 60


class FileRow(NamedTuple):
    line: int
    cells: list[Cell]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass
class Source:
    name: str
    table: str
    settings: SeriesSettings
    line_word: str = "line"
    separator: str | None = None
    code_page: str | None = None  # what a file that is not in Unicode was read as
    notes: list[str] = field(default_factory=list)

    def key(self, name: str) -> str:
        return f"{self.table}.{name}"

    def lines(self, lines: Iterable[int], between: str | None = None) -> str:
        """Such as "line 7" or "rows 7, 8"."""
        names = [str(line) for line in lines]
        return f"{self.line_word}{'s' if names[1:] else ''} {between.join(names) if between else listed(names)}"

    def error(self, cause: str, line: int | None = None) -> InputError:
        place = "" if line is None else f", {self.lines([line])}"
        if self.code_page and not cause.isascii():
            cause += f" (The file's encoding is taken as {self.code_page}. If letters look wrong, save it as UTF-8.)"
        return InputError(f"{self.name}{place}: {cause}")

    def refuse(self, cells: "pd.Series", is_wrong: np.typing.ArrayLike, cause: str) -> None:
        """Raise for the first wrong cell, if any, of a column that is indexed by line."""
        if len(wrong := cells[np.asarray(is_wrong, bool)]):
            raise self.error(f"{quoted(wrong.iloc[0])} {cause}", wrong.index[0])

    def note(self, sentence: str) -> None:
        self.notes.append(sentence)

    def note_lines(self, sentence: str, lines: Iterable[int]) -> None:
        """Note something that holds for these lines, if any. Their count replaces the {} in the sentence."""
        if lines := list(dict.fromkeys(lines)):
            self.note(f"{sentence.replace('{}', counted(len(lines), 'row'), 1)} ({self.lines(lines)}).")


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def without_zero_decimals(cell: Cell) -> str:
    """The cell's text, with "7.00" or "7,0" as "7"."""
    return re.sub(r"[.,]0+$", "", text_of(cell))


def quoted(cell: Cell) -> str:
    text = text_of(cell)
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
