"""The largest inputs accepted. Past them comes a refusal, before memory is taken."""

from qahc_env.errors import InputError

FILE_BYTES = 64 * 2**20
NODES = 100_000
LINKS = 150_000
LINKS_AT_A_NODE = 10_000
CELLS = 5_000_000
BATCH_BYTES = 8 * 2**30
EPISODES = 100_000
HOURS = 366 * 24
RECORDED_VALUES = 50_000_000
RECORDED_HYDRAULICS = 150_000_000
FACTOR_UPDATES = 20_000_000
GRAMIAN_TARGETS = 256
GRAMIAN_STEPS = 2_000
SERIES_ROWS = 1_000_000
SERIES_CELLS = 5_000_000
SERIES_COLUMNS = 2_000
SERIES_DAYS = 30 * 366
XLSX_UNPACKED_BYTES = 128 * 2**20
SWITCHES = 16
DISTRICTS = 200
CONCENTRATION = 1000  # mg/L
FACTOR = 100  # on demand, decay or a price
AMOUNT = 1_000_000_000  # any other number that a user gives


def check(where: str, what: str, count: float, limit: int) -> None:
    if count > limit:
        raise InputError(f"{where}: {count:,.0f} {what} is past the limit of {limit:,}")
