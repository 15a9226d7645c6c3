import pathlib

import numpy as np


def make_policy(env):
    speed = float(pathlib.Path(__file__).with_name("speed.txt").read_text())
    return lambda o: np.clip(env.unwrapped.action_for([speed]) + np.random.normal(0, 0.02, 1), -1, 1)
