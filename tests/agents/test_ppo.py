"""Our PPO, against Stable-Baselines3's."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import MultiDiscrete
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

from learners import unscaled_view
from qahc_agents.training.distributions import Categorical, Gaussian
from qahc_agents.training.job import Job, under
from qahc_agents.training.layers import initial_layers
from qahc_agents.training.ppo import PpoLearner
from qahc_agents.training.sac import ViewedVecEnv
from qahc_agents.training.settings import read_settings
from qahc_env.scenario.load import load_scenario

STEPS, COPIES, RATE = 6, 8, 0.01


class Replayed(ViewedVecEnv):
    """It takes the actions of these draws, whatever the library has drawn."""

    def __init__(self, view, job, draws):
        super().__init__(view, 0)
        self._draws, self._choices = iter(draws), job.choices
        if job.choices:
            self.action_space = MultiDiscrete([*map(len, job.choices)])

    def step_async(self, actions):
        draws = next(self._draws)
        super().step_async(Categorical(self._choices).actions(draws) if self._choices else draws)


@pytest.mark.parametrize(
    ("task", "choices", "updates"), [("QAHC-Net1-v0", 0, 1), ("QAHC-Net1-Week-v0", 3, 1), ("QAHC-Net1-Week-v0", 3, 2)]
)
def test_a_rollout_and_its_update_come_to_what_the_librarys_do(task, choices, updates, tmp_path):
    """Episodes end for good, are cut short, or go on. One minibatch holds all, so that no shuffle matters."""
    keys = {"gamma": 0.9, "gae_lambda": 0.7, "ent_coef": 0.05, "clip_range": 0.1, "n_epochs": 6}
    keys["batch_size"] = STEPS * COPIES
    own = keys | {"hidden": [16, 12], "most_value_units": 14, "choices": choices, "updates": updates}
    (tmp_path / "s.toml").write_text("[ppo]\n" + "".join(f"{key} = {value}\n" for key, value in own.items()))
    scenario = load_scenario(task, hours=STEPS * updates, dosing="agent")
    job = Job(scenario, "ppo", 10**6, 0, read_settings(tmp_path / "s.toml"), "")
    view = unscaled_view(scenario, COPIES)
    ours = PpoLearner(job, view, 0, {}, 0)
    experience, _ = ours.collect(view.reset(0))

    draws = experience.draws.reshape(STEPS, COPIES, -1)
    network = {"net_arch": {"pi": [16, 12], "vf": [14, 12]}, "activation_fn": torch.nn.ReLU}
    envs = Replayed(unscaled_view(scenario, COPIES), job, draws)
    theirs = PPO("MlpPolicy", envs, RATE, STEPS, policy_kwargs=network, device="cpu", **keys)
    theirs.set_logger(Logger(None, []))
    theirs.policy.load_state_dict({name: torch.tensor(array) for name, array in under("policy", ours.state()).items()})

    def take_our_draws(variables, _):
        variables["actions"][:] = drawn = draws[variables["n_steps"]]
        variables["log_probs"][:] = theirs.policy.evaluate_actions(variables["obs_tensor"], torch.tensor(drawn))[1].data
        return True

    theirs.learn(STEPS * COPIES, take_our_draws)
    figures, state = ours.update(experience, RATE), ours.state()
    np.testing.assert_allclose(
        experience.advantages, theirs.rollout_buffer.advantages.reshape(COPIES, -1).T.ravel(), atol=1e-5
    )
    for name, parameter in theirs.policy.state_dict().items():
        np.testing.assert_allclose(state[f"policy/{name}"], parameter, atol=2e-5, err_msg=name)
    for at, moments in theirs.policy.optimizer.state_dict()["state"].items():
        for name, moment in moments.items():
            np.testing.assert_allclose(state[f"adam/{at}/{name}"], moment, rtol=1e-2, atol=1e-6)
    assert figures["train/clip_fraction"] > 0.05
    for name in figures.keys() - {"train/approx_kl"}:  # the library gives that of the last epoch alone
        assert figures[name] == pytest.approx(theirs.logger.name_to_value[name], abs=1e-4), name


def test_draws_come_as_often_as_their_chances_say():
    generator, chances = np.random.default_rng(0), [0.1, 0.9, 0.2, 0.3, 0.5]
    draws = Categorical([[-1, 1], [-1, 0, 1]]).draw(np.tile(np.log(chances) + 3, (20_000, 1)), generator)
    assert np.concatenate([np.bincount(entry) for entry in draws.T]) / 20_000 == pytest.approx(chances, abs=0.01)
    draws = Gaussian(np.log([0.5, 2.0]), np.zeros(2)).draw(np.tile([1.0, -1.0], (20_000, 1)), generator)
    assert [*draws.mean(axis=0), *draws.std(axis=0)] == pytest.approx([1, -1, 0.5, 2], abs=0.04)


def test_layers_start_orthogonal():
    arrays = initial_layers(["wider", "last"], [3, 5, 2], 0.1, np.random.default_rng(0))
    np.testing.assert_allclose(arrays["wider.weight"].T @ arrays["wider.weight"], 2 * np.eye(3), atol=1e-12)
    np.testing.assert_allclose(arrays["last.weight"] @ arrays["last.weight"].T, 0.01 * np.eye(2), atol=1e-12)
