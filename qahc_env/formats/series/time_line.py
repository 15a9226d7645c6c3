"""Which clock a file's times are written on, and where they fall on the time line."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from qahc_env.formats.series.clock_changes import ChangeEvidence, moments_at, offsets_at, wall_times
from qahc_env.formats.series.source import Source, quoted
from qahc_env.formats.series.times import Times
from qahc_env.formats.series.zones import RARER_ZONES, USUAL_ZONES, named_clock, zone_names
from qahc_env.network import DAY, HOUR

_BRITISH = re.compile(r"£|GBP|settlement[ _]?period", re.IGNORECASE)


def placed(source: Source, times: Times, values: pd.Series) -> tuple[tzinfo | None, tzinfo | None, np.ndarray]:
    """The network's clock, the file's, and each row's time on the line: NaN if the file's clock skips it."""
    own_zone, rows = source.settings.time_zone, times.rows
    if own_zone and not times.dated:
        source.note("Took the times as local already: `time_zone` moves only times with dates.")
    if not times.dated and (rows.empty or rows["day"].nunique() == 1):
        return None, None, times.seconds + float(times.marks_end)
    seconds, lengths = _counted_days(times)
    # An end at the moment of a change may be written on the clock before it, or on the one after.
    walls = [seconds, seconds + 1] if times.marks_end and not times.is_numbered else [seconds]
    readings = [ChangeEvidence(wall, values.notna().to_numpy(), lengths) for wall in walls]
    # One label throughout names a clock, whereas labels that differ give each row's offset.
    labels = set(rows["zone"]) if times.dated and rows["zone"].nunique() > 1 else set()
    offsets = np.array(rows["zone"].map({label: named_clock(label, own_zone).offset for label in labels}), float)
    written, reason = _written_zone(source, times, offsets, readings, values.name) if times.dated else (None, "")
    evidence = max(readings, key=lambda reading: reading.support(written))
    for hour, jump in evidence.changes(written):
        length = lengths.get(hour // 24, np.nan)
        if (length == DAY - jump or (times.is_numbered and length < DAY - HOUR)) and not evidence.shows(hour, jump):
            # Hours that are counted straight through the change stay on the clock of the day before.
            before = offsets_at(np.array([hour * HOUR - DAY]), written)[0]
            offsets[(rows["day"] == hour // 24) & np.isnan(offsets)] = before
            lengths = lengths.drop(hour // 24)
    _refuse_odd_days(source, times, lengths)
    wall = evidence.wall
    local = moments_at(wall, written)
    moments = np.where(np.isnan(offsets), np.where(wall_times(local, written) == wall, local, np.nan), wall - offsets)
    zone = ZoneInfo(own_zone) if own_zone and written else written
    if str(written) != str(zone):
        source.note(f"Moved the times to the clock of {zone} from {written}, {reason}.")
    elif written:
        advice = "`file_time_zone` names another" if own_zone else "set `time_zone` if the network's differs"
        source.note(f"Took the times to be on the clock of {written}, {reason}; {advice}.")
    return zone, written, moments + (seconds + times.marks_end - wall)


def _written_zone(
    source: Source, times: Times, offsets: np.ndarray, readings: list[ChangeEvidence], header: str
) -> tuple[tzinfo | None, str]:
    def support(zone: tzinfo) -> int:
        return max(reading.support(zone) for reading in readings)

    own_zone = source.settings.time_zone
    region, offset = named_clock(times.zone_name, own_zone)
    if source.settings.file_time_zone:
        return ZoneInfo(source.settings.file_time_zone), "as `file_time_zone` says"
    if not np.isnan(offsets).all():
        return _zone_of_offsets(source, times, offsets, region), "which fits their UTC offsets"
    if offset is not None and (region is None or support(region) < 0):
        return timezone(timedelta(seconds=offset)), f"by {quoted(times.zone_name)}"
    # European markets say CET all year, but some elsewhere do keep standard time through the summer.
    is_in_doubt = region and own_zone and offset is not None and "Europe" not in str(region) and not support(region)
    if is_in_doubt and (offsets_at(moments_at(times.seconds, region), region) != offset).any():
        cause = f"{quoted(times.zone_name)} may mean the clock of {region}, or one without daylight saving"
        raise source.error(f'{cause}. Set `file_time_zone` to "{region}", or to the like of "Etc/GMT+5" for UTC-5')
    if region or own_zone:
        return region or ZoneInfo(str(own_zone)), f"by {quoted(times.zone_name)}" if region else "the network's own"
    british = ["Europe/London"] if _BRITISH.search(f"{times.zone_name} {header} {source.settings.unit}") else []
    # Some zone changes its clocks on many a night, so one lost hour must not pass for a rare one.
    names = (*british, *USUAL_ZONES, *RARER_ZONES)
    scores = {name: support(ZoneInfo(name)) - (name in RARER_ZONES) for name in names}
    best = max(scores, key=scores.__getitem__)
    return ZoneInfo(best) if scores[best] > 0 else None, "whose clock change they show"


def _zone_of_offsets(source: Source, times: Times, offsets: np.ndarray, region: tzinfo | None) -> tzinfo:
    rows = pd.DataFrame({"moment": times.seconds - offsets, "offset": offsets}).dropna().astype(np.int64)
    ends = rows.groupby([rows["moment"] // DAY, "offset"])["moment"].agg(["min", "max"]).stack()
    moments, written = ends.to_numpy(), ends.index.get_level_values("offset").to_numpy()
    names = (region, source.settings.time_zone, *USUAL_ZONES, *zone_names().values())
    for zone in (ZoneInfo(str(name)) for name in names if name):
        # At the moment of a change, either offset is right.
        if ((offsets_at(moments - 1, zone) == written) | (offsets_at(moments + 1, zone) == written)).all():
            return zone
    if source.settings.time_zone is None:
        cause = "no one clock has the UTC offsets of these times. Set `time_zone` to the network's"
        raise source.error(cause, times.rows["zone"].drop_duplicates().index[1])
    return timezone(timedelta(0))


def _counted_days(times: Times) -> tuple[np.ndarray, pd.Series]:
    """The times, and the lengths of the days whose hours may be counted from midnight."""
    days, clocks = times.rows["day"].to_numpy(), times.rows["seconds"].to_numpy(copy=True)
    by_day = times.rows[["day", "seconds"]].drop_duplicates().sort_values("seconds").set_index("day")["seconds"]
    steps = by_day.groupby("day").diff().groupby("day").median()
    lengths = by_day.groupby("day").max() + (1 if times.marks_end else steps)
    from_one = times.marks_end and clocks.min() >= 0
    if (lengths > DAY).mean() > 0.5 and not (from_one and (times.is_numbered or len(lengths) == 1)):
        return times.seconds, lengths.iloc[:0]  # Every day runs on past midnight.
    # Some markets call the repeated hour 25, and list it in its place among the others.
    for day in lengths.index[(lengths == DAY + HOUR) & times.dated]:
        own = clocks[days == day]
        extra = own >= DAY
        if not extra[0] and not extra[-1] and (np.diff(own[~extra]) > 0).all():
            clocks[days == day] = np.where(extra, own[extra.argmax() - 1] // HOUR * HOUR + own % HOUR, own)
            lengths[day] = DAY
    # Clock times that stop early have only lost a row, unless they count the hours that end.
    return days * DAY + clocks, lengths[(lengths > DAY) | times.is_numbered | from_one]


def _refuse_odd_days(source: Source, times: Times, lengths: pd.Series) -> None:
    """`lengths` are those of the days that no clock change explains."""
    rows, cause = times.rows, "no clock change is known on its date. Set `time_zone`, or for a filler, `missing`"
    is_odd = ((lengths > DAY) & times.marks_end) | ((lengths > DAY + HOUR) & times.is_numbered)
    if not times.dated:
        cause = "a clock change cannot be placed without dates. Add a column of dates"
        is_odd = (lengths == DAY + HOUR) | ((lengths == DAY - HOUR) & rows.index.has_duplicates)  # as hours across
    is_last = rows["seconds"] == rows["seconds"].groupby(rows["day"].to_numpy()).transform("max")
    is_wrong = is_last & rows["day"].isin(is_odd.index[is_odd])
    source.refuse(rows["cell"], is_wrong, f"is past the end of a day, or ends one of 23 or 25 hours, but {cause}")
