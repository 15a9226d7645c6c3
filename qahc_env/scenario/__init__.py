"""Scenario files, their defaults, and the episodes drawn from them. Here are the ids of the tasks, and their files."""

from pathlib import Path

CUSTOM, CUSTOM_WEEK = "QAHC-Custom-v0", "QAHC-Custom-Week-v0"
# The arguments that each custom id stands for.
CUSTOM_ARGUMENTS: dict[str, dict[str, bool]] = {CUSTOM: {}, CUSTOM_WEEK: {"continuing": True}}
WEEK_DEFAULTS = Path(__file__).with_name("week_defaults.toml")
BUILT_IN = {f"QAHC-{path.stem}": path for path in sorted(Path(__file__).with_name("tasks").glob("*.toml"))}
