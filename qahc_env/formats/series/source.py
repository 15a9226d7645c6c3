"""The file being read: its settings, its notes so far, and the wording of its errors."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qahc_env.errors import InputError, listed
from qahc_env.formats.series.settings import SeriesSettings

Cell = str | float  # A workbook's own numbers stay floats, because they have no decimal mark to doubt.
Rows = dict[int, list[Cell]]  # those that are not blank, by line

SAMPLE_ROWS = 200  # enough to tell what a column holds
SHEET_LINES = 2**24  # A workbook's lines count on through its sheets, this many to each.
_LONGEST_QUOTE = 60


@dataclass
class Source:
    """Errors and notes name a key as `column`, which becomes prices.column or demand.column."""

    name: str
    table: str
    settings: SeriesSettings
    line_word: str = "line"
    separator: str | None = None
    code_page: str | None = None  # what a file that is not in Unicode was read as
    sheets: list[str] = field(default_factory=list)  # if several are read
    notes: list[str] = field(default_factory=list)

    def lines(self, *lines: int, between: str = "") -> str:
        """Such as "line 7" or "rows Jan!7, Feb!2"."""
        names = [f"{self.sheets[at // SHEET_LINES]}!{at % SHEET_LINES}" if self.sheets else str(at) for at in lines]
        return f"{self.line_word}{'s' if names[1:] else ''} {between.join(names) if between else listed(names)}"

    def error(self, cause: str, line: int | None = None) -> InputError:
        if self.code_page and not cause.isascii():
            cause += f" (The file's encoding is taken as {self.code_page}. If letters look wrong, save it as UTF-8.)"
        return InputError(f"{self.name}{'' if line is None else f', {self.lines(line)}'}: {self._with_keys(cause)}")

    def refuse(self, cells: Any, is_wrong: np.typing.ArrayLike, cause: str) -> None:
        """Raise for the first wrong cell, if any, of a pandas Series that is indexed by line."""
        if len(wrong := cells[np.asarray(is_wrong, bool)]):
            raise self.error(f"{quoted(wrong.iloc[0])} {cause}", wrong.index[0])

    def note(self, sentence: str) -> None:
        if (note := self._with_keys(sentence)) not in self.notes:
            self.notes.append(note)

    def note_lines(self, sentence: str, lines: Iterable[int]) -> None:
        """Note something that holds for these lines, if any. Their count replaces the {} in the sentence."""
        if lines := list(dict.fromkeys(lines)):
            self.note(f"{sentence.replace('{}', counted(len(lines), 'row'), 1)} ({self.lines(*lines)}).")

    def _with_keys(self, text: str) -> str:
        return re.sub(r"`([a-z_]+)`", rf"{self.table}.\1", text)


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def quoted(cell: Cell) -> str:
    text = text_of(cell)
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
