"""The largest inputs accepted. Past them comes a refusal, before memory is taken."""

from qahc_env.errors import InputError

FILE_BYTES = 64 * 2**20
"""Bytes in a file."""
XLSX_UNPACKED_BYTES = 128 * 2**20
"""Bytes in a workbook, once unpacked."""
NODES = 100_000
"""Nodes."""
LINKS = 150_000
"""Links."""
LINKS_AT_A_NODE = 10_000
"""Links at one node."""
REPEATED_COMMANDS = 1_000_000
"""Timed controls, or premises of rules, once they are repeated over an episode."""
CELLS = 5_000_000
"""Cells in all pipes."""
FACTOR_UPDATES = 20_000_000
"""Updates in one matrix factorisation. Only a dense mesh comes near it."""
DISTRICTS = 200
"""Districts."""
GRAMIAN_TARGETS = 256
"""Targets of the Gramian."""
GRAMIAN_STEPS = 2_000
"""Steps in the horizon of the Gramian or of the chlorine MPC."""
HOURS = 366 * 24
"""Hours in an episode."""
EPISODES = 100_000
"""Episodes in a benchmark."""
BATCH_BYTES = 8 * 2**30
"""Bytes in the state of a vector environment, in one `look_ahead`, or in a dataset."""
RECORDED_VALUES = 50_000_000
"""Node-steps, or doses, in one trace or in an episode that is scored or drawn."""
RECORDED_HYDRAULICS = 150_000_000
"""Pressures and flows in one trace."""
SWITCHES = 16
"""Entries of the action under `OnOffActions`."""
SERIES_ROWS = 1_000_000
"""Rows in a series. That holds a year of one-minute readings."""
SERIES_COLUMNS = 2_000
"""Columns in a series file."""
SERIES_CELLS = 5_000_000
"""Cells in a series file."""
SERIES_DAYS = 30 * 366
"""Days from the first time of a series to its last."""
CONCENTRATION = 1000
"""A concentration, in mg/L."""
FACTOR = 100
"""A factor on demand, decay or prices."""
AMOUNT = 1_000_000_000
"""Any other number that you give."""


def check(where: str, what: str, count: float, limit: int) -> None:
    if count > limit:
        raise InputError(f"{where}: {count:,.0f} {what} is past the limit of {limit:,}")
