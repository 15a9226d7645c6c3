"""The text of an .inp file: cleaned for EPANET, screened for what EPANET would drop, and searched for its errors."""

import re
from pathlib import Path

from qahc_env import limits
from qahc_env.errors import InputError, suggest
from qahc_env.formats.epanet.chemical import Chemical, milligrams_per_litre, named_chemical
from qahc_env.formats.epanet.lines import LINK_SECTIONS, NODE_SECTIONS, InpLine, in_sections, number
from qahc_env.formats.epanet.restate import OLD_PUMP_FIGURES, is_old_pump_line, restated
from qahc_env.formats.epanet.unread import unread_notices
from qahc_env.formats.files import CODE_PAGES, read_decoded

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
LONGEST_ID = 31  # bytes
_LONGEST_FIELD = 200
_LONGEST_LINE = 900
_FIELD = re.compile(r'"[^"]*"|\S+')
# In Shift-JIS and GBK, the second byte of a letter can look like a space.
_CODE_PAGE_FIELD = re.compile(r'"[^"]*"|(?:\S|(?<=[^\x00-\x7f\xa0])[\x85\xa0])+')
_REPORTED_ERROR = re.compile(r"Error (\d+): *(.*)(?:\n.+)*")  # up to the next blank line

# EPANET's error codes.
_DUPLICATE_ID = 215
_NO_RESERVOIR_OR_TANK = 224
_BAD_TANK_LEVELS = 225
_NO_PUMP_CURVE = 226
_BAD_PUMP_CURVE = 227
_BAD_CURVE = 230
_UNCONNECTED_NODE = 234
_BAD_ID = 252


def padded(line: str) -> str:
    """EPANET reads past a line's end by about the length of its quoted words, so a blank comment must lie there."""
    quoted = sum(len(field) for field in _FIELD.findall(line) if field.startswith('"'))
    return f"{line} ;{' ' * quoted}" if quoted else line


class InpText:
    def __init__(self, name: str, text: str, encoding: str = "utf-8") -> None:
        """`encoding` is that of the file from which the text was read."""
        self.name = name
        self.notices: list[str] = []
        self.lines: list[InpLine] = []
        self._split(text, _CODE_PAGE_FIELD if encoding in CODE_PAGES else _FIELD)
        self._screen()
        self.chemical = self._chemical()
        self.notices += unread_notices(self.lines) + (self.chemical.notices if self.chemical else [])
        # An id may have 31 bytes, so one byte a letter is used where it can be.
        self.encoding = "latin-1" if max(text, default=" ") <= "\xff" else "utf-8"
        if encoding in CODE_PAGES:
            self.encoding = encoding
            self._note_code_page()
        self.lines = restated(self.lines)

    @classmethod
    def read(cls, path: Path) -> "InpText":
        return cls(str(path), *read_decoded(path))

    def for_epanet(self) -> bytes:
        """Each row ends in a comment with its line's number, which EPANET quotes in an error."""
        rows, section = [], ""
        for line in self.lines:
            if line.section != section:
                section = line.section
                rows.append(f"[{section}]")
            name, *values = line.fields
            width = 3 if section == "PATTERNS" else _MOST_FIELDS
            for at in range(0, max(len(values), 1), width):
                rows.append(f"{padded(' '.join([name, *values[at : at + width]]))} ;#{line.number}")
        return "\n".join([*rows, "[END]\n"]).encode(self.encoding)

    def error(self, line: InpLine | None, cause: str) -> InputError:
        place = f", line {line.number} in [{line.section}]" if line else ""
        return InputError(f"{self.name}{place}: {cause}")

    def definition(self, element: str, of_node: bool) -> InpLine | None:
        sections = NODE_SECTIONS if of_node else LINK_SECTIONS
        return next((line for line in self.lines if line.section in sections and line.fields[0] == element), None)

    def explain(self, report: str, summary: str) -> InputError:
        """Turn the first error of EPANET's report into ours."""
        found = _REPORTED_ERROR.search(report)
        if not found:
            return self.error(None, summary)
        code, cause = int(found[1]), " ".join(found[2].split()).rstrip(":")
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
        cause = re.sub(r" in (following line of )?\[\w+\] section", "", cause).replace("following line of ", "")
        if code == _BAD_ID:
            lines = (line for line in self.lines if len(line.word(0).encode(self.encoding)) > LONGEST_ID)
            if line := next(lines, None):
                return self.error(line, f"the id {line.word(0)} has more than {LONGEST_ID} bytes")
        quoted = re.search(r";#(\d+)", found[0])
        if not quoted:
            return self.error(None, f"{cause} (EPANET error {code})")
        line = next(line for line in self.lines if line.number == int(quoted[1]))
        cause = f"{cause}: it is defined twice" if code == _DUPLICATE_ID else cause
        return self.error(line, f"{cause}, in {' '.join(line.fields)!r} (EPANET error {code})")

    def _chemical(self) -> Chemical | None:
        options = [line for line in in_sections(self.lines, "OPTIONS") if line.says(0, "QUAL") and line.word(1)]
        chemical = named_chemical(options[-1]) if options else None
        if chemical and chemical.is_chlorine and not milligrams_per_litre(chemical.unit):
            cause = f"{chemical.unit} is no known unit of concentration. Give the chlorine in mg/L, ug/L or umol/L"
            raise self.error(chemical.line, cause)
        return chemical

    def _note_code_page(self) -> None:
        """A few ids are too little text to tell one code page from another."""
        elements = in_sections(self.lines, *NODE_SECTIONS, *LINK_SECTIONS)
        if line := next((line for line in elements if not line.word(0).isascii()), None):
            self.notices.append(
                f"The file is not in UTF-8, so its encoding is taken as {CODE_PAGES[self.encoding]}. If the id in line "
                f"{line.number} is not {line.word(0)!r}, save the file as UTF-8 from its own code page."
            )

    def _split(self, text: str, field: re.Pattern[str]) -> None:
        section, outside = "", []
        for row, raw in enumerate(text.replace("\x1a", "").split("\n"), 1):
            fields = field.findall(raw.partition(";")[0])
            if not fields:
                continue
            header = re.fullmatch(r"\[\s*(\w+)\s*\](.*)", " ".join(fields))
            if section == "END" or not (section or header):
                outside.append(row)
            elif header and (header[1].upper() in _SECTIONS or section != "TITLE" or not header[2]):
                section = header[1].upper()
                if section not in _SECTIONS:
                    advice = suggest(section, _SECTIONS)
                    raise InputError(f"{self.name}, line {row}: unknown section [{section}]. {advice}")
                if header[2]:
                    self.notices.append(f"Line {row}: the text after [{section}] is not read.")
            elif section not in _UNSIMULATED_SECTIONS:
                self.lines.append(InpLine(row, section, fields))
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

    def _screen_line(self, line: InpLine) -> None:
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
