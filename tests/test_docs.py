"""The manual's code blocks run, its links lead somewhere, and it names all that is public."""

import inspect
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
from studies import reference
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
    Path("day.toml").write_text(blocks((ROOT / "docs/start-engineer.md").read_text(), "toml")[0][1])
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


def documented():
    """The API reference's objects and their listed members, by dotted name."""
    found = re.findall(r"^\.\. auto\w+:: ([\w.]+).*(?:\n   :members: (.*))?", MANUAL, re.MULTILINE)
    names = [name for name, _ in found]
    names += [f"{name}.{member}" for name, members in found for member in members.split(", ") if member]
    return {name: pkgutil.resolve_name(name) for name in names}


def test_the_manual_has_every_public_name_and_policy():
    packages = qahc_env, qahc_baselines, qahc_agents
    assert {f"{package.__name__}.{name}" for package in packages for name in package.__all__} <= set(documented())
    assert [name for name in qahc_baselines.NAMES if f"`{name}`" not in MANUAL] == []


def test_each_public_docstring_explains_every_argument():
    returned_only = {"Physics", "Results", "Agent", "Plan", "InputError", "Notice"}
    for name, public in documented().items():
        assert isinstance(public, tuple) or public.__doc__, name
        if callable(public) and public.__name__ not in returned_only:
            arguments = set(inspect.signature(public).parameters) - {"self", "unknown"}
            assert arguments <= set(re.findall(r"^ +\**(\w+): ", public.__doc__, re.MULTILINE)), name


def test_the_reference_tables_are_those_of_the_code():
    for page, tables in reference.tables().items():
        for name, table in tables.items():
            assert f"<!-- {name} -->\n{table}\n<!-- /{name} -->" in (ROOT / page).read_text("utf-8"), "run make docs"


def test_the_manual_states_every_limit():
    assert reference.tables()["docs/limits.md"]["limits"].count("\n") - 1 == sum(map(str.isupper, vars(limits)))


def test_every_case_study_that_is_not_reproduced_has_its_cause():
    page = (ROOT / "docs/case-studies.md").read_text()
    assert page.count("| not |") == len(re.findall(r"\| (?:Our inputs|Our method|The claim)\. ", page)) > 0


def test_the_papers_equations_are_mapped_to_functions_that_exist():
    table = (ROOT / "docs/paper.md").read_text().split("## From the paper to the code")[1].split("\n## ")[0]
    names = re.findall(r"`(\w+\.[\w.]+)`", table)
    assert len(names) > 20
    for name in names:
        package = "qahc_baselines" if name.startswith("paper.") else "qahc_env"
        assert callable(pkgutil.resolve_name(f"{package}.{name}")), name


def test_no_table_of_measurements_is_empty():
    assert re.findall(r"<!-- (\w+) -->\s*<!-- /", MANUAL) == []
