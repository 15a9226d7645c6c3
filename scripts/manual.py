"""Write measured figures into the manual, between the marks <!-- name --> and <!-- /name -->."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from qahc_env.files import write_atomically

ROOT = Path(__file__).parents[1]


def markdown_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (headers, ["---"] * len(headers), *rows))


def rewrite(page: str, **blocks: str) -> None:
    text = (ROOT / page).read_text("utf-8")
    for name, content in blocks.items():
        start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        text = f"{text[: text.index(start)]}{start}{content}\n{text[text.index(end) :]}"
    write_atomically(ROOT / page, text)
