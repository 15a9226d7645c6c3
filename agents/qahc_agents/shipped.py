"""The weights that come with the package. scripts/studies/train_shipped.py makes them."""

from pathlib import Path

from qahc_agents.weights import Interface, Weights, read_weights
from qahc_env.errors import InputError
from qahc_env.scenario.scenario import Scenario

FOLDER = Path(__file__).with_name("trained")


def shipped_weights(algorithm: str, scenario: Scenario) -> list[Weights]:
    """One for each training seed, the best on held-out `train` episodes first.

    They are those of the scenario's own task or, where none of those fits, of another task on the same network.
    Of agents that were trained with different observations, they are those that read the most.
    """
    offered = Interface.of(scenario)
    shipped = [read_weights(path) for path in sorted(FOLDER.glob(f"{algorithm}-*.npz"))]
    same_network = [weights for weights in shipped if weights.record.interface.network_digest == offered.network_digest]
    same_kind = [weights for weights in same_network if _is_same_kind(weights, offered, scenario.is_continuing)]
    if fitting := [weights for weights in same_kind if not weights.record.interface.misfit(offered)]:
        tasks = [weights.record.interface.task for weights in fitting]
        task = offered.task if offered.task in tasks else min(tasks, key=len)  # the base task has the shortest id
        of_task = [weights for weights in fitting if weights.record.interface.task == task]
        most = max(len(weights.record.interface.observations) for weights in of_task)
        chosen = [weights for weights in of_task if len(weights.record.interface.observations) == most]
        return sorted(chosen, key=lambda weights: weights.record.validation_score)

    if nearest := same_kind or same_network:
        cause = nearest[-1].record.interface.misfit(offered) or "none was trained for such episodes and observations"
    else:
        cause = "none was trained on its network"
    raise InputError(
        f"{scenario.name}: no shipped {algorithm} agent fits this scenario: {cause}. Train one with "
        f"`qahc train TASK --algo {algorithm} --out agent.npz` and the same options, then give that file as the policy"
    )


def _is_same_kind(weights: Weights, offered: Interface, is_continuing: bool) -> bool:
    """Whether it was trained as the scenario is played: with or without the Gramian, and on days or on weeks.

    An agent of another kind might run, but its results would be taken for those of the right one.
    """
    is_week_agent = bool(weights.record.memory)
    return is_week_agent == is_continuing and _reads_gramian(weights.record.interface) == _reads_gramian(offered)


def _reads_gramian(interface: Interface) -> bool:
    return any(name.startswith("gramian:") for name in interface.observations)
