"""Markdown tables of the results stored in leaderboard/, and where they stand in the manual and the README."""

import re
from collections.abc import Iterable, Sequence

from qahc_cli.columns import COLUMNS, PENALTIES, Column, Summary, columns_for
from qahc_env.evaluation.intervals import Interval, difference
from qahc_env.evaluation.leaderboard import Leaderboard, PolicyRow
from studies.leaderboard_plan import (
    COUPLED,
    DAYS,
    TRACE_WEIGHTS,
    TRIED_MARGINS,
    WEEKS,
    best_margin,
    best_weighted,
    boards,
    gramian_pairs,
    margin_score,
    weighted,
)
from studies.manual import NET1, markdown_table, short_name

_EFFECTS = {  # title, unit and digits
    "score": ("Score", 1, 4),
    "compliance": ("Compliance, points", 100, 2),
    "chlorine_kg": ("Chlorine, kg", 1, 3),
    "energy_cost": ("Energy cost", 1, 2),
    "gramian_trace": ("Mean trace", 1, 3),
}


def tables() -> dict[str, dict[str, str]]:
    days = boards("tasks")
    without_gramian = [
        (f"`{board.split}`", days[key].rows["ppo"], board.rows["ppo"]) for key, board in boards("no-gramian").items()
    ]
    traces = []
    for dosing in ("setpoint", "mpc"):
        rows = boards(f"trace-{dosing}")[NET1, "test"].rows
        by_weight = {weight: rows[weighted("coupled-energy", weight)] for weight in TRACE_WEIGHTS}
        traces += [(f"`{dosing}`, weight {weight:g}", row, by_weight[0]) for weight, row in by_weight.items() if weight]
    return {
        "README.md": {"leaderboard": _headline()},
        "docs/leaderboard.md": {
            "tasks": "\n\n".join(map(section, days.values())),
            "dosing": policy_table(boards("agent-dosing")[NET1, "test"]),
            "weights": _weights(),
            "gramian": _gramian_effects("tasks", days),
            "margins": markdown_table(
                ["Task", "Split", "Closest policy", "Its least excess over the oracle"],
                [[*key, *closest_to_oracle(board)[::-1]] for key, board in days.items()],
            ),
            "observations": effect_table("Split", without_gramian, ("score", "compliance", "energy_cost")),
            "trace": effect_table("Dosing and weight", traces, ("gramian_trace", "compliance", "chlorine_kg", "score")),
        },
        "docs/week-leaderboard.md": {
            "tasks": "\n\n".join(map(section, boards("weeks").values())),
            "margins": _margins(),
        },
        "docs/paper.md": {"gramian": _gramian_effects("weeks", ((task, "test") for task in WEEKS))},
    }


def with_interval(found: Interval, unit: float = 100, digits: int = 1) -> str:
    mean, low, high = (f"{unit * value:+.{digits}f}" for value in (found["mean"], found["low"], found["high"]))
    return f"{mean} ({low} to {high})"


def section(board: Leaderboard) -> str:
    """Where the slow solvers have played fewer episodes, the other policies get tables of their own."""
    most = max(len(row.seeds) for row in board.rows.values())
    fast = board.of(name for name, row in board.rows.items() if len(row.seeds) == most)
    parts = [
        f"{len(each.seeds)} episodes:\n\n{policy_table(each)}\n\n{policy_table(each, PENALTIES)}"
        for each in ([board, fast] if most > len(board.seeds) else [board])
    ]
    return "\n\n".join([f"### {board.task}, {board.split}", *parts])


def _cell(column: Column, summary: Summary) -> str:
    interval = column.interval(summary)
    return f"{column.value(summary)}<br><sub>{interval}</sub>" if interval else column.value(summary)


def policy_table(board: Leaderboard, among: Sequence[Column] = COLUMNS) -> str:
    summary = board.summary()
    columns = [column for column in columns_for(summary.values(), among) if column.key != "episodes"]
    rows = [[f"`{name}`", *(_cell(column, figures) for column in columns)] for name, figures in summary.items()]
    return markdown_table(["Policy", *(column.title for column in columns)], rows)


def effect_table(title: str, pairs: Sequence[tuple[str, PolicyRow, PolicyRow]], figures: Sequence[str]) -> str:
    """Each pair is a name, a row, and the row that is taken from it."""

    def effect(row: PolicyRow, base: PolicyRow, figure: str) -> str:
        _, unit, digits = _EFFECTS[figure]
        return with_interval(difference(row.table(figure, row.seeds), base.table(figure, row.seeds)), unit, digits)

    rows = [[name, *(effect(row, base, figure) for figure in figures)] for name, row, base in pairs]
    return markdown_table([title, *(_EFFECTS[figure][0] for figure in figures)], rows)


def _headline() -> str:
    """The policies that every week task has, in the order of the first task."""
    by_task = (boards("weeks")[task, "test"].summary() for task in WEEKS)
    summaries = [{_without_margin(name): figures for name, figures in summary.items()} for summary in by_task]
    shared = [name for name in summaries[0] if all(name in summary for summary in summaries)]
    rows = [[f"`{name}`", *(f"{summary[name]['score']['mean']:.3f}" for summary in summaries)] for name in shared]
    return markdown_table(["Policy", *map(short_name, WEEKS)], rows)


def _without_margin(policy: str) -> str:
    """Each task has its own."""
    return re.sub(r"@margin=[\d.]+", "@margin=M", policy)


def _gramian_effects(folder: str, keys: Iterable[tuple[str, str]]) -> str:
    """Each row that uses the Gramian, less the same controller without it."""
    pairs = []
    for task, split in keys:
        rows, where = boards(folder)[task, split].rows, short_name(task) + ("" if split == "test" else f" `{split}`")
        pairs += [(f"{where}, `{name}`", rows[name], rows[twin]) for name, twin in gramian_pairs(task).items()]
    return effect_table("Task and policy", pairs, ("score", "compliance", "gramian_trace"))


def _margins() -> str:
    rows = []
    for task in WEEKS:
        cells = {margin: f"{margin_score(task, margin):.3f}" for margin in TRIED_MARGINS}
        cells[best_margin(task)] = f"**{cells[best_margin(task)]}**"
        rows.append([short_name(task), *cells.values()])
    return markdown_table(["Margin", *(f"{margin:g}" for margin in TRIED_MARGINS)], rows)


def _weights() -> str:
    rows = []
    for task in DAYS:
        summary = boards("weights")[task, "train"].summary()
        for policy, controller in COUPLED.items():
            names = weighted(policy, controller.default_weight(task)), best_weighted(task, policy)
            cells = [f"{name.partition('=')[2]} ({summary[name]['score']['mean']:.3f})" for name in names]
            rows.append([task, f"`{policy}`", *cells])
    return markdown_table(["Task", "Policy", "Default weight (`train` score)", "Best weight (`train` score)"], rows)


def closest_to_oracle(board: Leaderboard) -> tuple[float, str]:
    """The least that any policy, of any training seed, scores above the oracle on any episode."""
    oracle = board.rows["oracle"]
    return min(
        (round(float((row.table("score", seeds) - oracle.table("score", seeds)).min()), 4), name)
        for name, row in board.rows.items()
        if row is not oracle and (seeds := sorted({*row.seeds} & {*oracle.seeds}))
    )
