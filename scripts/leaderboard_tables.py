"""Which tables stand where in the leaderboards and the README."""

from leaderboard_plan import trace_pairs
from manual import NET1, markdown_table, rewrite
from qahc_cli.columns import COLUMNS, Column
from qahc_env.evaluation.leaderboard import Leaderboard
from result_tables import boards, effect_table, policy_table, section

_HEADLINE = [column for column in COLUMNS if column.key in ("score", "energy_cost", "compliance", "gap_to_oracle")]


def write_tables() -> None:
    for page, blocks in tables().items():
        rewrite(page, **blocks)


def tables() -> dict[str, dict[str, str]]:
    days = boards("tasks")
    without_gramian = [
        (f"`{board.split}`", days[key].rows["ppo"], board.rows["ppo"]) for key, board in boards("no-gramian").items()
    ]
    traces = [
        (f"`{dosing}`, {name}", row, base)
        for dosing in ("setpoint", "mpc")
        for name, row, base in trace_pairs(boards(f"trace-{dosing}")[NET1, "test"])
    ]
    return {
        "README.md": {"leaderboard": policy_table(days[NET1, "test"], _HEADLINE, Column.value)},
        "docs/leaderboard.md": {
            "tasks": "\n\n".join(map(section, days.values())),
            "dosing": policy_table(boards("agent-dosing")[NET1, "test"]),
            "margins": markdown_table(
                ["Task", "Split", "Closest policy", "Its least excess over the oracle"],
                [[*key, *closest_to_oracle(board)[::-1]] for key, board in days.items()],
            ),
            "observations": effect_table("Split", without_gramian, ("score", "compliance", "energy_cost")),
            "trace": effect_table("Dosing and weight", traces, ("gramian_trace", "compliance", "chlorine_kg", "score")),
        },
    }


def closest_to_oracle(board: Leaderboard) -> tuple[float, str]:
    """The least that any policy, of any training seed, scores above the oracle on any episode."""
    oracle = board.rows["oracle"]
    return min(
        (round(float((row.table("score", seeds) - oracle.table("score", seeds)).min()), 4), name)
        for name, row in board.rows.items()
        if row is not oracle and (seeds := sorted({*row.seeds} & {*oracle.seeds}))
    )
