"""Markdown tables of the results stored in leaderboard/."""

import functools
from collections.abc import Sequence

from qahc_cli.columns import COLUMNS, PENALTIES, Column, Summary, columns_for
from qahc_env import Results
from qahc_env.evaluation.intervals import Interval, difference
from qahc_env.evaluation.leaderboard import Leaderboard, PolicyRow, leaderboards
from studies.manual import FOLDER, markdown_table

_EFFECTS = {  # title, unit and digits
    "score": ("Score", 1, 4),
    "compliance": ("Compliance, points", 100, 2),
    "chlorine_kg": ("Chlorine, kg", 1, 3),
    "energy_cost": ("Energy cost", 1, 2),
    "gramian_trace": ("Mean trace", 1, 3),
}


@functools.cache
def boards(folder: str) -> dict[tuple[str, str], Leaderboard]:
    """By task id and split."""
    found = leaderboards(Results.load(FOLDER / folder))
    return {(next(iter(board.rows.values())).first.task, board.split): board for board in found}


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
