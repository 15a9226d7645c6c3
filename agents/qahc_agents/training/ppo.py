"""Proximal policy optimisation (Schulman et al. 2017), in NumPy.

The networks are so small that loading torch, and its work for each call, would cost more than the arithmetic. A test
holds the update to Stable-Baselines3's, whose names the parameters have.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qahc_agents.archive import Arrays
from qahc_agents.training.adam import Adam
from qahc_agents.training.distributions import Categorical, Gaussian
from qahc_agents.training.job import Job, prefixed, under
from qahc_agents.training.layers import Layers, initial_layers
from qahc_agents.training.shaping import LearnerView

_VALUE_WEIGHT = 0.5  # of the value's squared error in the loss
_LONGEST_GRADIENT = 0.5
_FIRST_POLICY_GAIN = 0.01  # so that all actions start about as likely
_FIGURES = ("policy_gradient_loss", "value_loss", "entropy_loss", "approx_kl", "clip_fraction")


class Experience(NamedTuple):
    """A row for each step of each copy."""

    inputs: np.ndarray
    draws: np.ndarray
    log_chances: np.ndarray  # when they were drawn
    advantages: np.ndarray
    returns: np.ndarray


class PpoLearner:
    """It starts from the `state` that it had after so many `steps`, or from nothing."""

    def __init__(self, job: Job, view: LearnerView, seed: int, state: Arrays, steps: int) -> None:
        self._job, self._keys = job, job.settings.ppo
        self._view, self._seed = view, seed
        self._generator, self._steps = np.random.default_rng(seed), steps
        self._adam = Adam(under("policy", state) or self._initial_parameters())
        if state:
            self._adam.restore(under("adam", state))
        parameters, gradients = self._adam.parameters, self._adam.gradients
        self._policy = Layers(self._layer_names("policy_net", "action_net"), parameters, gradients)
        self._value = Layers(self._layer_names("value_net", "value_net"), parameters, gradients)
        choices = job.choices
        self._distribution = Categorical(choices) if choices else Gaussian(parameters["log_std"], gradients["log_std"])

    def learn(self, end: int, report: Callable[[int], None]) -> dict[str, float]:
        """Go on to step `end`, and return the last update's figures."""
        inputs, figures = self._view.reset(self._seed), {}
        while self._steps < end:
            experience, inputs = self.collect(inputs)
            self._steps += len(experience.inputs)
            report(self._steps)
            figures = self.update(experience, self._job.learning_rate(self._steps))
        return figures

    def collect(self, inputs: np.ndarray) -> tuple[Experience, np.ndarray]:
        """Play the part of an episode that one update takes. Also return the inputs to go on from."""
        rows = []
        for _ in range(self._job.scenario.clock.steps // self._job.updates):
            outputs = self._policy(inputs)
            draws = self._distribution.draw(outputs, self._generator)
            transition = self._view.step(self._distribution.actions(draws))
            rows.append((inputs, outputs, draws, transition.rewards, self._value(inputs)[:, 0]))
            inputs = transition.inputs
        seen, outputs, draws, rewards, values = map(np.array, zip(*rows, strict=True))
        last_values = np.zeros_like(values[-1]) if transition.is_final else self._value(transition.reached)[:, 0]
        advantages = self._advantages(rewards, values, last_values)
        seen, outputs, draws = map(np.concatenate, (seen, outputs, draws))
        log_chances, _ = self._distribution.judge(outputs, draws)
        return Experience(seen, draws, log_chances, advantages.ravel(), (advantages + values).ravel()), inputs

    def update(self, experience: Experience, rate: float) -> dict[str, float]:
        count, rows = len(experience.inputs), []
        size = even_batch(count, self._keys.batch_size)
        for _ in range(self._keys.n_epochs):
            for picked in self._generator.permutation(count).reshape(-1, size):
                rows.append(self._find_gradients(Experience(*(column.take(picked, axis=0) for column in experience))))
                self._adam.step(rate, _LONGEST_GRADIENT)
        figures = dict(zip(_FIGURES, np.mean(rows, axis=0).tolist(), strict=True)) | {"learning_rate": rate}
        if variance := experience.returns.var():
            figures["explained_variance"] = float(1 - experience.advantages.var() / variance)
        if "log_std" in self._adam.parameters:
            figures["std"] = float(np.exp(self._adam.parameters["log_std"]).mean())
        return {f"train/{name}": value for name, value in figures.items()}

    def actor_layers(self) -> Arrays:
        return self._policy.arrays()

    def state(self) -> Arrays:
        parameters = {name: array.copy() for name, array in self._adam.parameters.items()}
        return prefixed("policy", parameters) | prefixed("adam", self._adam.state())

    def _advantages(self, rewards: np.ndarray, values: np.ndarray, last_values: np.ndarray) -> np.ndarray:
        """Generalised advantage estimates (Schulman et al. 2016), as steps x copies."""
        discount, trace = map(self._job.per_step, (self._keys.gamma, self._keys.gae_lambda))
        advantages = rewards + discount * np.vstack([values[1:], last_values]) - values
        for step in reversed(range(len(advantages) - 1)):
            advantages[step] += discount * trace * advantages[step + 1]
        return advantages

    def _find_gradients(self, batch: Experience) -> tuple[float, ...]:
        """Those of the clipped loss on one minibatch. Returns the `_FIGURES`."""
        keys, count = self._keys, len(batch.inputs)
        advantages = batch.advantages - batch.advantages.mean()
        advantages /= np.sqrt(advantages @ advantages / (count - 1)) + 1e-8
        log_chances, entropy = self._distribution.judge(self._policy(batch.inputs), batch.draws)
        log_ratios = log_chances - batch.log_chances
        ratios = np.exp(log_ratios)
        clipped = ratios.clip(1 - keys.clip_range, 1 + keys.clip_range)
        gains, clipped_gains = advantages * ratios, advantages * clipped
        by_log_chance = np.where(gains <= clipped_gains, gains, 0) / -count
        self._policy.back_propagate(self._distribution.back_propagate(by_log_chance, -keys.ent_coef / count))
        errors = self._value(batch.inputs) - batch.returns[:, None]
        self._value.back_propagate(2 * _VALUE_WEIGHT / count * errors)
        terms = -np.minimum(gains, clipped_gains), errors**2, -entropy, ratios - 1 - log_ratios, ratios != clipped
        return tuple(float(term.sum()) / count for term in terms)

    def _layer_names(self, trunk: str, head: str) -> list[str]:
        return [*(f"mlp_extractor.{trunk}.{2 * at}" for at in range(len(self._keys.hidden))), head]

    def _initial_parameters(self) -> Arrays:
        """In the order in which a checkpoint numbers their moments: any `log_std`, the hidden layers, and the last."""
        keys, choices = self._keys, self._job.choices
        entries, width = len(self._view.envs.action_names), self._view.width
        policy_widths = [width, *keys.hidden, sum(map(len, choices)) or entries]
        policy_names = self._layer_names("policy_net", "action_net")
        layers = initial_layers(policy_names, policy_widths, _FIRST_POLICY_GAIN, self._generator)
        value_widths = [width, *(min(units, keys.most_value_units) for units in keys.hidden), 1]
        layers |= initial_layers(self._layer_names("value_net", "value_net"), value_widths, 1.0, self._generator)
        hidden = {name: array for name, array in layers.items() if name.startswith("mlp_extractor.")}
        return ({} if choices else {"log_std": np.full(entries, keys.log_std_init)}) | hidden | layers


def even_batch(count: int, wanted: int) -> int:
    """The nearest size that leaves no short minibatch over."""
    sizes = np.arange(2, count + 1)
    sizes = sizes[count % sizes == 0]
    return int(sizes[np.abs(sizes - wanted).argmin()])
