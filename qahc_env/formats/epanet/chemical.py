"""The chemical that a file's Quality option names, and its unit."""

import re
from typing import NamedTuple

from qahc_env.formats.epanet.lines import InpLine

_NO_CHEMICAL = ("NONE", "AGE", "TRACE")
# Chloramine counts, because it is measured as chlorine and has the same limits.
_CHLORINE = re.compile(
    r"(chlorine|chl[oó]r|chlore|chloor|cloro?|kl[oó]r|kloori|cl2?|hocl|naocl|hypochlorite|fac|frc|trc|disinfectant"
    r"|(mono)?ch?loramin\w*|nh2cl|хлор|\w*氯|\w*塩素|\w*염소)\d*"
)
_NOT_CHLORINE = re.compile(r"di[oó]x|二氧|二酸|диокс|demand|product|\bcl-(?!\w)")
_QUALIFIERS = {
    "chem", "chemical", "free", "total", "combined", "residual", "available", "libre", "livre", "libero", "freies"
}  # fmt: skip
_MILLIGRAMS = {"ng": 1e-6, "ug": 0.001, "mcg": 0.001, "mg": 1.0, "g": 1000.0}
_MILLIMOLES = {"n": 1e-6, "u": 0.001, "m": 1.0, "": 1000.0}
_MOLAR_MASS = 70.906  # of Cl2, as which chlorine is stated
_LITRES = {"l": 1.0, "kg": 1.0, "dm3": 1.0, "ml": 0.001, "m3": 1000.0}
_PER_VOLUME = rf"(?:cl2?)?(?:[/._]?({'|'.join(_LITRES)})|$)"
# Without a mark before the volume, g and ng are names or their starts: Compound G, Ethylene Glycol.
_BY_MASS = re.compile(rf"(?!n?g(?!(?:cl2?)?[/._]))({'|'.join(_MILLIGRAMS)}){_PER_VOLUME}")
_BY_MOLES = re.compile(rf"([num]?)(?:mol|(?<=[num])m$){_PER_VOLUME}")
_PARTS = {"ppm": 1.0, "ppb": 0.001}
_RESPELLED = str.maketrans("\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}\N{SUPERSCRIPT THREE}", "uu3", "()[]^")


class Chemical(NamedTuple):
    line: InpLine
    name: str  # empty where the file calls it just a chemical
    unit: str
    is_chlorine: bool

    @property
    def notices(self) -> list[str]:
        if not self.is_chlorine:
            return [
                f"Line {self.line.number}: the file's chemical is {self.name or f'in {self.unit}'}, not chlorine, so "
                "its concentrations, sources and rates are not used."
            ]
        unnamed = f"Line {self.line.number}: the file does not name its chemical, so it is taken as chlorine."
        return [] if self.name else [unnamed]


def milligrams_per_litre(unit: str) -> float | None:
    """The size of this unit in mg/L of chlorine, or None for a word that is no unit of concentration."""
    unit = unit.lower().translate(_RESPELLED)
    if found := _BY_MASS.match(unit):
        return _MILLIGRAMS[found[1]] / _LITRES[found[2] or "l"]
    return molar_unit(unit) or _PARTS.get(unit)


def molar_unit(unit: str) -> float:
    """The size of a unit such as umol/L or mM in mg/L of chlorine, or 0 for any other."""
    found = _BY_MOLES.match(unit.lower().translate(_RESPELLED))
    return _MILLIMOLES[found[1]] * _MOLAR_MASS / _LITRES[found[2] or "l"] if found else 0.0


def named_chemical(line: InpLine) -> Chemical | None:
    """The chemical of a Quality option. None for any other line, and for an option that names no chemical."""
    if line.section != "OPTIONS" or not line.says(0, "QUAL") or len(line.fields) < 2:
        return None
    first, *rest = (line.word(index) for index in range(1, len(line.fields)))
    units = [word for word in rest if milligrams_per_litre(word) or "/" in word or "%" in word]
    if first.upper() in _NO_CHEMICAL or (line.says(1, *_NO_CHEMICAL) and not units):
        return None
    name = " ".join([first, *(word for word in rest if word not in units)])
    unit = units[0] if units else "mg/L"
    if set(_words(name)) <= _QUALIFIERS:
        return Chemical(line, "", unit, is_chlorine=bool(milligrams_per_litre(unit)))
    is_chlorine = _names_chlorine(name) and not _NOT_CHLORINE.search(name.lower())
    last = line.word(len(line.fields) - 1)
    if is_chlorine and not units and not _names_chlorine(last) and last.lower() not in _QUALIFIERS:
        unit = last  # it stands where EPANET has the unit
    return Chemical(line, name, unit, is_chlorine)


def _names_chlorine(name: str) -> bool:
    return any(_CHLORINE.fullmatch(word) for word in _words(name))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())
