"""Write the manual's reference tables from the code: scenario keys, limits, commands and EPANET's known faults."""

import ast
import inspect
import itertools
import json
import tomllib
from collections.abc import Iterator
from typing import Any

import typer
from pydantic import BaseModel

from qahc_cli.main import app
from qahc_env import limits
from qahc_env.formats.series.settings import SeriesSettings
from qahc_env.scenario import WEEK_DEFAULTS
from qahc_env.scenario.settings import ScenarioKeys
from qahc_env.verification.differences import FAULTS
from studies.manual import markdown_table, rewrite

_WEEK_DEFAULTS = tomllib.loads(WEEK_DEFAULTS.read_text("utf-8"))


def tables() -> dict[str, dict[str, str]]:
    faults = [[f"`{key}`", fault.description, fault.compensation or "Not compensated"] for key, fault in FAULTS.items()]
    bounds = [[meaning, _size(name)] for name, meaning in _attribute_docstrings(limits).items()]
    return {
        "docs/scenario-keys.md": {"keys": "\n\n".join(_key_sections())},
        "docs/limits.md": {"limits": markdown_table(["What", "At most"], bounds)},
        "docs/commands.md": {"commands": "\n\n".join(_command_sections())},
        "docs/epanet-differences.md": {"faults": markdown_table(["Key", "Difference", "In `verify`"], faults)},
    }


def _key_sections() -> Iterator[str]:
    fields = ScenarioKeys.model_fields
    models = {name: type(field.default) for name, field in fields.items() if isinstance(field.default, BaseModel)}
    yield "## Top level"
    yield _key_table(ScenarioKeys, _WEEK_DEFAULTS, left_out=models)
    for name, model in models.items():
        yield f"## `[{name}]`"
        if model.__doc__:
            yield " ".join(model.__doc__.split())
        shared = SeriesSettings.model_fields if issubclass(model, SeriesSettings) else {}
        yield _key_table(model, _WEEK_DEFAULTS.get(name, {}), left_out=shared)
    yield from ("## Series", " ".join(str(SeriesSettings.__doc__).split()), _key_table(SeriesSettings, {}, left_out={}))


def _key_table(model: type[BaseModel], week_defaults: dict[str, Any], left_out: dict[str, Any]) -> str:
    fields = {key: field for key, field in model.model_fields.items() if key not in left_out}
    meanings = _attribute_docstrings(model)
    columns = {
        "Key": [f"`{key}`" for key in fields],
        "Default": [_as_toml(field.default) for field in fields.values()],
        "Week default": [_as_toml(week_defaults.get(key)) for key in fields],
        "Meaning": [meanings[key] if meanings else "" for key in fields],
    }
    filled = {title: cells for title, cells in columns.items() if any(cells)}
    return markdown_table(list(filled), zip(*filled.values(), strict=True))


def _attribute_docstrings(owner: Any) -> dict[str, str]:
    """Of a module or a class. Python does not keep them."""
    tree: Any = ast.parse(inspect.getsource(owner))
    found = {}
    for statement, following in itertools.pairwise(tree.body[0].body if inspect.isclass(owner) else tree.body):
        match statement, following:
            case (
                ast.Assign(targets=[ast.Name(name)]) | ast.AnnAssign(target=ast.Name(name)),
                ast.Expr(ast.Constant(str(text))),
            ):
                found[name] = " ".join(text.split())
    return found


def _as_toml(value: Any) -> str:
    return "" if value in (None, {}, []) else f"`{json.dumps(value)}`"


def _size(name: str) -> str:
    limit = getattr(limits, name)
    if not name.endswith("BYTES"):
        return f"{limit:,}"
    return f"{limit / 2**30:g} GiB" if limit >= 2**30 else f"{limit / 2**20:g} MiB"


def _command_sections() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        rows = [[f"`{each.metavar}`", "", each.help or ""] for each in arguments]
        rows += [
            [f"`{each.opts[0]}`", "" if each.default is None or each.is_flag else f"`{each.default}`", each.help]
            for each in command.params
            if each not in arguments
        ]
        yield from (f"## `qahc {name}`", command.help, markdown_table(["Argument", "Default", "Meaning"], rows))


if __name__ == "__main__":
    for page, blocks in tables().items():
        rewrite(page, **blocks)
