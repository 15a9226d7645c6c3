import gymnasium as gym
import numpy as np
import pytest

import trajectories


def test_every_task_has_reference_trajectories():
    registered = {task for task in gym.registry if task.startswith("QAHC-")}
    assert registered == set(trajectories.KEYWORDS) == {path.stem for path in trajectories.FOLDER.iterdir()}


@pytest.mark.parametrize(
    ("task", "split", "dosing"), [(task, *variant) for task, own in trajectories.VARIANTS.items() for variant in own]
)
def test_a_task_gives_what_it_gave_when_it_was_released(task, split, dosing):
    reference = trajectories.stored(task, split, dosing)
    played = trajectories.trajectory(trajectories.make(task, split, dosing), reference.pop("actions"))
    for name, expected in reference.items():
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(played[name], expected, rtol=0, atol=1e-6, err_msg=name)
        else:
            np.testing.assert_array_equal(played[name], expected, err_msg=name)
