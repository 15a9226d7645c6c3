"""The look that all plots share. It is set on each plot, so a user's matplotlib settings are left alone."""

from matplotlib.axes import Axes

from qahc_env.rendering.palette import FAINT, GREY


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelsize=9)
    axes.grid(color=FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
