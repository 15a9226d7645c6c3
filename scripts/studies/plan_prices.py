"""The judge's own reading of the studies' prices. A plan shows each step's mean, which hides a change inside one."""

import csv
import datetime
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from studies.plan_judge_time import DAY, second_of

MARKET_FILE = "smard_day_ahead_2024.csv"


def market_keys(file: Path) -> dict[str, Any]:
    """The table [prices]."""
    return {"file": str(file), "column": "Deutschland", "unit": "EUR/MWh"}


def market_by_hour(file: Path, start: datetime.datetime, hours: int) -> np.ndarray:
    """Germany's prices per kWh, from the hour that `start` is in. The file has a row for each hour that passes."""
    rows = list(csv.reader(file.read_text("utf-8-sig").splitlines(), delimiter=";"))
    first = [row[0] for row in rows].index(f"{start:%d.%m.%Y %H}:00")
    return np.array([float(row[2].replace(".", "").replace(",", ".")) for row in rows[first : first + hours]]) / 1000


def prices_by_minute(keys: Mapping[str, Any], start: str, wall_seconds: np.ndarray) -> np.ndarray:
    """`keys` are those of [prices], and `wall_seconds` how far the wall clock has gone on by each minute."""
    if "bands" in keys:
        of_day, prices = second_of(start) + wall_seconds, np.full(len(wall_seconds), np.nan)
        for span, price in keys["bands"].items():
            prices[is_within(span, of_day)] = price
        return prices
    if keys != market_keys(Path(keys.get("file", ""))):
        raise NotImplementedError("The judge reads only bands and the German market's prices")
    begins = datetime.datetime.fromisoformat(start)
    hours = (begins.minute + np.arange(len(wall_seconds))) // 60
    return market_by_hour(Path(keys["file"]), begins, hours[-1] + 1)[hours]


def is_within(span: str, of_day: np.ndarray) -> np.ndarray:
    """Whether these seconds after a midnight lie in a daily span, such as "22:00-06:00"."""
    if " " in span:
        raise NotImplementedError("The judge takes only spans that hold every day")
    since, until = map(second_of, span.split("-"))
    return (of_day - since) % DAY < ((until - since) % DAY or DAY)
