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
    own_zone, key = source.settings.time_zone, source.key("time_zone")
    if not times.dated:
        if own_zone:
            source.note(f"Took the times as local already: {key} moves only times with dates.")
        _refuse_odd_days(source, times, [], "without a date the clock change cannot be placed. Add a column of dates")
        return None, None, times.seconds + float(times.marks_end)
    # An end at the moment of a change may be written on the clock before it, or on the one after.
    walls = [times.seconds, times.seconds + 1] if times.marks_end and not times.is_numbered else [times.seconds]
    readings = [ChangeEvidence(wall[values.notna()], times.day_lengths) for wall in walls]
    # One label throughout names a clock, whereas labels that differ give each row's offset.
    labels = set(times.zone_labels) if times.zone_labels.nunique() > 1 else set()
    offsets = np.array(times.zone_labels.map({label: named_clock(label, own_zone).offset for label in labels}), float)
    written, reason = _written_zone(source, times, offsets, readings, f"{values.name} {source.settings.unit}")
    lead = int(np.argmax([reading.support(written) for reading in readings]))
    wall, evidence = walls[lead], readings[lead]
    for hour, jump in evidence.changes(written):
        length = times.day_lengths.get(hour // 24, np.nan)
        if (length == DAY - jump or (times.is_numbered and length < DAY - HOUR)) and not evidence.shows(hour, jump):
            # Hours that are counted straight through the change stay on the clock of the day before.
            before = offsets_at(np.array([hour * HOUR - DAY]), written)[0]
            offsets[(times.days == hour // 24) & np.isnan(offsets)] = before
    long_days = [hour // 24 for hour, jump in evidence.changes(written) if jump < 0]
    _refuse_odd_days(source, times, long_days, f"no clock change is known on its date. Correct it, or set {key}")
    local = moments_at(wall, written)
    moments = np.where(np.isnan(offsets), np.where(wall_times(local, written) == wall, local, np.nan), wall - offsets)
    if own_zone and str(written) != own_zone:
        source.note(f"Moved the times to the clock of {own_zone} from {written}, {reason}.")
    elif written:
        advice = f"{source.key('file_time_zone')} names another" if own_zone else f"set {key} if the network's differs"
        source.note(f"Took the times to be on the clock of {written}, {reason}; {advice}.")
    return ZoneInfo(own_zone) if own_zone else written, written, moments + times.marks_end - lead


def _written_zone(
    source: Source, times: Times, offsets: np.ndarray, readings: list[ChangeEvidence], unit: str
) -> tuple[tzinfo | None, str]:
    """The file's clock, if anything tells it, and what does."""

    def support(zone: tzinfo) -> int:
        return max(reading.support(zone) for reading in readings)

    own_zone, key = source.settings.time_zone, source.key("file_time_zone")
    region, offset = named_clock(times.zone_name, own_zone)
    if source.settings.file_time_zone:
        return ZoneInfo(source.settings.file_time_zone), f"as {key} says"
    if not np.isnan(offsets).all():
        return _zone_of_offsets(source, times, offsets, region), "which fits their UTC offsets"
    if offset is not None and (region is None or support(region) < 0):
        return timezone(timedelta(seconds=offset)), f"by {quoted(times.zone_name)}"
    # European markets say CET all year, but some elsewhere do keep standard time through the summer.
    is_in_doubt = region and own_zone and offset is not None and "Europe" not in str(region) and not support(region)
    if is_in_doubt and (offsets_at(moments_at(times.seconds, region), region) != offset).any():
        cause = f"{quoted(times.zone_name)} may mean the clock of {region}, or one without daylight saving"
        raise source.error(f'{cause}. Set {key} to "{region}", or to a fixed zone such as "Etc/GMT+5" for UTC-5')
    if region or own_zone:
        return region or ZoneInfo(str(own_zone)), f"by {quoted(times.zone_name)}" if region else "the network's own"
    british = ["Europe/London"] if _BRITISH.search(f"{times.zone_name} {unit}") else []
    # Some zone changes its clocks on many a night, so one lost hour must not pass for a rare one.
    names = (*british, *USUAL_ZONES, *RARER_ZONES)
    scores = {name: support(ZoneInfo(name)) - (name in RARER_ZONES) for name in names}
    best = max(scores, key=scores.__getitem__)
    return ZoneInfo(best) if scores[best] > 0 else None, "whose clock change they show"


def _zone_of_offsets(source: Source, times: Times, offsets: np.ndarray, region: tzinfo | None) -> tzinfo:
    rows = pd.DataFrame({"moment": times.seconds - offsets, "offset": offsets}).dropna().astype(np.int64)
    ends = rows.groupby([rows["moment"] // DAY, "offset"])["moment"].agg(["min", "max"]).stack()
    moments, written = ends.to_numpy(), ends.index.get_level_values("offset").to_numpy()
    own_zone = source.settings.time_zone
    for zone in map(ZoneInfo, map(str, filter(None, (region, own_zone, *USUAL_ZONES, *zone_names().values())))):
        # At the moment of a change, either offset is right.
        if ((offsets_at(moments - 1, zone) == written) | (offsets_at(moments + 1, zone) == written)).all():
            return zone
    if own_zone is None:
        cause = f"no one clock has the UTC offsets of these times. Set {source.key('time_zone')} to the network's"
        raise source.error(cause, times.cells.index[(times.zone_labels != times.zone_labels[0]).argmax()])
    return timezone(timedelta(0))


def _refuse_odd_days(source: Source, times: Times, long_days: list[int], cause: str) -> None:
    """A day of 25 counted hours needs a clock change, and without dates so does one of 23."""
    lengths = times.day_lengths.drop(long_days, errors="ignore")
    is_odd = (lengths == DAY + HOUR) & times.marks_end if times.dated else (lengths - DAY).abs() == HOUR
    if is_odd.any():
        day = is_odd.idxmax()
        is_last = (times.days == day) & (times.seconds == times.seconds[times.days == day].max())
        source.refuse(times.cells, is_last, f"ends a day of {lengths[day] / HOUR:g} hours, but {cause}")
