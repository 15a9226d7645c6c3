"""Scenario files, their defaults, and the episodes drawn from them. Here are the ids of the tasks, and their files."""

from pathlib import Path

CUSTOM = "QAHC-Custom-v0"
BUILT_IN = {f"QAHC-{path.stem}": path for path in sorted(Path(__file__).with_name("tasks").glob("*.toml"))}
