"""Write measured figures into the manual, between the marks <!-- name --> and <!-- /name -->."""

from pathlib import Path

from qahc_cli.output import markdown_table
from qahc_env.files import write_atomically

__all__ = ["ROOT", "markdown_table", "rewrite"]

ROOT = Path(__file__).parents[1]
NET1, RICHMOND, THREE_NODE = "QAHC-Net1-v0", "QAHC-Richmond-v0", "QAHC-ThreeNode-v0"  # the tasks that it reports on


def rewrite(page: str, **blocks: str) -> None:
    text = (ROOT / page).read_text("utf-8")
    for name, content in blocks.items():
        start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        text = f"{text[: text.index(start)]}{start}{content}\n{text[text.index(end) :]}"
    write_atomically(ROOT / page, text)
