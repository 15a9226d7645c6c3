"""The paper's w_min: what the controllers keep in each tank."""

import numpy as np

from qahc_baselines.controller import SpeedController

_SHARES = np.linspace(0, 0.9, 19)  # of the range from the safe level to the top
_NO_LOSS = 1e-5  # of the demand


def reserve_volumes(policy: SpeedController) -> np.ndarray:
    """The m3 to keep in each tank: its safe volume, or more if consumers lose pressure there whatever the pumps do.

    A controller that looks one hour ahead cannot see that coming. So each tank is tried at a range of levels, at
    the usual day's peak, with the pumps at full speed and the other tanks nearly full.
    """
    scenario, belief = policy.scenario, policy.belief
    tanks, start = scenario.network.tanks, belief.state.copy()
    belief.model.set_hour(start, int(scenario.nominal_demand[: scenario.hours].argmax()))
    levels = scenario.safe_levels + _SHARES[:, None] * (tanks.max_level - scenario.safe_levels)
    actions = policy.actions(np.tile(scenario.max_speed, (len(levels), 1, 1)))
    starts, volumes = start.repeat(len(levels)), []
    for tank in range(len(tanks)):
        for at, tried in enumerate(np.where(np.arange(len(tanks)) == tank, levels, levels[-1])):
            belief.model.set_levels(starts.at(at), tried)
        served = belief.model.roll_out(starts, actions, np.arange(len(levels))).outcomes["served"][:, 0]
        lowest = levels[np.argmax(served >= served[-1] - _NO_LOSS), tank]
        volumes.append(belief.model.volume_at(tank, lowest))
    return np.array(volumes)
