"""The manual's code blocks run, its links lead somewhere, and it names all that is public."""

import pkgutil
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import qahc_agents
import qahc_baselines
import qahc_env
from qahc_env import limits
from qahc_env.scenario.settings import ScenarioKeys
from towns import NET1_FILE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)

# A flag given twice takes its last value, so these make a command quick.
SHORTENED = {
    "benchmark": "--episodes 1 --hours 2 --jobs 1",
    "dataset": "--episodes 1",
    "train": "--steps 100 --jobs 1",
    "verify": "--hours 2",
    "paper": "--help",
    "plan": "--effort 0.002",
    "sweep": "--episodes 1 --hours 1 --weights 1",
}


def blocks(text, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return [(language, code) for language, code in found if language in languages]


@pytest.fixture
def users_files(qahc, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    shutil.copy(NET1_FILE, "town.inp")
    times = np.datetime64("2024-01-01T00:00") + np.arange(96) * np.timedelta64(1, "h")
    for name, header in (("prices.csv", "Price"), ("inflow.csv", "DMA 5")):
        Path(name).write_text("\n".join([f"time,{header}", *(f"{t},{60 + at % 24}" for at, t in enumerate(times))]))
    Path("town.toml").write_text(blocks((ROOT / "docs/scenarios.md").read_text(), "toml")[0][1])
    Path("tomorrow.toml").write_text(blocks((ROOT / "docs/plans.md").read_text(), "toml")[0][1])
    Path("my_policy.py").write_text(blocks((ROOT / "docs/benchmarking.md").read_text(), "python")[0][1])


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs(page, qahc, users_files):
    namespace = {"__name__": "manual"}
    for language, code in blocks(page.read_text(), "python", "sh", "toml"):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "toml":
            ScenarioKeys.model_validate(tomllib.loads(code))
        else:
            for line in filter(None, code.replace("\\\n", " ").split("\n")):
                check_command(shlex.split(line, comments=True), qahc)


def check_command(words, qahc):
    """Those that install, or that measure for minutes, are checked to exist."""
    if words[:1] == ["qahc"]:
        extra = "--help" if "--scheduler" in words else SHORTENED.get(words[1], "")
        done = qahc(*words[1:], *extra.split())
        assert done.code == 0 and "failed" not in done.out, (words, done)
    elif words[:1] == ["make"]:
        assert f"\n{words[-1]}:" in (ROOT / "Makefile").read_text()
    elif words[:1] == ["python"] and words[1] != "-m":
        assert (ROOT / words[1]).is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


def test_the_manual_names_every_public_name_key_and_policy():
    tables = [
        field.default for field in ScenarioKeys.model_fields.values() if hasattr(type(field.default), "model_fields")
    ]
    keys = [*ScenarioKeys.model_fields, *(key for table in tables for key in type(table).model_fields)]
    names = [*qahc_env.__all__, *qahc_baselines.__all__, *qahc_agents.__all__, *qahc_baselines.NAMES, *keys]
    assert [name for name in names if not re.search(rf"[`.\[]{name}\b", MANUAL)] == []


def test_the_manual_states_every_limit():
    stated = "\n".join(re.findall(r"^## Limits\n(.*?)(?=^#|\Z)", MANUAL, re.MULTILINE | re.DOTALL))
    for name, limit in vars(limits).items():
        if name.isupper():
            spellings = [f"{limit:,}", f"{limit / 2**20:g} MiB", f"{limit / 2**30:g} GiB"]
            assert any(re.search(rf" {re.escape(spelling)}(?![,.]?\d)", stated) for spelling in spellings), name


def test_the_papers_equations_are_mapped_to_functions_that_exist():
    table = (ROOT / "docs/paper.md").read_text().split("## From the paper to the code")[1].split("\n## ")[0]
    names = re.findall(r"`(\w+\.[\w.]+)`", table)
    assert len(names) > 20
    for name in names:
        package = "qahc_baselines" if name.startswith("paper.") else "qahc_env"
        assert callable(pkgutil.resolve_name(f"{package}.{name}")), name


def test_no_table_of_measurements_is_empty():
    assert re.findall(r"<!-- (\w+) -->\s*<!-- /", MANUAL) == []
