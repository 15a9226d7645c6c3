"""The paper's quadratics for a pump's head gain and power."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from qahc_baselines.paper.pieces import CENTRE, HEAD_MARGIN, TRICKLE
from qahc_env.network import NONE
from qahc_env.prediction import Envelope

_PUMP_MARGIN = 0.1  # beyond the sampled flows, as a share of the highest. The errors of the pieces must fit within it
_FITTED = 32  # rows of the envelope that a pump is fitted to, at most
_CHOKED = 3.0  # times its lowest lift: a pump of constant power reaches kilometres against a shut outlet
_ASIDE = 0.05  # of a pump's range of flows
_RIDGE = 0.03  # keeps a fit flat in directions that its points say little about
_ANGLES = np.linspace(0, np.pi, 36, endpoint=False)
_DIRECTIONS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])


class PumpFit(NamedTuple):
    """In z = (flow, speed squared), each scaled to run from 0 to 1 over the envelope.

    gain = gain_plane . (1, z) - gain_bend z[0]^2, and power = power_plane . (1, z) + |power_root z|^2.
    """

    flows: np.ndarray  # lowest and highest
    lifts: np.ndarray  # the same for the head across the pump while it delivers nothing
    gain_plane: np.ndarray
    gain_bend: float  # negative for a pump of constant power
    knee: float  # the z[0] at which the gain's two chords meet
    power_plane: np.ndarray
    power_root: np.ndarray
    least_power: float  # among the points fitted. It is a floor, as the fit can fall lower far from them
    idle_power: float  # while it delivers nothing, which is 0 if it may then stop
    centre: np.ndarray  # (1, z) there, or zeros if it delivers nothing there


def fit_pump(envelope: Envelope, pump: int, is_held_on: bool) -> PumpFit | None:
    """None for a pump that delivers nothing at any of the envelope's speeds. The gain is exact at the centre."""
    scenario, link = envelope.scenario, envelope.scenario.pump_links[pump]
    flows, lifts = envelope.flows[:, link], -envelope.losses[:, link]
    speeds, slowest = envelope.speeds[:, pump], scenario.min_speed[pump]
    if not (is_running := flows > TRICKLE).any():
        return None
    has_curve = scenario.network.links.curve[link] != NONE
    is_fitted = is_running & (has_curve | (lifts <= _CHOKED * lifts[is_running].min()))
    is_fitted[CENTRE] = is_running[CENTRE]
    margin = _PUMP_MARGIN * flows.max()
    span = np.array([max(flows[speeds > 0].min() - margin, 0), flows.max() + margin])
    if not has_curve:  # its head has no bound as its flow falls to 0
        span[0] = (1 - _PUMP_MARGIN) * flows[is_fitted].min()
    squares = np.array([slowest, scenario.max_speed[pump]]) ** 2
    rows = np.flatnonzero(is_fitted)
    rows = rows[np.argsort(flows[rows])]
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _FITTED).round().astype(int))]
    # Points to either side, because a lone pump's operating points lie on one line.
    aside = _ASIDE * np.ptp(span) * np.array([[-1], [1]])
    points = np.column_stack([np.clip(flows[rows] + aside, *span).ravel(), np.tile(speeds[rows], 2)])
    z = np.column_stack([_scaled(points[:, 0], span), _scaled(points[:, 1] ** 2, squares)])
    sign = 1 if has_curve else -1
    gains = [envelope.head_gain(pump, *at) for at in points]
    gain_plane, bends = _plane_and_squares(z, -sign * z[:, :1] ** 2, gains)
    bend = sign * bends[0]
    knee, at_centre = 0.5, np.zeros(3)
    if is_running[CENTRE]:
        knee = _scaled(flows[CENTRE], span)
        at_centre = np.array([1, knee, _scaled(speeds[CENTRE] ** 2, squares)])
        gain_plane[0] += lifts[CENTRE] - (gain_plane @ at_centre - bend * knee**2)
    powers = [envelope.power(pump, *at) for at in points]
    power_plane, weights = _plane_and_squares(z, (z @ _DIRECTIONS) ** 2, powers)
    values, vectors = np.linalg.eigh(_DIRECTIONS * weights @ _DIRECTIONS.T)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    idle_lifts, idle_power = np.array([lifts.min() - HEAD_MARGIN, lifts.max() + HEAD_MARGIN]), 0.0
    if is_held_on:  # it delivers nothing only against more than its shut-off head
        idle_lifts[0] = lifts[~is_running].min(initial=envelope.head_gain(pump, 0.0, slowest))
        idle_power = envelope.power(pump, 0.0, slowest)
    return PumpFit(span, idle_lifts, gain_plane, bend, knee, power_plane, root, min(powers), idle_power, at_centre)


def _scaled(values: Any, span: np.ndarray) -> Any:
    return (values - span[0]) / (np.ptp(span) or 1.0)


def _plane_and_squares(z: np.ndarray, squares: np.ndarray, values: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Least squares, with no negative weight on a column of `squares`: that keeps the Hessian semidefinite."""
    plane = np.column_stack([np.ones(len(z)), z])
    columns = np.column_stack([squares, values])
    flat = np.linalg.lstsq(plane, columns, rcond=1e-8)[0]
    curved = columns - plane @ flat
    ridge = _RIDGE * np.eye(squares.shape[1])
    weights = nnls(np.vstack([curved[:, :-1], ridge]), np.pad(curved[:, -1], (0, len(ridge))), maxiter=10_000)[0]
    return flat[:, -1] - flat[:, :-1] @ weights, weights
