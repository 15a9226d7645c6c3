"""The text of an .inp file: cleaned for EPANET, screened for what EPANET would drop, and searched for its errors."""

import re
from pathlib import Path

from qahc_env import limits
from qahc_env.epanet.chemical import named_chemical
from qahc_env.epanet.lines import LINK_SECTIONS, NODE_SECTIONS, Line, in_sections, number
from qahc_env.epanet.restate import OLD_PUMP_FIGURES, is_old_pump_line, restated
from qahc_env.epanet.unread import unread_notices
from qahc_env.errors import InputError, suggest
from qahc_env.files import read_text

_UNSIMULATED_SECTIONS = ("TITLE", "LABELS", "BACKDROP", "TAGS", "VERTICES", "REPORT")
_SECTIONS = (
    *NODE_SECTIONS, *LINK_SECTIONS, *_UNSIMULATED_SECTIONS, "CONTROLS", "RULES", "DEMANDS", "SOURCES", "EMITTERS",
    "LEAKAGE", "PATTERNS", "CURVES", "QUALITY", "STATUS", "ROUGHNESS", "ENERGY", "REACTIONS", "MIXING", "TIMES",
    "OPTIONS", "COORDINATES", "END",
)  # fmt: skip
_FEWEST_FIELDS = {
    "JUNCTIONS": 2,
    "RESERVOIRS": 2,
    "TANKS": 2,
    "PIPES": 6,
    "PUMPS": 3,
    "VALVES": 6,
    "CURVES": 3,
    "RULES": 2,
}
_MOST_FIELDS = 38  # EPANET drops the fields of a line past about this many
_LONGEST_FIELD = 200
_LONGEST_LINE = 900
_FIELD = re.compile(r'"[^"]*"|\S+')
_REPORTED_ERROR = re.compile(r"Error (\d+): *(.*)\n(.*)")

# EPANET's error codes.
_DUPLICATE_ID = 215
_NO_RESERVOIR_OR_TANK = 224
_BAD_TANK_LEVELS = 225
_NO_PUMP_CURVE = 226
_BAD_PUMP_CURVE = 227
_BAD_CURVE = 230
_UNCONNECTED_NODE = 234


def padded(line: str) -> str:
    """EPANET reads past a line's end by about the length of its quoted words, so a blank comment must lie there."""
    quoted = sum(len(field) for field in _FIELD.findall(line) if field.startswith('"'))
    return f"{line} ;{' ' * quoted}" if quoted else line


