"""Okabe and Ito's colours, which readers with any common colour blindness can tell apart."""

from typing import Any

BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
INK, GREY, FAINT = "#222222", "#767676", "#E4E4E4"
BAND = "#E2F2EC"  # behind what is allowed

PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION, INK)
_DASHES = ("-", "--", "-.")


def line_style(index: int) -> dict[str, Any]:
    """Keywords for the line of one series among several. Dashes take over once the colours are used up."""
    lap, colour = divmod(index, len(PALETTE))
    return {"color": PALETTE[colour], "linestyle": _DASHES[lap % len(_DASHES)]}
