"""What the tests of training share."""

import numpy as np

from qahc_agents.features import Features
from qahc_agents.training.shaping import LearnerView, Shaping
from qahc_env.vector import QAHCVectorEnv


def unscaled_view(scenario, copies):
    envs = QAHCVectorEnv(copies, scenario=scenario, autoreset_mode="SameStep")
    features = Features(envs.observation_names, scenario.hours)
    scaling = {"mean": np.zeros(features.size, np.float32), "spread": np.ones(features.size, np.float32)}
    return LearnerView(envs, Shaping(scenario), features, scaling, 1.0)
