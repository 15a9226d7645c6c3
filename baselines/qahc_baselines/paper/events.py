"""What a model of one moment misses of a whole step: a tank that runs dry or fills, or a control that acts in it."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from qahc_baselines.paper.pieces import CENTRE
from qahc_baselines.paper.reduction import into_tanks
from qahc_env.network import HOUR
from qahc_env.prediction import Envelope

# A step's figures are its kWh, its m3 unserved, and then the m3 that each tank has above its reserve.
ENERGY, UNSERVED = range(2)
SPARE = slice(2, None)


class Corrections(NamedTuple):
    """They turn the figures of a step whose first moment lasts throughout into those of the simulator."""

    at_centre: np.ndarray
    by_pump: np.ndarray  # figures x pumps: the change as each pump starts
    left: np.ndarray  # by tank: the m3 above its floor after such a step at the centre, which may be negative
    dry_shares: np.ndarray  # by tank: how much of what it then lacks goes unserved


def consumers_at_risk(envelope: Envelope) -> np.recarray:
    """Those whose supply depends on the speeds."""
    consumers = envelope.consumers
    varies = np.ptp(envelope.flows[:, consumers.branch], axis=0) > 0
    return consumers[varies & (envelope.requested[consumers.node] > 0)]


def corrections(envelope: Envelope, simulated: np.ndarray, running: np.ndarray) -> Corrections:
    """`simulated` has the figures of each row of the envelope, and `running` its pumps.

    Events do not add up, so each pump's part is taken only from the rows that differ from the centre in that pump.
    """
    step, consumers = envelope.scenario.clock.step, consumers_at_risk(envelope)
    unserved = (envelope.requested[consumers.node] - envelope.flows[:, consumers.branch]).sum(axis=1)
    gained = step * envelope.flows @ into_tanks(envelope).T
    missed = simulated - np.column_stack([step / HOUR * envelope.powers, step * unserved, gained])
    left = envelope.stored + gained
    lacking, dry_shares = np.maximum(-left, 0), np.zeros(left.shape[1])
    if lacking.any():
        dry_shares = nnls(lacking, missed[:, UNSERVED])[0]
        missed[:, UNSERVED] -= lacking @ dry_shares
    switched, change = running.astype(float) - running[CENTRE], missed - missed[CENTRE]
    # A loss of supply would be laid to any set of pumps without that one, even where its twin takes over.
    change[:, UNSERVED] = np.minimum(change[:, UNSERVED], 0)
    rows = np.flatnonzero(np.abs(switched).sum(axis=1) == 1)
    by_pump = np.zeros((missed.shape[1], running.shape[1]))
    for row in rows:  # where several differ in the same pump, the last is the nearest
        pump = np.flatnonzero(switched[row])[0]
        by_pump[:, pump] = switched[row, pump] * change[row]
    return Corrections(missed[CENTRE], by_pump, left[CENTRE], dry_shares)
