"""Saved results as one HTML page. Its charts are inline SVG from templates, and it has no script."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2

from qahc_cli.columns import PENALTIES, Summary, columns_for, remarks
from qahc_cli.output import plain
from qahc_cli.report import scales
from qahc_cli.report.days import day_charts
from qahc_env.evaluation.leaderboard import Leaderboard, PolicyRow, leaderboards
from qahc_env.evaluation.results import Results
from qahc_env.rendering import style
from qahc_env.rendering.consumer_map import CLASSES, class_of
from qahc_env.stored.fingerprint import corrections_since

# Five shapes and seven colours give 35 different marks.
_SHAPES = (
    "M-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0Z",
    "M-4.5-4.5h9v9h-9Z",
    "M0-6L6 5H-6Z",
    "M0-7L6 0L0 7L-6 0Z",
    "M0 6L6-5H-6Z",
)
_SOME_EPISODES = "Some policies have played more episodes than others. Every row is of the {} that all share."
_OTHER_EPISODES = (
    "No episode was played by all, so the rows cannot be compared. Gaps are of the episodes that two share."
)


def page_of(results: Sequence[Results]) -> str:
    boards = leaderboards(results)
    policies = dict.fromkeys(name for board in boards for name in board.rows)
    marks = {
        name: {"shape": _SHAPES[at % len(_SHAPES)], "colour": style.line_style(at)["color"]}
        for at, name in enumerate(policies)
    }
    namesakes = Counter((board.task, board.split) for board in boards)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: plain(value) if type(value) is str else value,
    )
    return templates.get_template("page.html").render(
        boards=[_section(board, namesakes[board.task, board.split] > 1) for board in boards],
        marks=marks,
        palette=style,
        classes=CLASSES,
        class_of=class_of,
        versions=sorted({run.version for run in results}),
    )


def _section(board: Leaderboard, has_namesake: bool) -> dict[str, Any]:
    summary = board.summary()
    played = board.played()
    figures = {name: summary[name] for name in played}
    notes = [remark for name in summary for remark in remarks(name, summary[name])]
    if len({tuple(board.rows[name].seeds) for name in played}) > 1:
        notes.append(_SOME_EPISODES.format(len(board.seeds)) if board.seeds else _OTHER_EPISODES)
    first = next(iter(board.rows.values())).first
    if change := corrections_since(first.parts):
        notes.append(f"These episodes cannot be compared with new ones: {change}.")
    title = f"{board.task}, {board.split}"
    return {
        "title": f"{title} (scenario {first.fingerprint[:8]})" if has_namesake else title,
        "summary": summary,
        "columns": columns_for(figures.values()),
        "penalties": columns_for(figures.values(), PENALTIES),
        "notes": notes,
        "scatter": _scatter(figures) if played else None,
        "gaps": _gaps(played) if len(played) > 1 else None,
        "days": day_charts({name: row.first.day for name, row in played.items() if row.first.day}),
    }


def _scatter(figures: Mapping[str, Summary]) -> dict[str, Any]:
    is_net = all("net_cost" in row for row in figures.values())  # results of format 1 have none
    points = {
        name: (row["net_cost" if is_net else "energy_cost"], _percent(row["compliance"]))
        for name, row in figures.items()
    }
    costs = [bound for cost, _ in points.values() for bound in cost.values()]
    return {
        "points": points,
        "cost": "Energy cost, net of stored water" if is_net else "Energy cost",
        "x": scales.linear(min(costs), max(costs), 5),
        "y": scales.towards_full(min(compliance["low"] for _, compliance in points.values())),
    }


def _gaps(played: dict[str, PolicyRow]) -> dict[str, Any]:
    """The chart of each policy's gap to the oracle, or to the best policy where there is no oracle."""
    reference = "oracle" if "oracle" in played else next(iter(played))
    paired = {name: row.gap_to(played[reference]) for name, row in played.items() if name != reference}
    gaps = {name: gap and _percent(gap) for name, gap in paired.items()}
    bounds = [0.0, *(bound for gap in gaps.values() if gap for bound in gap.values())]
    return {"reference": reference, "rows": gaps, "x": scales.from_zero(min(bounds), max(bounds))}


def _percent(shares: Summary) -> dict[str, float]:
    return {key: 100 * share for key, share in shares.items()}
