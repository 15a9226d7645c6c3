"""How a long comparison says where it is."""

from collections.abc import Callable

Progress = Callable[[str], None]  # called with what is being done now


def quietly(doing: str) -> None:
    pass
