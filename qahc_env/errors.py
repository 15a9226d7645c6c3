"""The one error that bad input raises, the one warning, and help for wording them."""

import difflib
import importlib
from collections.abc import Iterable, Sequence
from numbers import Integral
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError

_MOST_CHOICES_LISTED = 12


class InputError(ValueError):
    """A file, setting or action that cannot be used. The message names the file, the place and the cause."""


class Notice(UserWarning):
    """Something was assumed, filled in or left out in reading a user's files, or a run has something to tell."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that points from an unknown word to the known ones."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    if not known:
        return "There are none to choose from."
    more = ", ..." if len(known) > _MOST_CHOICES_LISTED else ""
    return f"Choose from: {', '.join(known[:_MOST_CHOICES_LISTED])}{more}."


def check_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")


def first_fault(error: "ValidationError") -> str:
    fault = error.errors()[0]
    return ": ".join(filter(None, (".".join(map(str, fault["loc"])), fault["msg"])))


def require(module: str, extra: str) -> ModuleType:
    """Import a module that one of our extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = f"In a clone of the project, run: pip install '.[{extra}]'"
        raise InputError(f"this needs qahc's {extra!r} extra ({error}). {advice}") from None


def listed(items: Sequence[object], most: int = 5) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
