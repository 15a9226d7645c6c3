"""Head loss in straight pieces, as in the paper, but only for the branches that need them. The rest get one line."""

from typing import NamedTuple

import numpy as np

from qahc_env.prediction import Envelope

CENTRE = -1  # the row of an envelope at which the model is exact
PIECES = 5  # N_PW, at most
TRICKLE = 1e-6  # m3/s
HEAD_MARGIN = 5.0  # m beyond what was sampled

_CLOSE_ENOUGH = 0.02  # m
_SPARE_BINARIES = 24  # for the branches that could do with a line
_EXPLAINED = 0.5  # of the square error of a line: what other unknowns must account for, to be taken into it
_RIDGE = 1e-3  # so that an unknown which hardly changes explains nothing
_LEAST_SLOPE, _IDLE_SLOPE = 1e-3, 1.0  # s/m2. The second is for a flow that never changes, where any slope will do
_POINTS = 21  # of a curve, at most, among which the ends of its pieces are chosen
_RUN_ON = 0.3  # how far the outer pieces are extended, as a share of the range


class Pieces(NamedTuple):
    branch: int
    corners: np.ndarray  # rows of flow and head loss
    filled: np.ndarray  # the paper's zeta in each row of the envelope: how much of each piece lies below it


class HeadLosses:
    """The laws of all branches but the controlled pumps. They are exact at the centre.

    Regulators have `pieces`, and so has a link whose flow meets a bound in some rows, such as a check valve. A flow
    that stays at its bound is constant, and so is a demand that is fully served at the centre. Any other branch has a
    line, with a `conductance`. The lines that err most get pieces instead, until the binaries for that are spent.

    Pipes whose flows rise and fall together share their binaries. `bends` is by unknown and branch: the head that a
    line loses besides, when a pump of `running` starts or, in the later rows, when a piece is filled.
    """

    def __init__(self, envelope: Envelope, running: np.ndarray) -> None:
        self._envelope = envelope
        branches, flows = envelope.branches, envelope.flows
        is_at_bound = (flows <= branches.lowest) | (flows >= branches.highest)
        demands = envelope.consumers.branch
        # Files hold places for future pipes with ones as thin as a hair.
        is_blocked = (np.ptp(flows, axis=0) < TRICKLE) & (np.ptp(envelope.losses, axis=0) > _CLOSE_ENOUGH)
        self._is_line = ~is_at_bound.all(axis=0) & ~is_blocked
        self._is_line[demands[flows[CENTRE, demands] >= branches.highest[demands]]] = False
        self._is_line[envelope.scenario.pump_links] = False
        links = len(envelope.scenario.network.links)
        stopping = np.flatnonzero((self._is_line & is_at_bound.any(axis=0))[:links])
        self._lines = np.flatnonzero(self._is_line)
        flows, losses = (rows[:, self._lines] - rows[CENTRE, self._lines] for rows in (flows, envelope.losses))
        slopes = ((flows * losses).sum(axis=0) + _IDLE_SLOPE * TRICKLE**2) / ((flows**2).sum(axis=0) + TRICKLE**2)
        slopes = np.maximum(slopes, _LEAST_SLOPE)
        self._errors, self._ranges = losses - slopes * flows, np.ptp(flows, axis=0)
        self.pieces: list[Pieces] = []
        self._bends = [self._shared(column[:, None]) for column in running.T.astype(float)]
        for branch in np.union1d(stopping, envelope.regulators.branch):
            self._give_pieces(branch)
        self._refine_worst_lines()
        self.conductance, self.bends = np.zeros(len(branches)), np.zeros((sum(map(len, self._bends)), len(branches)))
        self.conductance[self._lines] = self._is_line[self._lines] / slopes
        self.bends[:, self._lines] = np.vstack(self._bends)

    def _refine_worst_lines(self) -> None:
        """An error in a branch moves the others' flows about in proportion to the range of its own."""
        spent = 0
        while spent < _SPARE_BINARIES:
            errors = np.abs(self._errors).max(axis=0)
            harm = errors * self._ranges * (self._is_line[self._lines] & (errors > _CLOSE_ENOUGH))
            if not harm.any():
                return
            self._give_pieces(self._lines[harm.argmax()])
            spent += max(len(self.pieces[-1].corners) - 2, 1)

    def _give_pieces(self, branch: int) -> None:
        envelope, points = self._envelope, corners(self._envelope, branch)
        spans = np.diff(points, axis=0)
        is_upright = spans[:, 0] == 0
        beyond_flow = envelope.flows[:, [branch]] - points[:-1, 0]
        beyond_loss = envelope.losses[:, [branch]] - points[:-1, 1]
        along = np.where(is_upright, beyond_loss, beyond_flow) / np.where(is_upright, spans[:, 1], spans[:, 0])
        filled = np.where(is_upright & (beyond_flow != 0), beyond_flow > 0, along.clip(0, 1))
        self._is_line[branch] = False
        self.pieces.append(Pieces(branch, points, filled))
        bends = np.zeros((len(spans), len(self._lines)))
        bends[~is_upright] = self._shared(filled[:, ~is_upright])
        self._bends.append(bends)

    def _shared(self, unknowns: np.ndarray) -> np.ndarray:
        """Fit the lines' errors to these columns, and take from them what the fit explains. Returns the weights."""
        changes = unknowns - unknowns[CENTRE]
        weights = np.linalg.solve(changes.T @ changes + _RIDGE * np.eye(changes.shape[1]), changes.T @ self._errors)
        explained = changes @ weights
        is_taken = (explained**2).sum(axis=0) > _EXPLAINED * (self._errors**2).sum(axis=0)
        self._errors -= explained * is_taken
        return weights * is_taken


def corners(envelope: Envelope, branch: int) -> np.ndarray:
    """Rows of flow and head loss that straight pieces join. They pass through the centre.

    A flow at its bound (a shut check valve, an FCV at its setting) is an upright piece.
    """
    lowest, highest = envelope.branches.lowest[branch], envelope.branches.highest[branch]
    flows, losses = envelope.flows[:, branch], envelope.losses[:, branch]
    least, most = losses.min() - HEAD_MARGIN, losses.max() + HEAD_MARGIN
    grid = _spread(flows.clip(lowest, highest), lowest, highest)
    points = _simplified(np.array([[flow, envelope.head_loss(branch, flow)] for flow in grid]))
    if lowest < flows[CENTRE] < highest:
        points[:, 1] += losses[CENTRE] - np.interp(flows[CENTRE], *points.T)
    points = _extended(points, lowest, highest).tolist()
    if points[0][0] == lowest and least < points[0][1]:
        points.insert(0, [lowest, least])
    if points[-1][0] == highest and most > points[-1][1]:
        points.append([highest, most])
    return np.array(points)


def _spread(flows: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    """Sampled flows from the least to the most: corners elsewhere would be spent on flows that no speeds give."""
    if np.ptp(flows) < TRICKLE:
        return np.clip(flows[0] + np.array([-TRICKLE, TRICKLE]), lowest, highest)
    inner = np.linspace(flows.min(), flows.max(), _POINTS)
    return np.unique(flows[np.abs(flows - inner[:, None]).argmin(axis=1)])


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
