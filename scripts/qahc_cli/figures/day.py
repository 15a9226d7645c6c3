"""The plot of `qahc run --plot`."""

from matplotlib.figure import Figure

from qahc_cli.figures.style import titled
from qahc_env.recording.day import Day
from qahc_env.rendering.panels import panels, time_label
from qahc_env.rendering.timeline import Timeline


def day_figure(day: Day, title: str) -> Figure:
    """Price, speeds, tank levels, chlorine, compliance and the Gramian trace, on one time axis."""
    shown = panels(day)
    figure = titled(title, 9, 1 + sum(panel.height for panel in shown))
    Timeline(figure, shown, time_label(day)).show(shown, len(day.price))
    return figure
