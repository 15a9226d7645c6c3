"""`qahc verify`"""

import math
import os
from typing import TYPE_CHECKING, Annotated

import typer

from qahc_cli import options, output

if TYPE_CHECKING:
    from qahc_env.verification import Tolerances, Verdict

_TITLES = {
    "level_m": "Tank level, largest (m)",
    "energy": "Energy (share)",
    "cost": "Cost (share)",
    "chlorine_mean_mg_l": "Chlorine, mean (mg/L)",
    "chlorine_p95_mg_l": "Chlorine, 95th percentile (mg/L)",
    "compliance": "Compliance (share)",
    "age_mean_h": "Water age, mean (h)",
}


def verify(
    task: options.Task,
    policy: Annotated[str | None, typer.Option(help=f"{options.POLICY_HELP} By default rules.")] = None,
    seed: options.Seed = 0,
    split: options.Split = "test",
    hours: options.Hours = None,
    dosing: options.Dosing = None,
    observe: options.Observe = None,
    week: options.Week = False,
    json: options.Json = False,
) -> None:
    """Set our solver beside EPANET, and exit 1 beyond the tolerances.

    An .inp is run as written, unless --policy, --dosing or --week is given. Otherwise an episode is replayed.
    """
    from qahc_cli.policies import play
    from qahc_env import verification
    from qahc_env.errors import InputError
    from qahc_env.network import HOUR
    from qahc_env.scenario.load import is_network_file

    if os.path.exists(task) and is_network_file(task) and policy is None and dosing is None and not week:
        if hours is not None and hours < 1:
            raise InputError(f"--hours must be 1 or more, not {hours}")
        if (seed, split, observe) != (0, "test", None):
            unused = "--seed, --split and --observe do nothing to a file as written"
            output.say(f"note: {unused}. Add --policy for an episode")
        title = f"{task} as written"
        with output.activity("reading the file") as progress:
            verdict = verification.verify_file(task, hours or 24, progress)
        for notice in verdict.ours.network.notices:
            output.say(f"note: {task}: {notice}")
    else:
        policy = policy or "rules"
        title = f"{policy} on {task}, {split} episode {seed}"
        with output.activity("building the scenario") as progress:
            scenario = options.scenario_of(task, hours, dosing, observe, week)
            progress(f"playing the episode, {scenario.hours} h")
            recording = play(scenario, policy, split, seed).recording
            verdict = verification.verify_operation(recording.operation(), recording.trace, progress)
    tolerances = verification.tolerances_for(task, dosing)
    exceeded, file_hours = verdict.exceeded(tolerances), math.ceil(verdict.ours.network.options.duration / HOUR)
    unchecked = []
    if verdict.hours < file_hours:
        checked = f"Only {verdict.hours} h of the file's {file_hours} h were checked."
        unchecked.append(f"{checked} --hours {file_hours} checks all.")
    if verdict.compliance is None:
        unchecked.append("Chlorine and THM were not checked: EPANET cannot run by-products.")
    if json:
        for line in unchecked:
            output.say(f"note: {line}")
        content = verdict.to_json()
        if verdict.without_holds:
            content["without_holds"]["exceeded"] = verdict.without_holds.exceeded(tolerances)
        content |= {"file_hours": file_hours, "tolerances": {key: getattr(tolerances, key) for key in verdict.errors}}
        output.print_json(content | {"exceeded": exceeded, "passed": not exceeded})
    else:
        output.print_lines(f"{title}, {verdict.hours} h, against EPANET")
        _print_errors(verdict, tolerances)
        output.print_lines(*_explanations(verdict, tolerances), *unchecked, _conclusion(verdict, tolerances))
    raise typer.Exit(bool(exceeded))


def _print_errors(verdict: "Verdict", tolerances: "Tolerances") -> None:
    def cells(key: str, error: float) -> list[str]:
        return [f"{error:.5f}", "ok" if error <= getattr(tolerances, key) else "EXCEEDED"]

    headers = ["Error", "Tolerance", "Measured", ""]
    rows = {key: [_TITLES[key], f"{getattr(tolerances, key):g}", *cells(key, x)] for key, x in verdict.errors.items()}
    if verdict.without_holds:
        headers = [*headers[:2], "With our holds", "", "Without", ""]
        for key, error in verdict.without_holds.errors.items():
            rows[key] += cells(key, error)
    output.print_table(headers, rows.values())
    if delivered := verdict.where_delivered:
        output.print_lines(
            f"Where water is delivered, chlorine is {delivered['chlorine_mean_mg_l']:.5f} mg/L off in the mean and "
            f"{delivered['chlorine_p95_mg_l']:.5f} at the 95th percentile."
        )


def _explanations(verdict: "Verdict", tolerances: "Tolerances") -> list[str]:
    """The known differences, and the place of each error that is beyond its tolerance."""
    lines = [f"Known difference: {difference}" for difference in verdict.known_differences]
    lines += [
        f"{_TITLES[key]}: furthest off at {place}."
        for key, place in verdict.largest.items()
        if not verdict.errors[key] <= getattr(tolerances, key)
    ]
    if (untold := verdict.without_holds) and (exceeded := untold.exceeded(tolerances)):
        listed = {known.key for known in verdict.known_differences}
        lines += [f"Without our holds: {known}" for known in untold.known_differences if known.key not in listed]
        lines += [f"Without our holds: {_TITLES[key]}: furthest off at {untold.largest[key]}." for key in exceeded]
    return lines


def _conclusion(verdict: "Verdict", tolerances: "Tolerances") -> str:
    needs_holds = verdict.without_holds and verdict.without_holds.exceeded(tolerances)
    if needs_holds and verdict.has_long_hold:
        return (
            f"Beyond the tolerances. tanks.hold is {verdict.tank_hold} s, which is longer than the default, so the "
            "errors without our holds count too."
        )
    if not verdict.within(tolerances):
        return "Beyond the tolerances."
    if needs_holds:
        return f"Within the tolerances, but only when EPANET is handed our tank holds of {verdict.tank_hold} s."
    return "Within the tolerances."
