"""`qahc verify`"""

import dataclasses
import os
from typing import Annotated

import typer

from qahc_cli import options, output

_TITLES = {
    "level_m": "Tank level, largest (m)",
    "energy": "Energy (share)",
    "cost": "Cost (share)",
    "chlorine_mean_mg_l": "Chlorine, mean (mg/L)",
    "chlorine_p95_mg_l": "Chlorine, 95th percentile (mg/L)",
    "compliance": "Compliance (share)",
}


def verify(
    task: options.Task,
    policy: Annotated[str | None, typer.Option(help=f"{options.POLICY_HELP} By default rules.")] = None,
    seed: options.Seed = 0,
    split: options.Split = "test",
    hours: options.Hours = None,
    dosing: options.Dosing = None,
    observe: options.Observe = None,
    accept: options.Accept = None,
    json: options.Json = False,
) -> None:
    """Set our solver beside EPANET, and exit 1 beyond the tolerances.

    An .inp is run as written, unless a policy or a dosing is given. Otherwise an episode is exported and replayed.
    """
    from qahc_cli.policies import play
    from qahc_env import verification
    from qahc_env.errors import InputError
    from qahc_env.scenario.load import is_network_file

    if os.path.exists(task) and is_network_file(task) and policy is None and dosing is None:
        if hours is not None and hours < 1:
            raise InputError(f"--hours must be 1 or more, not {hours}")
        if (seed, split, observe) != (0, "test", None):
            output.say(
                "note: --seed, --split and --observe do nothing to a file as written. Add --policy for an episode"
            )
        title = f"{task} as written"
        verdict = verification.verify_file(task, hours or 24, options.approximations(accept))
        for notice in verdict.ours.network.notices:
            output.say(f"note: {task}: {notice}")
    else:
        policy = policy or "rules"
        title = f"{policy} on {task}, {split} episode {seed}"
        recording = play(options.scenario_of(task, hours, dosing, observe, accept), policy, split, seed).recording
        verdict = verification.verify_operation(recording.operation(), recording.trace)
    tolerances = verification.tolerances_for(task, dosing)
    limits, exceeded = dataclasses.asdict(tolerances), verdict.exceeded(tolerances)
    if json:
        output.print_json(verdict.to_json() | {"tolerances": limits, "exceeded": exceeded, "passed": not exceeded})
    else:
        output.print_lines(f"{title}, against EPANET")
        output.print_table(
            ["Error", "Measured", "Tolerance", ""],
            [
                [_TITLES[key], f"{error:.5f}", f"{limits[key]:g}", "EXCEEDED" if key in exceeded else "ok"]
                for key, error in verdict.errors.items()
            ],
        )
        known = [f"Known difference: {difference}" for difference in verdict.known_differences]
        output.print_lines(*known, "Beyond the tolerances." if exceeded else "Within the tolerances.")
    raise typer.Exit(bool(exceeded))
