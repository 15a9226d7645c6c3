"""The tables of what the week tasks show, from the results stored in leaderboard/."""

from leaderboard_plan import WEEKS, trace_pairs
from manual import NET1_WEEK, WEEK_ABLATIONS, markdown_table, short_name
from qahc_env.evaluation.leaderboard import Row
from result_tables import boards, effect_table, with_interval

PAGE = "docs/week-studies.md"


def tables() -> dict[str, str]:
    rows = {task: rows_of(task) for task in WEEKS}
    return {
        "chlorine": _gaps(
            {task: rows[task] for task in WEEK_ABLATIONS},
            {
                "`economic-mpc` blind to chlorine, against seeing it": ("blind-mpc", "economic-mpc", "15 or more"),
                "`ppo` without chlorine sensors, against with them": ("no-chlorine", "ppo", "above 0"),
            },
        ),
        "learning": _gaps(
            rows,
            {
                "`ppo` against `price-rule`": ("ppo", "price-rule", "-10 or less"),
                "`ppo` against the oracle": ("ppo", "oracle", "10 or less"),
                "`economic-mpc` against the oracle": ("economic-mpc", "oracle", "5 or less"),
            },
        ),
        "four-weeks": _four_weeks(rows),
        "observations": _observations(),
        "trace": effect_table(
            "`coupled-energy`",
            trace_pairs(boards("week-trace")[NET1_WEEK, "test"]),
            ("gramian_trace", "compliance", "worst_consumer", "net_cost", "score"),
        ),
    }


def rows_of(task: str) -> dict[str, Row]:
    """Those of its leaderboard on `test`, with those of the studies that it is in."""
    key, rows = (task, "test"), {}
    for name, folder, policy in (
        ("blind-mpc", "week-blind", "blind-mpc"),
        ("no-chlorine", "week-no-chlorine", "ppo"),
        ("four weeks of ppo", "four-weeks", "ppo"),
        ("four weeks of rules", "four-weeks", "rules"),
    ):
        if board := boards(folder).get(key):
            rows[name] = board.rows[policy]
    return boards("weeks")[key].rows | rows


def _gaps(rows: dict[str, dict[str, Row]], lines: dict[str, tuple[str, str, str]]) -> str:
    """Each line has a policy, the one that it is held against, and the aim."""
    cells = [
        [title, aim, *(_gap(own[policy], own[base]) for own in rows.values())]
        for title, (policy, base, aim) in lines.items()
    ]
    return markdown_table(["Score, %", "Aim", *map(short_name, rows)], cells)


def _gap(row: Row, base: Row) -> str:
    gap = row.gap_to(base)
    return with_interval(gap) if gap else ""


def _four_weeks(rows: dict[str, dict[str, Row]]) -> str:
    aims = {
        "`ppo`: demand served, %": "99.9",
        "`ppo`: worst consumer, %": "85",
        "`ppo`: runs whose worst consumer is under 85 %, %": "",
        "`ppo`: score against `rules` over one week, %": "",
        "`ppo`: the same over four weeks, %": "within 5",
        "`oracle`: worst consumer over one week, %": "90",
    }
    columns = []
    for own in rows.values():
        long, oracle = own["four weeks of ppo"], own["oracle"]
        worst = long.table("worst_consumer", long.seeds)
        columns.append(
            [
                f"{100 * long.table('served', long.seeds).mean():.2f}",
                f"{100 * worst.mean():.1f}",
                f"{100 * (worst < 0.85).mean():.0f}",
                _gap(own["ppo"], own["rules"]),
                _gap(long, own["four weeks of rules"]),
                f"{100 * oracle.table('worst_consumer', oracle.seeds).mean():.1f}",
            ]
        )
    cells = [[*aim, *figures] for aim, *figures in zip(aims.items(), *columns, strict=True)]
    return markdown_table(["", "Aim", *map(short_name, rows)], cells)


def _observations() -> str:
    gramian, flows, neither = (boards(folder) for folder in ("weeks", "week-flows", "week-no-gramian"))
    pairs = [
        (f"{name}, `{split}`", seeing[task, split].rows["ppo"], base[task, split].rows["ppo"])
        for name, seeing, base in (
            ("The Gramian against neither", gramian, neither),
            ("Flows against neither", flows, neither),
            ("The Gramian against flows", gramian, flows),
        )
        for task, split in neither
    ]
    return effect_table("What `ppo` sees", pairs, ("score", "compliance", "net_cost"))
