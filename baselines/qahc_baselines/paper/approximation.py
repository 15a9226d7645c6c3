"""The paper's approximations: straight pieces for head loss, and quadratics for a pump's head gain and power."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from qahc_env.prediction import Envelope

PIECES = 5  # N_PW, at most
TRICKLE = 1e-6  # m3/s

_CLOSE_ENOUGH = 0.02  # m
_POINTS = 21  # of a curve, at most, among which the ends of its pieces are chosen
_HEAD_MARGIN = 5.0  # m beyond what was sampled
_PUMP_MARGIN = 0.1  # the same for a pump's flow, as a share of its highest. The errors of the pieces must fit within it
_FITTED = 32  # rows of the envelope that a pump is fitted to, at most
_ASIDE = 0.05  # of a pump's range of flows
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
    knee: float  # the z[0] at which the gain's two chords meet
    power_plane: np.ndarray
    power_root: np.ndarray
    least_power: float  # among the points fitted. It is a floor, as the fit can fall lower far from them


def corners(envelope: Envelope, branch: int, centre: int) -> np.ndarray:
    """Rows of flow and head loss that straight pieces join. They pass through the envelope's row `centre`.

    A flow at its bound (a shut check valve, a demand that is fully served) is an upright piece.
    """
    law = envelope.laws[branch]
    flows, losses = envelope.flows[:, branch], envelope.losses[:, branch]
    least, most = losses.min() - _HEAD_MARGIN, losses.max() + _HEAD_MARGIN
    if law.lowest == law.highest or branch in envelope.scenario.pump_links:  # shut, or a pump with no fit
        return np.array([[0, least], [0, most]])
    if flows.min() == law.highest:
        return np.array([[law.highest, max(envelope.head_loss(branch, law.highest), least)], [law.highest, most]])
    if flows.max() == law.lowest:
        return np.array([[law.lowest, least], [law.lowest, min(envelope.head_loss(branch, law.lowest), most)]])
    grid = _spread(flows.clip(law.lowest, law.highest), law.lowest, law.highest)
    points = _simplified(np.array([[flow, envelope.head_loss(branch, flow)] for flow in grid]))
    if law.lowest < flows[centre] < law.highest:
        points[:, 1] += losses[centre] - np.interp(flows[centre], *points.T)
    points = _extended(points, law.lowest, law.highest).tolist()
    if points[0][0] == law.lowest and least < points[0][1]:
        points.insert(0, [law.lowest, least])
    if points[-1][0] == law.highest and most > points[-1][1]:
        points.append([law.highest, most])
    return np.array(points)


def fit_pump(envelope: Envelope, pump: int, centre: int) -> PumpFit | None:
    """None for a pump that delivers nothing at any of the envelope's speeds. The gain is exact in row `centre`."""
    scenario, link = envelope.scenario, envelope.scenario.pump_links[pump]
    flows, lifts = envelope.flows[:, link], -envelope.losses[:, link]
    speeds = envelope.speeds[:, pump]
    if not (is_running := flows > TRICKLE).any():
        return None
    margin = _PUMP_MARGIN * flows.max()
    span = np.array([max(flows[speeds > 0].min() - margin, 0), flows.max() + margin])
    squares = np.array([scenario.min_speed[pump], scenario.max_speed[pump]]) ** 2
    # Points to either side, because a lone pump's operating points lie on one line.
    aside = _ASIDE * np.ptp(span) * np.array([[-1], [1]])
    rows = np.flatnonzero(is_running)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _FITTED).round().astype(int))]
    points = np.column_stack([np.clip(flows[rows] + aside, *span).ravel(), np.tile(speeds[rows], 2)])
    z = np.column_stack([_scaled(points[:, 0], span), _scaled(points[:, 1] ** 2, squares)])
    gain_plane, bends = _plane_and_squares(z, -(z[:, :1] ** 2), [envelope.head_gain(pump, *at) for at in points])
    knee = 0.5
    if is_running[centre]:
        knee, square = _scaled(flows[centre], span), _scaled(speeds[centre] ** 2, squares)
        gain_plane[0] += lifts[centre] - (gain_plane @ [1, knee, square] - bends[0] * knee**2)
    powers = [envelope.power(pump, *at) for at in points]
    power_plane, weights = _plane_and_squares(z, (z @ _DIRECTIONS) ** 2, powers)
    values, vectors = np.linalg.eigh(_DIRECTIONS * weights @ _DIRECTIONS.T)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    lift_span = np.array([lifts.min() - _HEAD_MARGIN, lifts.max() + _HEAD_MARGIN])
    return PumpFit(span, lift_span, gain_plane, bends[0], knee, power_plane, root, min(powers))


def _spread(flows: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    """Sampled flows from the least to the most: corners elsewhere would be spent on flows that no speeds give."""
    if np.ptp(flows) < TRICKLE:
        return np.clip(flows[0] + np.array([-TRICKLE, TRICKLE]), lowest, highest)
    inner = np.linspace(flows.min(), flows.max(), _POINTS)
    return np.unique(flows[np.abs(flows - inner[:, None]).argmin(axis=1)])


def _scaled(values: Any, span: np.ndarray) -> Any:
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
