"""One line of an .inp file, and the matching of its words as EPANET matches them."""

from collections.abc import Iterable
from typing import NamedTuple

NODE_SECTIONS = ("JUNCTIONS", "RESERVOIRS", "TANKS")
LINK_SECTIONS = ("PIPES", "PUMPS", "VALVES")


class InpLine(NamedTuple):
    number: int
    section: str
    fields: list[str]

    def word(self, index: int) -> str:
        """A field without its quotes, or nothing past the end of the line."""
        return self.fields[index].strip('"') if index < len(self.fields) else ""

    def says(self, index: int, *keywords: str) -> bool:
        """A field need only start with a keyword, in either case."""
        return self.word(index).upper().startswith(keywords)


def in_sections(lines: Iterable[InpLine], *sections: str) -> list[InpLine]:
    return [line for line in lines if line.section in sections]


def number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        return None
