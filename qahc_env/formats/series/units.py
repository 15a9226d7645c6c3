"""Units of price and of flow, from the `unit` key and from what the file says."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from qahc_env.errors import InputError
from qahc_env.formats.series.source import Cell, Source, quoted, text_of

_CODES = "EUR|USD|GBP|CHF|DKK|NOK|SEK|PLN|CZK|HUF|RON|BGN|CAD|AUD|NZD|JPY|CNY|INR|BRL|ZAR|MXN|KRW"
_WHOLE = rf"(?:US|[ACR])?\$|[€£¥₹]|{_CODES}|euros?|dollars?|pounds?|kr\.?|zł|Kč"
_HUNDREDTH = r"(?:euro ?)?cents?|centimes?|cts?|pence|[öø]re|rappen|rp\.?|¢|c€|c\$"
_CUBIC_METRES = r"(?:m(?:3|³|\^3)|kl|cubic met(?:er|re)s)"
_PER = r"(?: ?/ ?| per | ?)"
_FLOWS = {
    "L/s": r"l(?:iters?|itres?)?(?: ?/ ?| per | )s(?:ec|econd)?|lps",
    "L/min": rf"l(?:iters?|itres?)?{_PER}min(?:ute)?|lpm",
    "m3/s": rf"{_CUBIC_METRES}{_PER}s(?:ec|econd)?|cumecs?",
    "m3/h": rf"{_CUBIC_METRES}{_PER}h(?:r|our)?|cmh",
    "m3/d": rf"{_CUBIC_METRES}{_PER}d(?:ay)?",
    "MLD": rf"(?:ml|megalit(?:er|re)s){_PER}d(?:ay)?",
    "gpm": rf"gal(?:lons)?{_PER}min(?:ute)?|gpm",
    "MGD": rf"(?:mgal|million gallons){_PER}d(?:ay)?|mgd",
    "cfs": rf"ft(?:3|³|\^3){_PER}s(?:ec)?|cfs",
}
_FLOW = rf"{'|'.join(_FLOWS.values())}|(?:[MK]?l|gal) ?/ ?(?:s|min|hr?|d|day)|m3|m³"
# The pattern of a unit that may stand beside a number in its cell.
UNIT = rf"(?:{_WHOLE}|{_HUNDREDTH}|[cp])(?: ?/ ?[kM]Wh)?|{_FLOW}"

_LETTER = r"[^\W\d_]"
_NAMES_HUNDREDTH = re.compile(
    rf"(?<!{_LETTER})(?:(?:{_HUNDREDTH}|(?-i:GBp))(?!{_LETTER})|[cp](?= ?(?:/|per) ?[kM]Wh))|^[cp]$|¢", re.IGNORECASE
)
_NAMES_WHOLE = re.compile(rf"[$€£¥₹]|(?-i:{_CODES})|(?<!{_LETTER})(?:{_WHOLE})(?!{_LETTER})", re.IGNORECASE)
_PER_ENERGY = re.compile(r"(/|per|pro|par|je)? ?\(?([kMG])Wh", re.IGNORECASE | re.ASCII)
_KEY = re.compile(rf"(?:{_WHOLE}|{_HUNDREDTH}|[cp]|(?-i:[A-Z]{{3}})|currency) ?(?:/|per) ?[kM]Wh", re.IGNORECASE)
_OTHER_THAN_KWH = re.compile(rf"[MG]Wh|(?<!{_LETTER})(?:MW|Wh)(?!{_LETTER})|megawatt", re.IGNORECASE)
_KWH = {"K": 1.0, "M": 1e3, "G": 1e6}
_CURRENCY_OF = {"€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "₹": "INR"}
_WHOLE_OF = {"ct": "EUR", "eurocent": "EUR", "p": "GBP", "pence": "GBP", "rp": "CHF", "rappen": "CHF", "¢": "$"}


class _PriceUnit(NamedTuple):
    """Each part is None where the text does not tell it."""

    currency: str | None
    parts_of_currency: int | None
    kwh: float | None


def price_divisor(source: Source, said_in_file: str) -> float:
    """What to divide the file's prices by to get currency per kWh."""
    key = source.settings.unit
    unit = in_file = _parse(said_in_file)
    if key is not None:
        if not _KEY.fullmatch(key.strip()):
            raise source.error(f'`unit`: {quoted(key)} is not a price unit such as "EUR/MWh", "$/kWh" or "ct/kWh"')
        unit = _parse(key)
        unit = unit._replace(parts_of_currency=unit.parts_of_currency or 1)
        if any(ours and theirs and ours != theirs for ours, theirs in zip(unit, in_file, strict=True)):
            raise source.error(f"`unit` is {key!r}, but the file says {quoted(said_in_file)}. Correct one of them")
    if unit.kwh is None or unit.parts_of_currency is None:
        raise source.error(f'{quoted(said_in_file)} does not tell its unit. Set `unit`, such as "EUR/MWh" or "ct/kWh"')
    divisor = unit.kwh * unit.parts_of_currency
    action = f"divided by {divisor:,.0f} to give" if divisor != 1 else "already in"
    source.note(f"By the unit in {'`unit`' if key else 'the file'}, the prices are {action} currency per kWh.")
    return divisor


