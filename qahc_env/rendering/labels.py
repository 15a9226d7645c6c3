"""Users' ids and names, made fit to be shown."""


def printable(name: str, most: int = 24) -> str:
    """On one line, without control characters, and cut in the middle if it is longer than `most`."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in name)
    return shown if len(shown) <= most else f"{shown[: (most - 1) // 2]}…{shown[-(most // 2) :]}"


def plottable(name: str, most: int = 24) -> str:
    """The same for matplotlib, which would read the text between two dollar signs as a formula."""
    return printable(name, most).replace("$", r"\$")
