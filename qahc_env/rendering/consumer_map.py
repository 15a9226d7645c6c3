"""Where each consumer is, and how much of its water was compliant."""

import numpy as np

from qahc_env.rendering.day import ConsumerMap, Day, day_of
from qahc_env.rendering.style import BLUE, INK, ORANGE, VERMILION
from qahc_env.task.recording import Recording

# The least compliance of each class, and its label and colour. A worse class is also drawn larger.
CLASSES = (
    (0.99, "99 % or more", BLUE),
    (0.9, "90 to 99 %", ORANGE),
    (0.5, "50 to 90 %", VERMILION),
    (0.0, "Under 50 %", INK),
)

_MOST_LINKS = 3000  # that are kept with results


def class_of(compliance: float) -> int:
    return next((at for at, (least, _, _) in enumerate(CLASSES) if compliance >= least), len(CLASSES) - 1)


def day_with_map(recording: Recording, seed: int) -> Day:
    from qahc_env.rendering.node_positions import positions  # SciPy would slow every start

    network, points = recording.scenario.network, positions(recording.scenario.network)
    places = np.column_stack([points.real, points.imag])
    places = (100 * (places - places.min(axis=0)) / (np.ptp(places, axis=0).max() or 1.0)).round(1)
    links = np.hstack([places[network.links.start], places[network.links.end]])
    by_id = dict(zip(network.node_ids, places.tolist(), strict=True))
    shares = recording.consumer_compliance
    consumers = {name: (x, y, round(shares[name], 4)) for name, (x, y) in by_id.items() if name in shares}
    shown = ConsumerMap(links=links.tolist() if len(links) <= _MOST_LINKS else [], consumers=consumers)
    return day_of(recording, seed).model_copy(update={"map": shown})
