"""An hour that does not converge is warned of and shown, and its episode gets no score."""

import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import qahc_env
from episodes import NET1
from qahc_env import InputError, Notice
from qahc_env.task.batch import Batch
from qahc_env.task.outcomes import OUTCOMES

CONVERGED = OUTCOMES.index("converged")


@pytest.fixture
def failing(monkeypatch):
    """The pairs of seed and hour in this set are reported as the solver would report a failure."""
    failures, step = set(), Batch.step

    def failing_step(batch, actions):
        states, exchange = batch.states, batch.exchange
        before = states.hour.copy()
        step(batch, actions)
        for copy, hour in enumerate(before + 1):
            if (states.episode.seed[copy], hour) in failures:
                if states.hour[copy] == hour:
                    states.outcome[copy, CONVERGED] = exchange.outcomes[copy, CONVERGED] = 0
                else:
                    exchange.final_outcomes[copy, CONVERGED] = 0

    monkeypatch.setattr(Batch, "step", failing_step)
    return failures


def notices_of_two_episodes(env):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            env.reset(seed=0)
            for _ in range(3):
                env.step(np.zeros(env.action_space.shape, np.float32))
    return [str(each.message) for each in caught if each.category is Notice]


def test_each_environment_warns_once(failing):
    assert notices_of_two_episodes(gym.make(NET1)) == []
    failing |= {(0, 2), (0, 3)}
    for _ in range(2):
        (notice,) = notices_of_two_episodes(gym.make(NET1))
        assert notice.startswith(f"{NET1}: the hydraulics did not converge in hour 2,")


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("hour", [1, 3])
def test_so_does_a_vector_environment_even_in_the_last_hour(failing, mode, hour):
    envs = gym.make_vec(NET1, 3, hours=3, autoreset_mode=mode)
    assert notices_of_two_episodes(envs) == []
    failing.add((1, hour))
    (notice,) = notices_of_two_episodes(envs)
    assert notice.startswith(f"{NET1}: the hydraulics did not converge in hour {hour} of copy 1,")


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
def test_an_episode_with_such_an_hour_has_no_score(failing):
    failing |= {(1, 1), (1, 2)}
    with pytest.raises(InputError, match="episode 1 has no score, as the hydraulics did not converge in 2 of"):
        qahc_env.evaluate(lambda env: lambda observation: [0], NET1, 3, hours=2)


@pytest.mark.filterwarnings("default::qahc_env.Notice")
def test_a_run_and_the_report_of_older_results_count_the_hours_only_if_there_are_any(failing, qahc):
    def tables(folder, hours):
        results.episodes["unconverged_hours"] = hours
        results.save(folder)
        qahc("report", folder)
        return qahc("run", NET1, "--hours", 3).out, Path(folder, "report.html").read_text()

    results = qahc_env.evaluate(lambda env: lambda observation: [0], NET1, 3, name="idle", hours=3)
    assert not any("converge" in text for text in tables("sound", [0.0, 0.0, 0.0]))
    failing |= {(0, 1), (0, 3)}
    run, report = tables("unsound", [2.0, 0.0, 1.0])
    assert "Unconverged" in run and run.strip().splitlines()[-1].split()[1] == "2"
    assert "<td>3</td>" in report and "did not converge in 3 of the hours of idle" in report
