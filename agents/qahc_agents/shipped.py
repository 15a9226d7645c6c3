"""The weights that come with the package. scripts/train_shipped.py makes them."""

from pathlib import Path

from qahc_agents.weights import ALGORITHMS, Interface, Weights, read_weights
from qahc_env.errors import InputError, suggest
from qahc_env.scenario.scenario import Scenario

FOLDER = Path(__file__).with_name("trained")


def shipped_weights(algorithm: str, scenario: Scenario) -> list[Weights]:
    """One for each training seed, the best on held-out `train` episodes first.

    They are those of the scenario's own task or, where none of those fits, of another task on the same network.
    Of agents that were trained with different observations, they are those that read the most.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"there is no agent {algorithm!r}. {suggest(str(algorithm), ALGORITHMS)}")
    offered = Interface.of(scenario)
    shipped = [read_weights(path) for path in sorted(FOLDER.glob(f"{algorithm}-*.npz"))]
    related = [weights for weights in shipped if weights.record.interface.network_digest == offered.network_digest]
    # Agents trained without the Gramian would run with it too, but are not to be taken for those that read it.
    alike = [weights for weights in related if _reads_gramian(weights.record.interface) == _reads_gramian(offered)]
    # Nor is an agent of days, which reads the end, to be taken for one of weeks, which would run there too.
    alike = [weights for weights in alike if bool(weights.record.memory) == scenario.is_continuing]
    if fitting := [weights for weights in alike if not weights.record.interface.misfit(offered)]:
        tasks = [weights.record.interface.task for weights in fitting]
        task = offered.task if offered.task in tasks else min(tasks, key=len)  # a network's first task has the short id
        chosen = [weights for weights in fitting if weights.record.interface.task == task]
        most = max(len(weights.record.interface.observations) for weights in chosen)
        chosen = [weights for weights in chosen if len(weights.record.interface.observations) == most]
        return sorted(chosen, key=lambda weights: weights.record.validation_score)
    cause = (alike or related)[-1].record.interface.misfit(offered) if related else "none was trained on its network"
    cause = cause or "none was trained for such episodes and observations"
    raise InputError(
        f"{scenario.name}: no shipped {algorithm} agent fits this scenario: {cause}. Train one with "
        f"`qahc train TASK --algo {algorithm} --out agent.npz` and the same options, then give that file as the policy"
    )


def _reads_gramian(interface: Interface) -> bool:
    return any(name.startswith("gramian:") for name in interface.observations)
