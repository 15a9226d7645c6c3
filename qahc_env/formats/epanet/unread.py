"""Notices for what EPANET passes over in silence. We pass over it too, so that both run the same network."""

import re
from collections.abc import Iterable

from qahc_env.formats.epanet.lines import LINK_SECTIONS, NODE_SECTIONS, InpLine, in_sections, number
from qahc_env.formats.epanet.restate import is_old_pump_line, pump_keywords

_FIELDS_READ = {
    "JUNCTIONS": 4, "TANKS": 9, "PIPES": 8, "VALVES": 7, "DEMANDS": 3, "EMITTERS": 2, "LEAKAGE": 3, "SOURCES": 4,
    "CURVES": 3, "QUALITY": 3, "MIXING": 3, "STATUS": 3, "CONTROLS": 8,
}  # fmt: skip
_FIELDS_NEEDED = {"QUALITY": 2, "MIXING": 2, "REACTIONS": 3, "OPTIONS": 2}
_TRAILING_WORDS = {
    "CONTROLS": ("DISABLED",),
    "CURVES": ("VOLUME", "PUMP", "EFFIC", "HEADLOSS", "GENERAL", "VALVE"),  # its use, as EPANET 2.3 saves it
}
# EPANET knows these options by their first word alone, and takes the third for the value.
_TWO_WORD_OPTIONS = (
    "SPECIFIC GRAVITY", "EMITTER EXPONENT", "DEMAND MULTIPLIER", "DEMAND MODEL", "MINIMUM PRESSURE",
    "REQUIRED PRESSURE", "BACKFLOW ALLOWED",
)  # fmt: skip
_USUAL_DEFAULT_PATTERN = "1"  # EPANET's editor writes it whether or not there is one
_INCOMPLETE = "the line is incomplete, and is not read"


def unread_notices(lines: list[InpLine]) -> list[str]:
    """One notice for each cause in each section, however many lines have it."""
    audit = _Audit(lines)
    found: dict[tuple[str, str], list[InpLine]] = {}
    for line in lines:
        if cause := audit.cause(line):
            found.setdefault((line.section, cause), []).append(line)
    notices = []
    for (section, cause), (first, *others) in found.items():
        more = f" and {len(others)} more" if others else ""
        notices.append(f"Line {first.number} ({' '.join(first.fields)}){more} in [{section}]: {cause}.")
    return notices


class _Audit:
    def __init__(self, lines: list[InpLine]) -> None:
        def ids(*sections: str) -> set[str]:
            return {line.word(0) for line in in_sections(lines, *sections)}

        self.nodes, self.junctions = ids(*NODE_SECTIONS), ids("JUNCTIONS")
        self.tanks = {line.word(0) for line in in_sections(lines, "TANKS", "RESERVOIRS") if number(line.word(5))}
        self.links, self.pipes = ids(*LINK_SECTIONS), ids("PIPES")
        self.patterns = ids("PATTERNS")
        self.last_source = {line.word(0): line for line in in_sections(lines, "SOURCES")}
        prices = [line for line in in_sections(lines, "ENERGY") if line.says(0, "GLOB") and line.says(1, "PRICE")]
        self.has_global_price = bool(prices and number(prices[-1].word(2)))

    def cause(self, line: InpLine) -> str | None:
        if len(line.fields) < _FIELDS_NEEDED.get(line.section, 0):
            return _INCOMPLETE
        if line.section == "OPTIONS":
            return self.option(line)
        return self.misplaced(line) or self.overruled(line) or _surplus(line)

    def misplaced(self, line: InpLine) -> str | None:
        section, name = line.section, line.word(0)
        if section in ("DEMANDS", "EMITTERS") and name in self.nodes and name not in self.junctions:
            return "only a junction can have this, so the line is not read"
        if section == "LEAKAGE" and name not in self.pipes:
            return "only a pipe can leak, so the line is not read"
        if section == "MIXING" and name not in self.tanks:
            return "only a tank can mix, so the line is not read"
        if section == "REACTIONS" and line.says(0, "BULK", "WALL", "TANK"):
            kind, ids = ("tank", self.tanks) if line.says(0, "TANK") else ("pipe", self.pipes)
            return None if _names_any(line, 1, ids) else f"there is no such {kind}, so the line is not read"
        elements = self.links if section == "STATUS" else self.nodes
        if section in ("QUALITY", "STATUS") and not _names_any(line, 0, elements):
            return "two ids give a range, and nothing is in it, so the line is not read"
        if section == "STATUS" and len(line.fields) == 2 and name in self.pipes and number(line.word(1)) is not None:
            return "a pipe is OPEN or CLOSED, so the number is not read"
        return "EPANET does not read this section" if section == "ROUGHNESS" else None

    def overruled(self, line: InpLine) -> str | None:
        section = line.section
        if section == "TANKS" and line.word(0) not in self.tanks:
            return "a tank without a diameter is a reservoir, whose level never changes"
        if section == "PUMPS" and {"HEAD", "POWE"} <= pump_keywords(line).keys():
            return "the pump follows its curve, and its POWER is not read"
        if section == "SOURCES" and line is not self.last_source[line.word(0)]:
            return "a node has one source, so a later line replaces this one"
        if section == "ENERGY" and line.says(0, "PUMP") and line.says(2, "PRICE") and number(line.word(3)) == 0:
            return "a pump's price of 0 gives way to the global price" if self.has_global_price else None
        return None

    def option(self, line: InpLine) -> str | None:
        if line.says(0, "QUAL", "UNBA", "VERI"):
            return None
        if line.says(0, "PATT") and line.word(1) not in (_USUAL_DEFAULT_PATTERN, *self.patterns):
            return "there is no such pattern, so demands without one of their own are constant"
        meanings = [option for option in _TWO_WORD_OPTIONS if line.says(0, option[:4])]
        fields = 3 if meanings or (line.says(1, "EXP") and line.says(0, "PRES")) else 2
        if len(line.fields) < fields:
            return _INCOMPLETE
        if meanings and not line.says(1, *(option.split()[1][:3] for option in meanings)):
            return f"this is read as {meanings[0]}, as EPANET reads it"
        return f"the fields after the first {fields} are not read" if len(line.fields) > fields else None


def _surplus(line: InpLine) -> str | None:
    fields = read = len(line.fields)
    if line.says(fields - 1, *_TRAILING_WORDS.get(line.section, ())):
        fields -= 1
    if line.section == "PUMPS":
        read = 8 if is_old_pump_line(line) else fields - (fields + 1) % 2  # keywords and values come in pairs
    elif line.section == "CONTROLS" and line.says(4, "TIME", "CLOCKTIME"):
        read = 7
    elif line.section == "VALVES" and line.says(4, "PCV"):
        read = 8
    elif line.section in _FIELDS_READ:
        read = _FIELDS_READ[line.section]
    return f"the fields after the first {read} are not read" if fields > read else None


def _names_any(line: InpLine, at: int, ids: set[str]) -> bool:
    """Whether the line names any of `ids`. From field `at` it has one id, or the two ends of a range, then a value."""
    if len(line.fields) <= at + 2:
        return line.word(at) in ids
    first, last = line.word(at), line.word(at + 1)
    if min(ends := _leading_numbers((first, last))) > 0:
        return any(ends[0] <= value <= ends[1] for value in _leading_numbers(ids))
    return any(first <= name <= last for name in ids)


def _leading_numbers(ids: Iterable[str]) -> list[int]:
    return [int(found[0]) if (found := re.match("[0-9]+", name)) else 0 for name in ids]
