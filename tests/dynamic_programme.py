"""Backward dynamic programming for one pump and one cylindrical tank, with chlorine left out of the score.

It shares only the hour's hydraulics with the planners: the score is written out again, and the method is another.
"""

import numpy as np

from qahc_baselines.estimation.belief import Belief

LEVELS, SPEEDS = 121, 31


def best_actions(env):
    """For the episode that `env` is at the start of."""
    scenario, episode = env.scenario, env.episode_state.episode
    (tank,), (safe,), hours = scenario.network.tanks, scenario.safe_levels, scenario.hours
    belief, bottom = Belief(scenario), scenario.network.nodes.elevation[tank.node]
    actions = env.action_for(np.append(0, np.linspace(scenario.min_speed, scenario.max_speed, SPEEDS))[:, None])
    grid, area = np.linspace(tank.min_level, tank.max_level, LEVELS), np.pi * tank.diameter**2 / 4
    prices = (scenario.tariff * episode.price_factors)[:hours]

    def settlement(levels):
        lost = (episode.levels[0] - levels) * area * scenario.tank_energy[0]
        return lost * np.maximum(np.where(lost > 0, prices.mean(), prices.min()), 0) / scenario.reference_cost

    def try_all(hour, levels):
        """Levels x actions: the least cost from here on, and the level after an hour."""
        starts = belief.state.repeat(len(levels))
        starts.episode = episode
        belief.model.set_step(starts, hour)
        starts.simulator.hydraulics.head[:, tank.node] = bottom + levels
        starts.simulator.hydraulics.volume[:, 0] = tank.min_volume + area * (levels - tank.min_level)
        origins = np.arange(len(levels)).repeat(len(actions))
        outcomes, ends = belief.model.roll_out(starts, np.tile(actions, (len(levels), 1))[:, None], origins)
        after = ends.simulator.hydraulics.head[:, tank.node] - bottom
        unserved = ((1 - outcomes["served"]) * outcomes["requested_m3"])[:, 0]
        cost = outcomes["energy_cost"][:, 0] / scenario.reference_cost + 10 * unserved / scenario.nominal_volume
        cost += 2 * np.maximum(safe - after, 0) / (safe - tank.min_level) / hours
        cost += settlement(after) if hour == hours - 1 else np.interp(after, grid, to_go[hour + 1])
        return cost.reshape(len(levels), -1), after.reshape(len(levels), -1)

    to_go, level, chosen = {}, episode.levels.copy(), []
    for hour in reversed(range(1, hours)):
        to_go[hour] = try_all(hour, grid)[0].min(axis=1)
    for hour in range(hours):
        costs, after = try_all(hour, level)
        chosen.append(actions[costs.argmin()])
        level = after[:, costs.argmin()]
    return np.array(chosen)
