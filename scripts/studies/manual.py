"""The tasks that the manual reports on, and writing figures into it, between <!-- name --> and <!-- /name -->."""

from pathlib import Path

from qahc_cli.output import markdown_table as markdown_table
from qahc_env.formats.files import write_atomically

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "leaderboard"  # the stored results
NET1 = "QAHC-Net1-v0"
RICHMOND = "QAHC-Richmond-v0"
THREE_NODE = "QAHC-ThreeNode-v0"
NET1_WEEK = "QAHC-Net1-Week-v0"
NET3_WEEK = "QAHC-Net3-Week-v0"
RICHMOND_WEEK = "QAHC-Richmond-Week-v0"
NET1_THM = "QAHC-Net1-THM-v0"

# By task, the agents that were trained with other observations, and their groups.
_NO_CHLORINE = {"no-chlorine": "level,gramian,clock,price,demand,speed,starts"}
_NO_GRAMIAN = "level,chlorine,clock,price,demand,speed,starts"
WEEK_ABLATIONS = {
    NET1_WEEK: _NO_CHLORINE | {"no-gramian": _NO_GRAMIAN, "flows": f"{_NO_GRAMIAN},flow"},
    NET3_WEEK: _NO_CHLORINE,
    RICHMOND_WEEK: _NO_CHLORINE,
}


def short_name(task: str) -> str:
    return task.removeprefix("QAHC-").removesuffix("-v0")


def table_of_records(rows: list[dict[str, str]]) -> str:
    """Each row has its cells by their columns' titles."""
    return markdown_table(list(rows[0]), [list(row.values()) for row in rows])


def rewrite(page: str, **blocks: str) -> None:
    text = (ROOT / page).read_text("utf-8")
    for name, content in blocks.items():
        start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        text = f"{text[: text.index(start)]}{start}{content}\n{text[text.index(end) :]}"
    write_atomically(ROOT / page, text)