class InpText:
    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.notices: list[str] = []
        self.lines: list[Line] = []
        self._split(text)
        self._screen()
        chemicals = [chemical for line in self.lines if (chemical := named_chemical(line))]
        self.notices += unread_notices(self.lines) + (chemicals[-1].notices if chemicals else [])
        self.lines = restated(self.lines)
        # An id may have 31 bytes, so one byte a letter is used where it can be.
        self.encoding = "latin-1" if max(text, default=" ") <= "\xff" else "utf-8"

    @classmethod
    def read(cls, path: Path) -> "InpText":
        return cls(str(path), read_text(path))

    def for_epanet(self) -> bytes:
        rows, section = [], ""
        for line in self.lines:
            if line.section != section:
                section = line.section
                rows.append(f"[{section}]")
            name, *values = line.fields
            width = 3 if section == "PATTERNS" else _MOST_FIELDS
            rows += [" ".join([name, *values[at : at + width]]) for at in range(0, max(len(values), 1), width)]
        return "\n".join([*map(padded, rows), "[END]\n"]).encode(self.encoding)

    def error(self, line: Line | None, cause: str) -> InputError:
        place = f", line {line.number} in [{line.section}]" if line else ""
        return InputError(f"{self.name}{place}: {cause}")

    def definition(self, element: str, of_node: bool) -> Line | None:
        sections = NODE_SECTIONS if of_node else LINK_SECTIONS
        return next((line for line in self.lines if line.section in sections and line.fields[0] == element), None)

    def explain(self, report: str, summary: str) -> InputError:
        """Turn the first error of EPANET's report, which has no line numbers, into ours."""
        found = _REPORTED_ERROR.search(report + "\n\n")
        if not found:
            return self.error(None, summary)
        code, cause, quoted = int(found[1]), " ".join(found[2].split()).rstrip(":"), _FIELD.findall(found[3])
        element = cause.split()[-1] if cause else ""
        if code == _UNCONNECTED_NODE:
            return self.error(self.definition(element, of_node=True), f"junction {element} has no link (unconnected)")
        if code in (_NO_PUMP_CURVE, _BAD_PUMP_CURVE):
            has_none = code == _NO_PUMP_CURVE
            problem = "no head curve or power" if has_none else "a head curve that does not fall as the flow rises"
            return self.error(self.definition(element, of_node=False), f"pump {element} has {problem}")
        if code == _BAD_TANK_LEVELS:
            return self.error(self.definition(element, of_node=True), f"tank {element} has levels out of order")
        if code == _BAD_CURVE:
            points = (line for line in in_sections(self.lines, "CURVES") if line.word(0) == element)
            return self.error(next(points, None), f"{cause} (EPANET error {code})")
        if code == _NO_RESERVOIR_OR_TANK:
            return self.error(None, "the network has no reservoir or tank")
        section = re.search(r" in \[(\w+)\] section", cause)
        matches = [line for line in self.lines if line.fields == quoted and (not section or line.section == section[1])]
        cause = cause.replace(section[0], "") if section else cause
        if not matches:
            return self.error(None, f"{cause} (EPANET error {code})")
        line = matches[-1] if code == _DUPLICATE_ID else matches[0]
        cause = f"{cause}: it is defined twice" if code == _DUPLICATE_ID else cause
        return self.error(line, f"{cause}, in {' '.join(line.fields)!r} (EPANET error {code})")

    def _split(self, text: str) -> None:
        section, outside = "", []
        for row, raw in enumerate(text.replace("\x1a", "").split("\n"), 1):
            fields = _FIELD.findall(raw.partition(";")[0])
            if not fields:
                continue
            header = re.fullmatch(r"\[\s*(\w+)\s*\](.*)", " ".join(fields))
            if section == "END" or not (section or header):
                outside.append(row)
            elif header and (header[1].upper() in _SECTIONS or section != "TITLE" or not header[2]):
                section = header[1].upper()
                if section not in _SECTIONS:
                    raise InputError(
                        f"{self.name}, line {row}: unknown section [{section}]. {suggest(section, _SECTIONS)}"
                    )
                if header[2]:
                    self.notices.append(f"Line {row}: the text after [{section}] is not read.")
            elif section not in _UNSIMULATED_SECTIONS:
                self.lines.append(Line(row, section, fields))
        self._complete = section == "END"
        if outside:
            self.notices.append(f"{len(outside)} line(s) outside any section are not read, from line {outside[0]}.")

    def _screen(self) -> None:
        if not self.lines:
            raise self.error(None, "this is not an EPANET input file: it has no section such as [JUNCTIONS]")
        for kind, sections, limit in (("nodes", NODE_SECTIONS, limits.NODES), ("links", LINK_SECTIONS, limits.LINKS)):
            limits.check(self.name, kind, sum(line.section in sections for line in self.lines), limit)
        for line in self.lines:
            self._screen_line(line)
        options = in_sections(self.lines, "OPTIONS")
        if not any(line.fields[0].upper().startswith("UNIT") for line in options):
            if not self._complete:
                raise self.error(self.lines[-1], "the file ends here with no Units option and no [END]: is it cut off?")
            self.notices.append("The file names no units, so it is read in GPM and feet, as EPANET reads it.")
        for line in options:
            if line.fields[0].upper().startswith(("HYDR", "MAP")):
                self.lines.remove(line)
                self.notices.append(f"Line {line.number}: the option {line.fields[0]} names a file, which is not used.")

    def _screen_line(self, line: Line) -> None:
        if line.fields[0].startswith("["):
            raise self.error(line, f"{line.fields[0]} is no section heading: write one name in brackets, as in [PIPES]")
        fewest = 1 if line.says(0, "DISABLED") and line.section == "RULES" else _FEWEST_FIELDS.get(line.section, 0)
        if line.section == "SOURCES" and number(line.word(1)) is None:
            fewest = 3  # EPANET crashes on a kind of source with no strength
        if len(line.fields) < fewest:
            cause = f"an incomplete line for {line.fields[0]}, with {len(line.fields)} of at least {fewest} fields"
            cut_off = line is self.lines[-1] and not self._complete
            raise self.error(line, f"the file is truncated: it ends in {cause}" if cut_off else cause)
        overfull = len(line.fields) > _MOST_FIELDS or len(" ".join(line.fields)) > _LONGEST_LINE
        if max(map(len, line.fields)) > _LONGEST_FIELD or (overfull and line.section != "PATTERNS"):
            raise self.error(line, "the line is longer than EPANET can read")
        figures = [number(field) for field in line.fields[3:]] if is_old_pump_line(line) else [0.0]
        if None in figures or len(figures) not in OLD_PUMP_FIGURES:
            raise self.error(
                line,
                f"pump {line.fields[0]} has numbers that give neither a power nor a curve. Write "
                f"'{' '.join(line.fields[:3])} HEAD name', with each point as 'name flow head' in [CURVES]",
            )
