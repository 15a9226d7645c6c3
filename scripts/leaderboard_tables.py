"""The tables of docs/leaderboard.md and the README, from the results stored in leaderboard/."""

from collections.abc import Callable, Sequence

from manual import ROOT, markdown_table, rewrite
from qahc_cli.columns import Column, columns_for
from qahc_env import Results
from qahc_env.evaluation.intervals import difference
from qahc_env.evaluation.leaderboard import Leaderboard, Row, leaderboards

FOLDER = ROOT / "leaderboard"
TRACE_WEIGHTS = (0.0, 0.8, 2.0)

_HEADLINE = ("score", "energy_cost", "compliance", "gap_to_oracle")
_EFFECTS = {
    "score": ("Score", 1, 4),
    "compliance": ("Compliance, points", 100, 2),
    "chlorine_kg": ("Chlorine, kg", 1, 3),
    "energy_cost": ("Energy cost", 1, 2),
    "gramian_trace": ("Mean trace", 1, 3),
}


def boards(folder: str) -> list[Leaderboard]:
    return leaderboards(Results.load(FOLDER / folder))


def write_tables() -> None:
    for page, blocks in tables().items():
        rewrite(page, **blocks)


def tables() -> dict[str, dict[str, str]]:
    tasks = boards("tasks")
    net1 = {board.split: board for board in tasks if "Net1" in board.task}
    blind = [(f"`{board.split}`", net1[board.split].rows["ppo"], board.rows["ppo"]) for board in boards("no-gramian")]
    traces = [
        (f"`{dosing}`, weight {weight:g}", board.rows[f"weight {weight:g}"], board.rows["weight 0"])
        for dosing in ("setpoint", "mpc")
        for board in boards(f"trace-{dosing}")
        for weight in TRACE_WEIGHTS[1:]
    ]
    return {
        "README.md": {"leaderboard": _board(net1["test"], Column.value, _HEADLINE)},
        "docs/leaderboard.md": {
            "tasks": "\n\n".join(map(_section, tasks)),
            "dosing": _board(boards("agent-dosing")[0], _cell),
            "margins": markdown_table(
                ["Task", "Split", "Closest policy", "Its least excess over the oracle"],
                [[board.task, board.split, *closest_to_oracle(board)[::-1]] for board in tasks],
            ),
            "observations": _effects("Split", blind, ("score", "compliance", "energy_cost")),
            "trace": _effects("Dosing and weight", traces, ("gramian_trace", "compliance", "chlorine_kg", "score")),
        },
    }


def _section(board: Leaderboard) -> str:
    most = max(len(row.seeds) for row in board.rows.values())
    fast = board.of(name for name, row in board.rows.items() if len(row.seeds) == most)
    shown = [board, fast] if most > len(board.seeds) else [board]
    parts = [f"{len(each.seeds)} episodes:\n\n{_board(each, _cell)}" for each in shown]
    return "\n\n".join([f"### {board.task}, {board.split}", *parts])


def closest_to_oracle(board: Leaderboard) -> tuple[float, str]:
    """The least that any policy, of any training seed, scores above the oracle on any episode."""
    oracle = board.rows["oracle"]
    return min(
        (round(float((row.table("score", seeds) - oracle.table("score", seeds)).min()), 4), name)
        for name, row in board.rows.items()
        if row is not oracle and (seeds := sorted({*row.seeds} & {*oracle.seeds}))
    )


def _cell(column: Column, summary: dict[str, object]) -> str:
    interval = column.interval(summary)
    return f"{column.value(summary)}<br><sub>{interval}</sub>" if interval else column.value(summary)


def _board(board: Leaderboard, cell: Callable[[Column, dict[str, object]], str], keys: Sequence[str] = ()) -> str:
    summary = board.summary()
    columns = [column for column in columns_for(summary.values()) if column.key != "episodes"]
    if keys:
        columns = [column for column in columns if column.key in keys]
    rows = [[f"`{name}`", *(cell(column, figures) for column in columns)] for name, figures in summary.items()]
    return markdown_table(["Policy", *(column.title for column in columns)], rows)


def _effects(title: str, pairs: Sequence[tuple[str, Row, Row]], figures: Sequence[str]) -> str:
    def effect(row: Row, base: Row, figure: str) -> str:
        _, unit, digits = _EFFECTS[figure]
        found = difference(row.table(figure, row.seeds), base.table(figure, row.seeds))
        mean, low, high = (f"{unit * value:+.{digits}f}" for value in (found["mean"], found["low"], found["high"]))
        return f"{mean} ({low} to {high})"

    rows = [[name, *(effect(row, base, figure) for figure in figures)] for name, row, base in pairs]
    return markdown_table([title, *(_EFFECTS[figure][0] for figure in figures)], rows)
