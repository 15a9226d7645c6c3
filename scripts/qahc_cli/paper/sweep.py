"""What the weight of a coupled controller buys in trace, and costs in energy and score."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import qahc_baselines
from qahc_cli.figures import titled
from qahc_env.evaluation.player import Player
from qahc_env.rendering.style import PALETTE, tidy
from qahc_env.scenario.scenario import Scenario

POLICIES = ("coupled-energy", "coupled-rank")
HEADERS = ("Policy", "Mark", "Weight", "Mean trace", "Energy (kWh)", "Compliance (%)", "Served (%)", "Score")

_DEFAULT_RAISES = 1.2
_MARKERS = {"zero": ("s", 9), "default": ("D", 10), "best score": ("o", 16)}


class Point(NamedTuple):
    """Means over the episodes, named as the figures of a played episode are."""

    weight: float
    gramian_trace: float
    energy_kwh: float
    compliance: float
    served: float
    score: float


Curves = dict[str, list[Point]]


def sweep_weights(
    scenario: Scenario, weights: Sequence[float], seeds: range, report: Callable[[int, int], None]
) -> Curves:
    """Each curve starts at weight zero."""
    weights, curves = sorted({0.0, *weights}), Curves()
    for policy in POLICIES:
        for weight in weights:
            player = Player(functools.partial(qahc_baselines.make, policy, weight=weight), scenario, "train")
            days = [player.play(seed).figures for seed in seeds]
            means = [float(np.mean([day[name] for day in days])) for name in Point._fields[1:]]
            curves.setdefault(policy, []).append(Point(weight, *means))
            report(sum(map(len, curves.values())), len(POLICIES) * len(weights))
    return curves


def marks(curve: list[Point]) -> dict[str, Point]:
    """The default is the smallest weight that raises the mean trace by 20 %, if any does."""
    raised = [point for point in curve if point.gramian_trace > _DEFAULT_RAISES * curve[0].gramian_trace]
    default = {"default": raised[0]} if raised else {}
    return {"zero": curve[0], **default, "best score": min(curve, key=lambda point: point.score)}


def sweep_rows(curves: Curves) -> list[list[str]]:
    return [
        [
            policy,
            ", ".join(name for name, marked in marks(curve).items() if marked is point),
            f"{point.weight:g}",
            f"{point.gramian_trace:.3g}",
            f"{point.energy_kwh:.0f}",
            f"{100 * point.compliance:.1f}",
            f"{100 * point.served:.2f}",
            f"{point.score:.3f}",
        ]
        for policy, curve in curves.items()
        for point in curve
    ]


def sweep_figure(curves: Curves, title: str) -> Figure:
    figure = titled(title, 8, 3.4)
    panels = {"energy_kwh": "Pump energy (kWh an episode)", "score": "Score (lower is better)"}
    for axes, (name, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for colour, (policy, curve) in zip(PALETTE, curves.items(), strict=False):
            traces, values = [point.gramian_trace for point in curve], [getattr(point, name) for point in curve]
            axes.plot(traces, values, ".-", color=colour, label=policy)
            for mark, point in marks(curve).items():
                marker, size = _MARKERS[mark]
                look = {"marker": marker, "markersize": size, "fillstyle": "none", "linestyle": "", "color": colour}
                axes.plot(point.gramian_trace, getattr(point, name), label=f"{mark}: weight {point.weight:g}", **look)
        axes.set(xlabel="Mean Gramian trace (no unit)", ylabel=label)
        axes.margins(0.08)
        tidy(axes)
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False, labelspacing=1.1, fontsize=9)
    return figure
