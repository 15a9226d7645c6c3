"""The ids of the tasks, and the scenario file of each built-in one."""

from pathlib import Path

CUSTOM = "QAHC-Custom-v0"
BUILT_IN = {f"QAHC-{path.stem}": path for path in sorted(Path(__file__).with_name("tasks").glob("*.toml"))}
