"""The chemical that a file's Quality option names, and its unit."""

import re
from typing import NamedTuple

from qahc_env.epanet.lines import Line

_NO_CHEMICAL = ("NONE", "AGE", "TRACE")
_CHLORINE = {"chlorine", "chlor", "chlore", "chloor", "cloro", "clor", "klor", "cl", "cl2", "hocl", "naocl", "fac"}
_QUALIFIERS = {"chem", "chemical", "free", "total", "residual", "available", "libre", "livre", "libero", "freies"}
_MILLIGRAMS = {"ng": 1e-6, "ug": 0.001, "mcg": 0.001, "mg": 1.0, "g": 1000.0}
_LITRES = {"l": 1.0, "kg": 1.0, "dm3": 1.0, "ml": 0.001, "m3": 1000.0}
# Without a mark before the volume, g and ng are names or their starts: Compound G, Ethylene Glycol.
_CONCENTRATION = re.compile(
    rf"(?!n?g(?!(?:cl2?)?[/._]))({'|'.join(_MILLIGRAMS)})(?:cl2?)?(?:[/._]?({'|'.join(_LITRES)})|$)"
)
_PARTS = {"ppm": 1.0, "ppb": 0.001}
_RESPELLED = str.maketrans("\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}\N{SUPERSCRIPT THREE}", "uu3", "()[]^")


class Chemical(NamedTuple):
    unit: str  # one that `milligrams_per_litre` knows
    notices: list[str]


def milligrams_per_litre(unit: str) -> float | None:
    """The size of this unit in mg/L, or None for a word that is no unit of concentration."""
    unit = unit.lower().translate(_RESPELLED)
    found = _CONCENTRATION.match(unit)
    return _MILLIGRAMS[found[1]] / _LITRES[found[2] or "l"] if found else _PARTS.get(unit)


def named_chemical(line: Line) -> Chemical | None:
    """The chemical of a Quality option. None for any other line, and for an option that names no chemical."""
    if line.section != "OPTIONS" or not line.says(0, "QUAL") or len(line.fields) < 2:
        return None
    first, *rest = (line.word(index) for index in range(1, len(line.fields)))
    units = [word for word in rest if milligrams_per_litre(word) or "/" in word or "%" in word]
    if first.upper() in _NO_CHEMICAL or (line.says(1, *_NO_CHEMICAL) and not units):
        return None
    name, unit = " ".join([first, *(word for word in rest if word not in units)]), units[0] if units else "mg/L"
    notices = []
    if not (words := set(re.findall(r"[^\W_]+", name.lower())) - _QUALIFIERS):
        notices.append(f"Line {line.number}: the file does not name its chemical, so it is taken as chlorine.")
    elif not words <= _CHLORINE:
        notices.append(
            f"Line {line.number}: the file's chemical is {name}, not chlorine. It keeps the file's concentrations and "
            "rates, but is dosed, scored and reported as chlorine."
        )
    if not milligrams_per_litre(unit):
        notices.append(f"Line {line.number}: {unit} is no known unit of concentration, so it is taken as mg/L.")
        unit = "mg/L"
    return Chemical(unit, notices)
