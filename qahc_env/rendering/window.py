"""The window of the `human` mode."""

import logging
import time
from typing import Any

import numpy as np

_POLL = 0.02  # s


class Window:
    """Opened with whatever toolkit matplotlib finds. Once the user closes it, it stays closed."""

    def __init__(self, seconds_per_frame: float) -> None:
        self._seconds_per_frame, self._shown_at = seconds_per_frame, 0.0
        self._image: Any = None
        self._figure = _open_figure()
        self.has_display = self.is_open = self._figure is not None
        if self._figure is None:
            logging.getLogger("qahc").warning(
                'qahc: render_mode="human" found no display or no window toolkit (such as Tk), so it prints text. '
                'For pictures without a window, use render_mode="rgb_array".'
            )
        else:
            self._figure.canvas.mpl_connect("close_event", lambda _: setattr(self, "is_open", False))

    def show(self, frame: np.ndarray) -> None:
        figure = self._figure
        if self._image is None:
            figure.set_size_inches(frame.shape[1] / figure.dpi, frame.shape[0] / figure.dpi)
            axes = figure.add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._image = axes.imshow(frame)
            figure.show()
        self._image.set_data(frame)
        figure.canvas.draw_idle()
        figure.canvas.flush_events()
        # Polled here, because matplotlib's own event loop would go on after the user has closed the window.
        while self.is_open:
            time.sleep(_POLL)
            figure.canvas.flush_events()
            if time.monotonic() > self._shown_at + self._seconds_per_frame:
                break
        self._shown_at = time.monotonic()

    def close(self) -> None:
        from matplotlib import pyplot

        if self.is_open:
            pyplot.close(self._figure)
        self.is_open = False


def _open_figure() -> Any:
    from matplotlib import pyplot

    try:
        figure = pyplot.figure(layout="none")
    except Exception:  # each toolkit has its own error for a display that it cannot reach
        return None
    if figure.canvas.required_interactive_framework is None:
        pyplot.close(figure)
        return None
    if figure.canvas.manager:
        figure.canvas.manager.set_window_title("QAHC")
    return figure
