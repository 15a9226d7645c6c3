"""A scenario's keys as they were given, so that an error can point at the line or the argument that gave one."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from qahc_env.errors import InputError, suggest
from qahc_env.formats.files import read_text
from qahc_env.formats.series.settings import SeriesSettings
from qahc_env.scenario import WEEK_DEFAULTS
from qahc_env.scenario.key_types import EVERY
from qahc_env.scenario.settings import FORMAT, NOISE_KEYS, ScenarioKeys
from qahc_env.stored.scenarios import migrated_keys

SOURCES = ("file", "values", "bands")  # of prices or demand
_SYNTAX_HINTS = (
    (r"[\u201c\u201d\u201e\u2018\u2019]", "Use straight quotes."),
    (r'"[^"]*\\', "Write a path with forward slashes, or in single quotes."),
    (r"=\s*-?\d+,\d", "Write a number with a decimal point."),
    (r"^\s*\w+\s*:", "Write key = value."),
    (r"=\s*\[?\s*[^\W\d]", "Put text in quotes."),
)


@dataclass(frozen=True)
class Document:
    name: str
    text: str = ""
    keys: Mapping[str, Any] = field(default_factory=dict)
    overrides: Mapping[str, Any] = field(default_factory=dict)
    written: Mapping[str, Any] = field(default_factory=dict)  # the keys before any migration

    @classmethod
    def read(cls, path: Path) -> "Document":
        text = read_text(path).replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
        try:
            written = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            number = re.search(r"line (\d+)", str(error))
            line = text.split("\n")[int(number[1]) - 1] if number else ""
            hint = next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)), "")
            raise InputError(f"{path}: this is not valid TOML: {error}. {hint}".strip()) from None
        return cls(str(path), text, migrated_keys(str(path), written), written=written)

    def overridden(self, overrides: Mapping[str, Any]) -> "Document":
        return replace(self, overrides=_merged(self.overrides, overrides))

    def settings(self) -> ScenarioKeys:
        keys = _merged(_without_replaced_sources(self.keys, self.overrides), self.overrides)
        if keys.get("continuing") is True:
            defaults = tomllib.loads(read_text(WEEK_DEFAULTS))
            if "byproducts" not in keys:  # or it would be named as a key without effect
                del defaults["score"]["thm"]
            keys = _merged(_without_replaced_sources(defaults, keys), keys)
        if type(keys.get("format", FORMAT)) is not int or keys.get("format", FORMAT) != FORMAT:
            raise self.error("format", f"{keys['format']!r} is not a format that this qahc reads: it reads {FORMAT}")
        try:
            return ScenarioKeys.model_validate(keys)
        except ValidationError as error:
            fault = error.errors()[0]
            path = [part for part in fault["loc"] if isinstance(part, str) and part != EVERY]
            raise self.error(".".join(path), _cause(fault, path)) from None

    def stated(self, keys: Sequence[str]) -> list[str]:
        """Those of these keys, or tables, that the file or an argument gives."""
        given = _merged(self.keys, self.overrides)
        return [key for key in keys if _value_of(key, given) is not None]

    def without(self, keys: Sequence[str]) -> "Document":
        return replace(self, keys=without_keys(self.keys, keys), overrides=without_keys(self.overrides, keys))

    def error(self, key: str, cause: str) -> InputError:
        number = None if self.is_overridden(key) else self._line_of(key.split("."))
        return InputError(f"{self.name}{f', line {number}' if number else ''}: {key}: {cause}")

    def indices(self, key: str, names: Sequence[str], ids: Sequence[str], kind: str) -> np.ndarray:
        """Where each name stands among the ids."""
        position = {element: at for at, element in enumerate(ids)}
        for name in names:
            if name not in position:
                raise self.error(key, f"the network has no {kind} {name!r}. {suggest(name, ids)}")
        return np.array([position[name] for name in names], int)

    def by_id(self, key: str, given: Mapping[str, Any], ids: Sequence[str], kind: str, default: Any) -> np.ndarray:
        """The default of each element, replaced by what is given for all of them or for its id."""
        values = np.array(default, float)
        if EVERY in given:
            values[...] = given[EVERY]
        names = [name for name in given if name != EVERY]
        for name, at in zip(names, self.indices(key, names, ids, kind), strict=True):
            values[at] = given[name]
        return values

    def is_overridden(self, key: str) -> bool:
        return _value_of(key, self.overrides) is not None

    def _line_of(self, path: list[str]) -> int | None:
        table: list[str] = []
        best, best_depth = None, 0
        for number, line in enumerate(self.text.split("\n"), 1):
            if found := re.match(r"\s*(\[+)?([^#=\]]+)[=\]]", line):
                parts = [part.strip(" \t\"'") for part in found[2].split(".")]
                table, here = (parts, parts) if found[1] else (table, table + parts)
                depth = min(len(here), len(path))
                if here[:depth] == path[:depth] and depth > best_depth:
                    best, best_depth = number, depth
        return best


def without_keys(values: Mapping[str, Any], keys: Sequence[str], prefix: str = "") -> dict[str, Any]:
    return {
        name: without_keys(value, keys, f"{name}.") if isinstance(value, Mapping) and not prefix else value
        for name, value in values.items()
        if prefix + name not in keys
    }


def _value_of(key: str, given: Any) -> Any:
    for part in key.split(".")[:2]:
        given = given.get(part) if isinstance(given, Mapping) else given
    return given


def _merged(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """An override replaces a key of a table, and leaves the table's other keys."""
    merged = dict(keys)
    for key, value in overrides.items():
        both_tables = isinstance(value, Mapping) and isinstance(keys.get(key), Mapping)
        merged[key] = {**keys[key], **value} if both_tables else value
    return merged


def _without_replaced_sources(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A series that is given as an argument replaces the file's generator, or its series of another kind."""
    kept = dict(keys)
    for table in ("prices", "demand"):
        own, given = keys.get(table), overrides.get(table)
        if isinstance(own, Mapping) and isinstance(given, Mapping):
            for source in SOURCES:
                if given.get(source) is not None:
                    has_other = any(other in own for other in SOURCES if other != source)
                    replaced = {"mean", *NOISE_KEYS, *((*SeriesSettings.model_fields, "bands") if has_other else ())}
                    kept[table] = {key: value for key, value in own.items() if key not in replaced}
    return kept


def _cause(fault: Any, path: list[str]) -> str:
    if fault["type"] == "extra_forbidden":
        tables = {name: type(info.default) for name, info in ScenarioKeys.model_fields.items()}
        inner = {name: list(table.model_fields) for name, table in tables.items() if issubclass(table, BaseModel)}
        homes = [f"under [{name}]" for name, keys in inner.items() if path[-1] in keys]
        if path[-1] in tables and path[-1] not in inner:
            homes = ["at the top, before any [table]"]
        if homes:
            return f"unknown key here. It belongs {' or '.join(homes)}."
        return f"unknown key. {suggest(path[-1], inner[path[0]] if len(path) > 1 else tables)}"
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    wanted = "should be a [table]" if fault["type"] == "model_type" else fault["msg"].removeprefix("Input ")
    return f"{wanted}, but is {fault['input']!r:.60}"
