import json

import gymnasium as gym
import pytest

from reference_scores import PATH, VARIANTS, name, played

STORED = json.loads(PATH.read_text())


def test_every_task_has_reference_scores():
    assert {task for task in gym.registry if task.startswith("QAHC-")} == {task for task, _, _ in VARIANTS}


@pytest.mark.parametrize("variant", VARIANTS, ids=name)
def test_a_task_keeps_its_names_its_episodes_and_its_scores(variant):
    found, reference = played(*variant), STORED[name(variant)]
    assert (found["observations"], found["actions"]) == (reference["observations"], reference["actions"])
    assert found["requested_m3"] == pytest.approx(reference["requested_m3"], abs=2e-3)
    assert found["scores"] == pytest.approx(reference["scores"], rel=1e-3)
