"""The one error that bad input raises, and help for wording it."""

import difflib
from collections.abc import Iterable

_MOST_CHOICES_LISTED = 12


class InputError(ValueError):
    """A file, setting or action that cannot be used. The message names the file, the place and the cause."""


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
