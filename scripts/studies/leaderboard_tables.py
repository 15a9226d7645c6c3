"""Which tables stand where in the leaderboards and the README."""

from qahc_env.evaluation.leaderboard import Leaderboard
from studies.leaderboard_plan import COUPLED, DAYS, WEEKS, best_weighted, trace_pairs, weighted
from studies.manual import NET1, markdown_table, rewrite, short_name
from studies.result_tables import boards, effect_table, policy_table, section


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
        "README.md": {"leaderboard": _headline()},
        "docs/leaderboard.md": {
            "tasks": "\n\n".join(map(section, days.values())),
            "dosing": policy_table(boards("agent-dosing")[NET1, "test"]),
            "weights": _weights(),
            "margins": markdown_table(
                ["Task", "Split", "Closest policy", "Its least excess over the oracle"],
                [[*key, *closest_to_oracle(board)[::-1]] for key, board in days.items()],
            ),
            "observations": effect_table("Split", without_gramian, ("score", "compliance", "energy_cost")),
            "trace": effect_table("Dosing and weight", traces, ("gramian_trace", "compliance", "chlorine_kg", "score")),
        },
        "docs/week-leaderboard.md": {"tasks": "\n\n".join(map(section, boards("weeks").values()))},
    }


def _headline() -> str:
    """The policies that every week task has, in the order of the first task."""
    summaries = [boards("weeks")[task, "test"].summary() for task in WEEKS]
    shared = [name for name in summaries[0] if all(name in summary for summary in summaries)]
    rows = [[f"`{name}`", *(f"{summary[name]['score']['mean']:.3f}" for summary in summaries)] for name in shared]
    return markdown_table(["Policy", *map(short_name, WEEKS)], rows)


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
