"""The paper's approximations: straight pieces for head loss, and quadratics for a pump's head gain and power."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from qahc_env.prediction import Envelope

PIECES = 5  # N_PW, at most
TRICKLE = 1e-6  # m3/s

_CLOSE_ENOUGH = 0.02  # m
_POINTS = 21  # of a curve, among which the ends of its pieces are chosen
_FLOW_MARGIN, _HEAD_MARGIN = 0.05, 5.0  # beyond what was sampled: a share of the range, and m
_RUN_ON = 0.3  # how far the outer pieces are extended, as a share of the range
_RIDGE = 0.03  # keeps a fit flat in directions that its points say little about
_ANGLES = np.linspace(0, np.pi, 36, endpoint=False)
_DIRECTIONS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])


class PumpFit(NamedTuple):
    """In z = (flow, speed squared), each scaled to run from 0 to 1 over the envelope.

    gain = gain_plane . (1, z) - gain_bend z[0]^2, and power = power_plane . (1, z) + |power_root z|^2.
    """

    flows: np.ndarray  # lowest and highest
    lifts: np.ndarray  # the same for the head across the pump, running or not
    gain_plane: np.ndarray
    gain_bend: float
    power_plane: np.ndarray
    power_root: np.ndarray
    least_power: float  # among the points fitted. It is a floor, as the fit can fall lower far from them


def corners(envelope: Envelope, branch: int) -> np.ndarray:
    """Rows of flow and head loss that straight pieces join.

    A flow at its bound (a shut check valve, a demand that is fully served) is an upright piece.
    """
    law, flows, losses = envelope.laws[branch], envelope.flows[:, branch], envelope.losses[:, branch]
    low, high = np.clip(_widened(flows), law.lowest, law.highest)
    least, most = losses.min() - _HEAD_MARGIN, losses.max() + _HEAD_MARGIN
    if law.lowest == law.highest or branch in envelope.scenario.pump_links:  # shut, or a pump with no fit
        return np.array([[0, least], [0, most]])
    if flows.min() == law.highest or flows.max() == law.lowest:
        low = high = flows[0]
    grid = np.unique(np.linspace(low, high, _POINTS))
    points = _simplified(np.array([[flow, envelope.head_loss(branch, flow)] for flow in grid]))
    points = _extended(points, law.lowest, law.highest).tolist()
    if low == law.lowest and least < points[0][1]:
        points.insert(0, [low, least])
    if high == law.highest and most > points[-1][1]:
        points.append([high, most])
    if low == high:
        return np.array([[low, max(points[0][1], least)], [low, min(points[-1][1], most)]])
    return np.array(points)


def fit_pump(envelope: Envelope, pump: int) -> PumpFit | None:
    """None for a pump that delivers nothing at any of the envelope's speeds."""
    scenario, link = envelope.scenario, envelope.scenario.pump_links[pump]
    flows, speeds = envelope.flows[:, link], envelope.speeds[:, pump]
    if not (is_running := flows > TRICKLE).any():
        return None
    span = np.maximum(_widened(flows[speeds > 0]), 0)
    squares = np.array([scenario.min_speed[pump], scenario.max_speed[pump]]) ** 2
    # Points to either side, because a lone pump's operating points lie on one line.
    aside = _FLOW_MARGIN * np.ptp(span) * np.array([[-1], [1]])
    points = np.column_stack([np.clip(flows[is_running] + aside, *span).ravel(), np.tile(speeds[is_running], 2)])
    z = np.column_stack([_scaled(points[:, 0], span), _scaled(points[:, 1] ** 2, squares)])
    gain_plane, bends = _plane_and_squares(z, -(z[:, :1] ** 2), [envelope.head_gain(pump, *at) for at in points])
    powers = [envelope.power(pump, *at) for at in points]
    power_plane, weights = _plane_and_squares(z, (z @ _DIRECTIONS) ** 2, powers)
    values, vectors = np.linalg.eigh(_DIRECTIONS * weights @ _DIRECTIONS.T)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    lifts = -envelope.losses[:, link]
    lift_span = np.array([lifts.min() - _HEAD_MARGIN, lifts.max() + _HEAD_MARGIN])
    return PumpFit(span, lift_span, gain_plane, bends[0], power_plane, root, min(powers))


def _widened(flows: np.ndarray) -> np.ndarray:
    margin = _FLOW_MARGIN * max(np.ptp(flows), _FLOW_MARGIN * np.abs(flows).max()) + TRICKLE
    return np.array([flows.min() - margin, flows.max() + margin])


def _scaled(values: np.ndarray, span: np.ndarray) -> np.ndarray:
    return (values - span[0]) / (np.ptp(span) or 1.0)


def _simplified(curve: np.ndarray) -> np.ndarray:
    """The ends, then the point furthest from the pieces so far, until they are close enough or too many."""
    kept = [0, len(curve) - 1]
    while len(kept) <= min(PIECES, len(curve) - 1):
        errors = np.abs(np.interp(curve[:, 0], *curve[kept].T) - curve[:, 1])
        if errors.max() < _CLOSE_ENOUGH:
            break
        kept = sorted([*kept, int(errors.argmax())])
    return curve[kept]


def _extended(points: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    """The outer pieces run on, because in a loop the errors of other pipes can push a flow out of its range."""
    if reach := _RUN_ON * np.ptp(points[:, 0]):
        for end, inner, flow, bound in ((0, 1, points[0, 0] - reach, lowest), (-1, -2, points[-1, 0] + reach, highest)):
            flow = flow if lowest < flow < highest else (points[end, 0] + bound) / 2
            along = points[end] - points[inner]
            points[end] += along * (flow - points[end, 0]) / along[0]
    return points


def _plane_and_squares(z: np.ndarray, squares: np.ndarray, values: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Least squares, with no negative weight on a column of `squares`: that keeps the Hessian semidefinite."""
    plane = np.column_stack([np.ones(len(z)), z])
    columns = np.column_stack([squares, values])
    flat = np.linalg.lstsq(plane, columns, rcond=1e-8)[0]
    curved = columns - plane @ flat
    ridge = _RIDGE * np.eye(squares.shape[1])
    weights = nnls(np.vstack([curved[:, :-1], ridge]), np.pad(curved[:, -1], (0, len(ridge))), maxiter=10_000)[0]
    return flat[:, -1] - flat[:, :-1] @ weights, weights
