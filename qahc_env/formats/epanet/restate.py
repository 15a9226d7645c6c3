"""Restate the lines that EPANET 2.3 would refuse or misread, in forms of the same meaning that it reads rightly."""

from collections.abc import Iterator

from qahc_env.formats.epanet.chemical import milligrams_per_litre, named_chemical
from qahc_env.formats.epanet.lines import LINK_SECTIONS, NODE_SECTIONS, InpLine, in_sections, number

OLD_PUMP_FIGURES = (1, 2, 5, 6)  # a power; a head and flow; a shutoff head and two such points; a highest flow too


def restated(lines: list[InpLine]) -> list[InpLine]:
    """Nodes come first and then links, because EPANET refuses or drops a line about one that it has not met yet."""
    nodes = {line.word(0) for line in in_sections(lines, *NODE_SECTIONS)}
    lines = [*_stopped_pumps_closed(lines), *(new for line in lines for new in _restated_line(line, nodes))]
    return sorted(lines, key=lambda line: (line.section not in NODE_SECTIONS, line.section not in LINK_SECTIONS))


def is_old_pump_line(line: InpLine) -> bool:
    """EPANET 1 gave a pump's curve or power as bare numbers, which EPANET read up to 2.2."""
    return line.section == "PUMPS" and number(line.word(3)) is not None


def pump_keywords(line: InpLine) -> dict[str, str]:
    """The values on a pump's line, by the first four letters of their keywords."""
    return {line.word(at)[:4].upper(): line.word(at + 1) for at in range(3, len(line.fields) - 1, 2)}


def _restated_line(line: InpLine, nodes: set[str]) -> list[InpLine]:
    if is_old_pump_line(line):
        return _pump_with_keywords(line)
    if line.section == "DEMANDS" and line.says(0, "MULT") and line.word(0) not in nodes:
        return [InpLine(line.number, "OPTIONS", ["DEMAND", "MULTIPLIER", *line.fields[1:]])]
    if chemical := named_chemical(line):
        # EPANET drops the unit after a name that starts with CHEM, and takes the second word of a name for the unit.
        unit = chemical.unit.replace(" ", "_") if milligrams_per_litre(chemical.unit) else "mg/L"
        return [line._replace(fields=["QUALITY", "Substance", unit])]
    return [line]


def _pump_with_keywords(line: InpLine) -> list[InpLine]:
    ends, figures = line.fields[:3], line.fields[3:]
    if len(figures) == 1:
        return [line._replace(fields=[*ends, "POWER", *figures])]
    points = [(figures[1], figures[0])]
    if len(figures) > 2:
        points = [("0", figures[0]), (figures[2], figures[1]), (figures[4], figures[3])]
    curve = f"~line~{line.number}"
    curve_lines = [InpLine(line.number, "CURVES", [curve, *point]) for point in points]
    return [line._replace(fields=[*ends, "HEAD", curve]), *curve_lines]


def _stopped_pumps_closed(lines: list[InpLine]) -> Iterator[InpLine]:
    """EPANET leaves a pump of SPEED 0 open, though a speed of 0 given in any other way closes it."""
    for line in in_sections(lines, "PUMPS"):
        keywords = pump_keywords(line)
        if number(keywords.get("SPEE", "")) == 0 and "PATT" not in keywords:  # a pattern replaces the speed
            yield InpLine(line.number, "STATUS", [line.fields[0], "CLOSED"])
