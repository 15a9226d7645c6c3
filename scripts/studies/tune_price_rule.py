"""Tune `price-rule` on `train` for the built-in tasks, far longer than it can when it is made.

python scripts/studies/tune_price_rule.py [TASK ...]
"""

import json
from typing import Annotated

import numpy as np
import typer

from qahc_baselines.price_rule import STORED, Trial, tune
from qahc_env.formats.files import write_atomically
from qahc_env.scenario import BUILT_IN
from qahc_env.scenario.load import load_scenario

STARTS = 2
GENERATIONS, GENERATIONS_FOR_MANY_PUMPS = 60, 120
HELD_OUT_SEED, HELD_OUT_HOURS = 8_000_000, 64 * 168
AVERAGED = 10  # generations: the mean of their candidates has less noise than the last


def tune_price_rule(tasks: Annotated[list[str] | None, typer.Argument(help="Only these.")] = None) -> None:
    for task in tasks or BUILT_IN:
        scenario = load_scenario(task)
        generations = GENERATIONS_FOR_MANY_PUMPS if len(scenario.pumps) > 2 else GENERATIONS
        means = np.concatenate([tune(scenario, generations, seed) for seed in range(STARTS)])
        spans = means.reshape(-1, AVERAGED, means.shape[1])
        finalists = np.vstack([spans.mean(axis=1), spans[:, -1]]).round(4)
        scores = Trial(scenario, len(finalists), HELD_OUT_HOURS).scores(finalists, HELD_OUT_SEED)
        print(f"{task}: {scores.min():.4f} on held-out train episodes")
        stored = json.loads(STORED.read_text("utf-8")) | {task: finalists[scores.argmin()].tolist()}
        lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in sorted(stored.items())]
        write_atomically(STORED, "{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    typer.run(tune_price_rule)
