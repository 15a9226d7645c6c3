"""Delimited text to rows of cells."""

import csv
import io
import re
from itertools import islice, pairwise

from qahc_env import limits
from qahc_env.formats.series.numbers import is_missing, is_number
from qahc_env.formats.series.source import Rows, Source
from qahc_env.formats.series.stamps import is_stamp

_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 2**20
_MOST_LINES_IN_A_ROW = 10
_FEWEST_NUMBERS_IN_A_WIDE_LINE = 23
_QUOTED = re.compile(r'"[^"]*"')
_ROW_START = re.compile(r"\n\d[\d./: T-]*[,;\t|\n]")
_SEPARATOR_LINE = re.compile(r'"?sep=([,;\t| ])"?[,;\t ]*(?=\n)', re.IGNORECASE)


def delimited_rows(source: Source, text: str) -> Rows:
    limits.check(source.name, "lines", text.count("\n"), limits.SERIES_ROWS)
    separator: str | None = source.settings.separator
    if declared := _SEPARATOR_LINE.match(text):
        separator, text = separator or declared[1], text[declared.end() :]
    source.separator = separator = separator or _detect_separator(source, text)
    limits.check(source.name, "cells", text.count(separator), limits.SERIES_CELLS)
    lines = (line.lstrip(" ") for line in io.StringIO(text.rstrip("\x1a")))  # Old Windows programs end with Ctrl-Z.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows: Rows = {}
    line = 1
    try:
        for cells in reader:
            limits.check(f"{source.name}, line {line}", "columns", len(cells), limits.SERIES_COLUMNS)
            holds_a_row = reader.line_num > line and any(map(_ROW_START.search, cells))
            if holds_a_row or reader.line_num - line > _MOST_LINES_IN_A_ROW:
                raise source.error("a quotation mark opens here and is not closed", line)
            if any(texts := [" ".join(cell.replace("\ufeff", "").split()) for cell in cells]):
                rows[line] = list(texts)
            line = reader.line_num + 1
    except csv.Error:
        raise source.error("a cell is too long, or a quotation mark is not closed", line) from None
    return rows


def _detect_separator(source: Source, text: str) -> str:
    lines = [line for line in islice(io.StringIO(text[:_SAMPLE_CHARACTERS]), _SAMPLE_LINES) if re.search(r"\d", line)]
    # A day's hours may stand in one line, below more lines of title than there are days.
    wide = [line for line in lines if len(re.findall(r"\d+", line)) >= _FEWEST_NUMBERS_IN_A_WIDE_LINE]
    lines = wide if len(wide) > 1 else lines
    unquoted = [_QUOTED.sub("", line) for line in lines]
    common = [mark for mark in "\t;|," if 2 * sum(mark in line for line in unquoted) > len(lines)]
    # A mark inside a name, as in BZN|BE, sets no number apart.
    common.sort(key=lambda mark: 2 * sum(any(map(is_number, _cells(line, mark))) for line in lines) < len(lines))
    if common and common[0] != ",":
        return common[0]
    numbers = [line for line in lines if is_number(line.strip('" \n'))]
    if 2 * len(numbers) > len(lines):
        return "," if _comma_separates_numbers(source, text, numbers) else ";"
    if not common:
        return " "
    # The commas may be decimal marks in columns that are separated by spaces.
    by_commas, by_spaces = (sum(_all_data(line.split(separator)) for line in lines) for separator in (",", None))
    return " " if by_spaces > max(by_commas, len(lines) / 2) else ","


def _cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _all_data(cells: list[str]) -> bool:
    texts = map(str.strip, cells)
    return len(cells) > 1 and all(is_stamp(text) or is_number(text) or is_missing(text) for text in texts)


def _comma_separates_numbers(source: Source, text: str, numbers: list[str]) -> bool:
    """Whether lines like "7,25" are an hour and a value, rather than one number."""
    pairs = [line for line in numbers if "," in line and '"' not in line]
    if not pairs or source.settings.decimal == ",":
        return False
    firsts = [int(first) for line in pairs if (first := line.split(",")[0].strip()).isdecimal()]
    counts_up = sum(abs(after - before) == 1 for before, after in pairwise(firsts)) > 0.9 * (len(numbers) - 1)
    two_headers = "," in text.partition(numbers[0])[0].rstrip().rpartition("\n")[2]
    if two_headers == counts_up or len(pairs) < len(numbers) / 2:
        return counts_up
    cause = f'{pairs[0].strip()!r} may be one number or two columns. Set `separator` to "," for two or to ";" for one'
    raise source.error(cause, text.count("\n", 0, text.find(pairs[0])) + 1)