def currency_in(text: str) -> str | None:
    """The currency that a price unit names. That of cents or pence is the whole one, into which prices are turned."""
    text = text.replace("_", " ")
    codes = re.findall(r"\b[A-Z]{3}(?= ?(?:/|per) ?[kM][Ww]h)", text)
    wholes = [_WHOLE_OF.get(part.lower().rstrip("s.")) for part in _NAMES_HUNDREDTH.findall(text)]
    return _parse(text).currency or next(iter(codes + _NAMES_WHOLE.findall(text) + wholes), None)


def flow_unit_in(text: str) -> str | None:
    """The one unit of flow that a header names. "1000 m3/d" and "L/s/ha" are other units."""
    alone = r"(?i)(?<![^\W\d])(?<!000 )(?<!000)(?<!imp )(?:{})(?!\w| ?/| per )"
    units = [unit for unit, spellings in _FLOWS.items() if re.search(alone.format(spellings), text.replace("_", " "))]
    return units[0] if len(units) == 1 else None


def price_units_in(cells: Iterable[Cell]) -> list[str]:
    """The whole price units, such as "EUR/MWh", that titles or labels mention."""
    return sorted({unit for cell in cells for unit in re.findall(rf"(?<!\w)(?i:{_KEY.pattern})", text_of(cell))})


def unit_in_name(name: str) -> str | None:
    """The `unit` key that a pandas Series' name comes to. None if nothing in it speaks against currency per kWh."""
    unit = _parse(name)
    if unit.parts_of_currency and unit.kwh in (1, 1e3):
        hundredth = _NAMES_HUNDREDTH.search(name.replace("_", " "))
        currency = hundredth[0] if hundredth else currency_in(name) or "currency"
        return f"{currency}/{'kWh' if unit.kwh == 1 else 'MWh'}"
    if len(written := price_units_in([name])) == 1:
        return written[0]
    if unit.parts_of_currency == 100 or _OTHER_THAN_KWH.search(name):
        advice = 'Give it as {"values": series, "unit": "EUR/MWh"}, or with a unit such as "ct/kWh"'
        raise InputError(f"prices.values: the name {quoted(name)} does not tell the whole unit. {advice}")
    return None


def _parse(text: str) -> _PriceUnit:
    text = text.replace("_", " ")
    wholes = _NAMES_WHOLE.findall(text)
    parts = 100 if _NAMES_HUNDREDTH.search(text) else 1 if wholes else None
    # "$" and "kr" fit several currencies, so they contradict none.
    codes = [_CURRENCY_OF.get(whole.upper(), whole.upper()) for whole in wholes]
    currency = next((code for code in codes if code in _CODES.split("|")), None)
    energies = {_KWH[prefix.upper()] for per, prefix in _PER_ENERGY.findall(text) if per or parts}
    return _PriceUnit(currency, parts, energies.pop() if len(energies) == 1 else None)
