"""From a task id, a scenario file, an .inp or a wntr model to a `Scenario`."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qahc_env.errors import InputError, Notice, suggest
from qahc_env.formats.epanet.library import package_folder
from qahc_env.formats.epanet.read import read_network
from qahc_env.formats.series.settings import VALUES_KEYS, SeriesSettings
from qahc_env.network import Network
from qahc_env.scenario import BUILT_IN, CUSTOM, CUSTOM_ARGUMENTS
from qahc_env.scenario.build import build_scenario
from qahc_env.scenario.document import Document
from qahc_env.scenario.python_values import as_toml, settings_as_toml
from qahc_env.scenario.scenario import Inputs, Scenario
from qahc_env.scenario.settings import ScenarioKeys
from qahc_env.stored.scenarios import has_digest

Source = str | os.PathLike[str] | Scenario

_NETWORK_PACKAGES = ("wntr", "epyt")
_ARGUMENTS = ("scenario", "network", "split", "hours", "continuing", "dosing", "observe", "settings", "render_mode")


def load_scenario(
    scenario: Source | None = None,
    network: Any = None,
    *,
    hours: int | None = None,
    continuing: bool | None = None,
    dosing: str | None = None,
    observe: Any = None,
    settings: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Scenario:
    """`scenario` is a task id, a .toml, an .inp or a `Scenario`. The other arguments replace its keys."""
    if unknown:
        keyword = next(iter(unknown))
        raise InputError(f"there is no argument {keyword!r}. {_advice_on(keyword)}")
    named = {"hours": hours, "continuing": continuing, "observe": observe}
    named["chlorine"] = None if dosing is None else {"dosing": dosing}
    given = {key: value for key, value in named.items() if value is not None}
    changes = Document("", overrides=settings_as_toml(settings)).overridden(as_toml(given))
    if isinstance(scenario, Scenario):
        if network is not None:
            raise InputError(f"{scenario.name}: a loaded scenario cannot be given another network")
        return _changed(scenario, changes.overrides)
    if not isinstance(scenario, str | os.PathLike | None):
        raise InputError(f"scenario must be a task id or a path, not {type(scenario).__name__}")
    if scenario in BUILT_IN and network is None and not changes.overrides:
        return _built_in(str(scenario))
    loaded = build_scenario(read_inputs(scenario, network, changes.overrides))
    for notice in loaded.notices:
        warnings.warn(f"{loaded.name}: {notice}", Notice, stacklevel=2)
    return loaded


def task_arguments(task: Source, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """What `gym.make(task, **keywords)` would pass on: after the id of a custom task, `scenario` names the file."""
    if isinstance(task, str) and task in CUSTOM_ARGUMENTS:
        return {"scenario": task, **CUSTOM_ARGUMENTS[task], **keywords}
    if "scenario" in keywords:
        raise InputError(f"scenario goes with {' or '.join(CUSTOM_ARGUMENTS)}. Otherwise give the file as the task")
    return {"scenario": task, **keywords}


def is_network_file(task: str | os.PathLike[str]) -> bool:
    return task not in BUILT_IN and Path(task).suffix.lower() != ".toml"


def _advice_on(keyword: str) -> str:
    if keyword in ScenarioKeys.model_fields:
        return f"It is a scenario key: give it as settings={{{keyword!r}: ...}}."
    forms = [
        f"settings={{{table!r}: {{{keyword!r}: ...}}}}"
        for table, field in ScenarioKeys.model_fields.items()
        if keyword in getattr(field.annotation, "model_fields", ())
    ]
    return f"It is a scenario key: give it as {' or '.join(forms)}." if forms else suggest(keyword, _ARGUMENTS)


@functools.cache
def _built_in(task_id: str) -> Scenario:
    return build_scenario(read_inputs(task_id, None, {}))


def _changed(scenario: Scenario, overrides: Mapping[str, Any]) -> Scenario:
    if not overrides:
        return scenario
    document = scenario.inputs.document.overridden(overrides)
    if _file_keys(document.settings()) != _file_keys(scenario.settings):
        raise InputError(f"{scenario.name}: its files have been read; load it from its path to change how they are")
    return build_scenario(dataclasses.replace(scenario.inputs, document=document))


def _file_keys(settings: ScenarioKeys) -> list[Any]:
    tables = settings.prices, settings.demand
    series = [getattr(table, key) for table in tables for key in SeriesSettings.model_fields]
    return [settings.network, settings.network_digest, *series]


def read_inputs(scenario: str | os.PathLike[str] | None, network: Any, overrides: Mapping[str, Any]) -> Inputs:
    custom = CUSTOM
    if isinstance(scenario, str) and scenario in CUSTOM_ARGUMENTS:
        overrides = {**CUSTOM_ARGUMENTS[scenario], **overrides}
        custom, scenario = scenario, None
    if scenario is not None and is_network_file(scenario):
        if not Path(scenario).suffix and not os.path.exists(scenario):
            raise InputError(f"{scenario}: no such task or file. {suggest(str(scenario), BUILT_IN)}")
        if network is not None:
            raise InputError(f"{scenario}: scenario must be a .toml file when a network is given too")
        scenario, network = None, scenario
    if scenario is None and network is None:
        raise InputError(f'{custom} needs your files: give network="town.inp" or scenario="town.toml"')
    if scenario is None:
        name = os.fspath(network) if isinstance(network, str | os.PathLike) else "the wntr model"
        document, folder = Document(name), Path()
    else:
        name, path = os.fspath(scenario), BUILT_IN.get(os.fspath(scenario), Path(scenario))
        document, folder = Document.read(path), path.parent
    if scenario in BUILT_IN:
        document = dataclasses.replace(document, name=name, text="")
    document = document.overridden(overrides)
    settings = document.settings()
    if network is not None and document.is_overridden("network"):
        raise document.error("network", "a network is given twice: as an argument and in settings")
    read = _read_network(network, document, settings, folder)
    if settings.network_digest is not None and not has_digest(read, settings.network_digest, document.written):
        cause = f"{read.name} is not the network that this scenario was made for (its digest is {read.file_digest()})"
        raise document.error("network_digest", cause)
    files = {table: _series_file(table, document, settings, folder) for table in ("prices", "demand")}
    paths = (Path(document.name), Path(read.name), *filter(None, files.values()))
    given = [table for table in files if getattr(settings, table).source_key]
    series = {table: _read_series(table, files[table] or f"{name}: {table}.values", settings) for table in given}
    return Inputs(name, document, read, paths, **series)


def _read_network(given: Any, document: Document, settings: ScenarioKeys, folder: Path) -> Network:
    if isinstance(given, str | os.PathLike):
        return read_network(Path(given))
    if given is not None:
        from qahc_env.formats.epanet.from_wntr import wntr_text

        return read_network(wntr_text(given))
    if settings.network is None:
        raise document.error("network", 'this key is missing. Name the .inp file, as in network = "town.inp"')
    package, _, inside = settings.network.partition(":")
    if package in _NETWORK_PACKAGES:
        return read_network(package_folder(package) / inside)
    return read_network(_existing(document, "network", settings.network, folder))


def _series_file(table: str, document: Document, settings: ScenarioKeys, folder: Path) -> Path | None:
    keys = getattr(settings, table)
    if keys.file is not None and keys.values is not None:
        raise document.error(f"{table}.values", f"give these or {table}.file, not both")
    if keys.file is None:
        allowed = {"file", "values", "time_zone", *(VALUES_KEYS if keys.values is not None else ())}
        if stated := keys.model_fields_set & set(SeriesSettings.model_fields) - allowed:
            raise document.error(f"{table}.{min(stated)}", f"this key describes a file, but {table}.file is not set")
        return None
    return _existing(document, f"{table}.file", keys.file, folder)


def _read_series(table: str, origin: Path | str, settings: ScenarioKeys) -> Any:
    from qahc_env.formats.series import read  # pandas takes half a second to import

    reader = read.read_prices if table == "prices" else read.read_demand
    return reader(origin, getattr(settings, table))


def _existing(document: Document, key: str, written: str, folder: Path) -> Path:
    """A path in a file is relative to that file, and one given as an argument to the current folder."""
    folder = Path() if document.is_overridden(key) else folder
    for spelling in (written, written.replace("\\", "/")):
        if os.path.exists(path := folder / os.path.expanduser(spelling)):
            return path
    beside = sorted(os.listdir(path.parent)) if os.path.isdir(path.parent) else []
    raise document.error(key, f"there is no file {path}. {suggest(path.name, beside) if beside else ''}".strip())
