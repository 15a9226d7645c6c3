"""Run `qahc paper`, and write its tables into docs/case-studies.md."""

from qahc_cli.paper.command import paper
from studies.manual import ROOT, rewrite

if __name__ == "__main__":
    folder = ROOT / "runs/paper"
    paper(folder)
    rewrite("docs/case-studies.md", studies=(folder / "table.md").read_text("utf-8").rstrip())
