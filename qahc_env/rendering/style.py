"""The look that all pictures share: colours, axes, and users' names made fit to be shown."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
VERMILION = "#D55E00"
INK = "#222222"
GREY = "#767676"
FAINT = "#E4E4E4"
BAND = "#E2F2EC"  # behind what is allowed

PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION, INK)
_DASHES = ("-", "--", "-.")


def line_style(index: int) -> dict[str, Any]:
    """Keywords for the line of one series among several. Dashes take over once the colours are used up."""
    lap, colour = divmod(index, len(PALETTE))
    return {"color": PALETTE[colour], "linestyle": _DASHES[lap % len(_DASHES)]}


def printable(name: str, most: int = 24) -> str:
    """On one line, without control characters, and cut in the middle if it is longer than `most`."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in name)
    return shown if len(shown) <= most else f"{shown[: (most - 1) // 2]}…{shown[-(most // 2) :]}"


def plottable(name: str, most: int = 24) -> str:
    """`printable` for matplotlib, which would read the text between two dollar signs as a formula."""
    return printable(name, most).replace("$", r"\$")


def tidy(axes: "Axes") -> None:
    """Give these axes the shared look. It is set on each plot, so a user's matplotlib settings are left alone."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelsize=9)
    axes.grid(color=FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
