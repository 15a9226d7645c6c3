"""Price and demand files as people have them: the right values, or a message that names the cause."""

import subprocess
import sys
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pydantic
import pytest

from episodes import reference_data
from qahc_env import limits
from qahc_env.errors import InputError
from qahc_env.formats.series.read import read_demand, read_prices
from qahc_env.formats.series.settings import SeriesSettings

HOUR = timedelta(hours=1)
START = datetime(2024, 1, 14)
BERLIN = ZoneInfo("Europe/Berlin")
DAYS = 10.5 + np.tile(np.arange(24.0), (2, 1))


def times(count=48, minutes=60, start=START):
    return [start + timedelta(minutes=minutes * index) for index in range(count)]


def value(time):
    return 10.5 + time.hour


def table(header="Time,Flow", row="{t},{v}", moments=None):
    """Lines from a template: t is the time, e an hour later, v the value, c it with a comma, n the hour from 1."""
    rows = [
        row.format(t=t, e=t + HOUR, v=value(t), c=str(value(t)).replace(".", ","), n=t.hour + 1, i=i)
        for i, t in enumerate(moments or times())
    ]
    return [header, *rows] if header else rows


def with_cells(cells, header="Time;Flow"):
    """A table whose first values are these."""
    cells = [*cells, *["7"] * (48 - len(cells))]
    return [header, *(f"{time};{cell}" for time, cell in zip(times(), cells, strict=True))]


def noted(series, words):
    return any(words in note for note in series.notes)


@pytest.fixture
def read(tmp_path):
    def read_lines(lines, reader=read_demand, encoding="utf-8", newline="\n", **keys):
        path = tmp_path / "series.txt"
        path.write_bytes((newline.join(lines) + newline).encode(encoding))
        return reader(path, SeriesSettings(**keys)).by_day()

    return read_lines


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "series.xlsx")
        return tmp_path / "series.xlsx"

    return save


def test_smard_export():
    series = read_prices(
        reference_data("smard_day_ahead_2024.csv"), SeriesSettings(column="Deutschland", unit="EUR/MWh")
    ).by_day()
    assert (series.hours, series.days.shape) == (8784, (366, 24))
    assert series.mean == pytest.approx(0.0785, abs=5e-5)
    assert (series.min, series.max) == pytest.approx((-0.13545, 0.93628))
    assert series.days[0, :2] == pytest.approx([0.0001, 0.00001])


def test_smard_thousands_dot():
    series = read_prices(reference_data("smard_day_ahead_2024.csv"), SeriesSettings(column="Slowenien")).by_day()
    assert series.max == pytest.approx(1.02227)


def test_bwdf_export_is_the_same_as_csv_and_xlsx():
    text, book = (
        read_demand(reference_data(f"bwdf_inflow_2022.{end}"), SeriesSettings(column="DMA 1")).by_day()
        for end in ("csv", "xlsx")
    )
    assert text.column == book.column == "DMA 1 (L/s)"
    assert text.days[0, :2] == pytest.approx([5.4025, 5.69])
    assert text.days.shape == (364, 24)
    np.testing.assert_allclose(text.days, book.days)


def test_settings_load_without_pandas():
    code = "import sys, qahc_env.formats.series.settings; sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize("keys", [{"colum": "a"}, {"column": 1}, {"column": ""}, {"time_zone": "Mars/Base"}])
def test_bad_settings(keys):
    with pytest.raises(pydantic.ValidationError):
        SeriesSettings(**keys)


def test_days_cannot_be_changed(read):
    assert not read(table()).days.flags.writeable


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Time;Flow", "{t};{c}"),
        ("Time\tFlow", "{t}\t{c}"),
        ("Time | Flow", "{t} | {v}"),
        ("Time Flow", "{t} {v}"),
        ("Date  Time  Flow", "{t:%d.%m.%Y  %H:%M}  {c}"),
        ("Time,Flow", '"{t}","{c}"'),
        ("Time,Flow,", "{t}, {v},"),
        ("Time,DMA 10", "{t:%Y-%m-%d %H:%M},{v}"),
        ("Flow,Time", "{v},{t}"),
        ("sep=;\nTime;Flow", "{t};{v}"),
        ("Meter 12, north\nExported,2024-02-01 09:30\n\nTime,Flow", "{t},{v}"),
        ("Time,Flow\n,L/s", "{t},{v}"),
        ("", "{t},{v}"),
        ("", "{v}"),
        ("Hour,Flow", "{t.hour},{v}"),
        ("Hour,Flow", "{n},{v}"),
        (",Flow", "{i},{v}"),
        ("Time,Flow", "{t:%H:%M},{v}"),
        ("Time,Flow", "{t:%H}-{e:%H},{v}"),
        ("Date,Hour,Flow", "{t:%Y%m%d},{n},{v}"),
        ("Date,Hour Ending,Flag,Point,Flow", "{t:%m/%d/%Y},{n:02}:00,N,HUB,{v}"),
        ("Datum;Anfang;Ende;Menge", "{t:%d.%m.%Y;%H:%M};{e:%H:%M};{c}"),
        ("End,Start,Flow", "{e},{t},{v}"),
        ("Interval ending,Flow", "{e},{v}"),
        ("Time,Flow", "{e},{v}"),
        ("MTU (CET/CEST),Flow,Zone", "{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M},{v},DE"),
        ("Time,Flow", "{t:%d.%m.%Y %H:%M}-{e:%H:%M},{v}"),
        ("Tag,Timestamp,Value,Quality", "F1,{t:%d-%b-%y %H:%M:%S}.000,{v},Good"),
    ],
)
def test_layouts(read, header, row):
    np.testing.assert_array_equal(read(table(header, row)).days, DAYS)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%dT%H:%M+01:00",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H.%M",
        "%b %d, %Y %I:%M %p",
        "%A, %d %B %Y %H:%M",
        "%d. Januar %Y %H:%M Uhr",
        "%d janv. %Y %Hh%M",
        "%Y%m%d%H%M",
    ],
)
def test_date_spellings(read, spelling):
    np.testing.assert_array_equal(read(table("Time;Flow", f"{{t:{spelling}}};{{v}}")).days, DAYS)


@pytest.mark.parametrize(
    ("header", "first", "step"),
    [("Time", 45305, 1 / 96), ("Timestamp", 1705190400, 900), ("Time (s)", 0, 900), ("Time (min)", 0, 15)],
)
def test_times_written_as_numbers(read, header, first, step):
    rows = [f"{first + index * step},{value(time)}" for index, time in enumerate(times(192, 15))]
    np.testing.assert_array_equal(read([f"{header},Flow", *rows]).days, DAYS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "latin-1"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(read, encoding, newline):
    series = read(table("Zeit;Süd [m³/h]", "{t};{c}"), encoding=encoding, newline=newline, column="süd")
    assert series.column == "Süd [m³/h]"
    np.testing.assert_array_equal(series.days, DAYS)


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1\u00a0234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,5E+2", 150),
        ("\u22123.5", -3.5),
        ("(3.5)", -3.5),
        ("3,5-", -3.5),
        ("-€3.50", -3.5),
        ("0,125", 0.125),
    ],
)
def test_number_spellings(read, cell, number):
    assert read(with_cells([cell], "Time;EUR/kWh"), read_prices).days[0, 0] == number


@pytest.mark.parametrize(
    ("header", "unit", "divisor"),
    [
        ("Price [€/MWh]", None, 1000),
        ("Preis (ct/kWh)", None, 100),
        ("Rate p/kWh", None, 100),
        ("price_usd_per_kwh", None, 1),
        ("Price", "EUR/MWh", 1000),
        ("Price ($)", "USD/kWh", 1),
    ],
)
def test_price_units(read, header, unit, divisor):
    np.testing.assert_allclose(read(table(f"Time,{header}"), read_prices, unit=unit).days, DAYS / divisor)


@pytest.mark.parametrize(
    ("header", "unit"), [("Price", None), ("EUR/MWh", "EUR/kWh"), ("ct/kWh", "EUR/kWh"), ("Price", "MWh")]
)
def test_price_unit_is_never_guessed(read, header, unit):
    with pytest.raises(InputError, match=r"prices\.unit"):
        read(table(f"Time,{header}"), read_prices, unit=unit)


def test_one_column_with_decimal_commas(read):
    assert read(["Flow", *["12,5", "3,25"] * 12]).days[0, :2].tolist() == [12.5, 3.25]


def test_column_names_match_whole_numbers(read):
    assert read(table("Time,DMA 10 (L/s),DMA 1 (L/s)", "{t},3,{v}"), column="dma 1").column == "DMA 1 (L/s)"
    with pytest.raises(InputError, match="there is no column 'DMA 1'"):
        read(table("Time,DMA 10,DMA 11", "{t},3,{v}"), column="DMA 1")
    with pytest.raises(InputError, match="fits several columns"):
        read(table("Time,DMA 10,DMA 11", "{t},3,{v}"), column="DMA")


QUARTERS = times(192, 15)
TWO_MONTHS = times(24, start=datetime(2024, 1, 2)) + times(24, start=datetime(2024, 3, 4))


@pytest.mark.parametrize(
    ("lines", "key", "setting", "first"),
    [
        (table("Time,A,B", "{t},3,{v}"), "column", "B", 10.5),
        (with_cells(["1,234"]), "decimal", ",", 1.234),
        (with_cells(["1,234"]), "decimal", ".", 1234),
        (table(row="{t:%d/%m/%Y %H:%M},{v}", moments=TWO_MONTHS), "date_order", "dmy", 10.5),
        (table("", "{t.hour},5"), "separator", ",", 5),
        (table("Period,Flow", "{i},{v}", QUARTERS), "step_minutes", 15, 10.5),
        (table("When,Flow", "{t:%H:%M %d/%m/%Y},{v}", QUARTERS), "step_minutes", 15, 10.5),
        (with_cells(["7", "offline"]), "missing", "offline", 7),
        (with_cells(["7", "-999.00"]), "missing", "-999", 7),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(read, lines, key, setting, first):
    with pytest.raises(InputError, match=rf"series\.txt.*demand\.{key}"):
        read(lines)
    series = read(lines, **{key: setting})
    assert (series.days.shape, series.days[0, 0]) == ((2, 24), first)


def test_day_numbers_under_an_unknown_header(read):
    lines = ["Zeitpunkt,Flow", *(f"{45305 + index / 96},{value(time)}" for index, time in enumerate(QUARTERS))]
    with pytest.raises(InputError, match=r"demand\.time_column"):
        read(lines, column="Flow")
    np.testing.assert_array_equal(read(lines, time_column="Zeitpunkt").days, DAYS)


def test_consecutive_days_settle_the_date_order(read):
    series = read(table(row="{t:%m/%d/%Y %H:%M},{v}", moments=times(start=datetime(2024, 3, 1))))
    assert noted(series, "month, day, year")


def test_time_marks_overrides_the_guess(read):
    series = read(table(row="{e},{v}"), time_marks="start")
    np.testing.assert_array_equal(series.days[-1], np.roll(DAYS[0], 1))


def test_quarter_hours_are_averaged(read):
    series = read(table(row="{t},{t.minute}", moments=QUARTERS))
    assert series.hours == 48
    assert (series.days == 22.5).all()


def test_numbered_half_hours(read):
    rows = [f"{time:%Y-%m-%d},{index % 48 + 1},{value(time)}" for index, time in enumerate(times(96, 30))]
    np.testing.assert_array_equal(read(["Settlement Date,Settlement Period,Flow", *rows]).days, DAYS)


def test_a_drifting_logger(read):
    rows = [f"{time + timedelta(seconds=3 * (-1) ** time.hour)},{value(time)}" for time in times()]
    np.testing.assert_array_equal(read(["Time,Flow", *rows]).days, DAYS)


def test_newest_first_and_overlapping_exports(read):
    header, *rows = table()
    series = read([header, *rows[::-1], header, *rows[:5]])
    np.testing.assert_array_equal(series.days, DAYS)
    assert noted(series, "Sorted") and noted(series, "Dropped 5 rows")


@pytest.mark.parametrize(("day", "hours"), [(datetime(2024, 3, 31), 23), (datetime(2024, 10, 27), 25)])
@pytest.mark.parametrize("form", ["local", "offsets", "utc", "numbered"])
def test_clock_changes(read, day, hours, form):
    instants = times(hours, start=day.replace(tzinfo=BERLIN).astimezone(UTC))
    lines = ["Date,Hour,Flow" if form == "numbered" else "Time,Flow"]
    for index, instant in enumerate(instants):
        local = instant.astimezone(BERLIN)
        stamps = {
            "local": f"{local:%d.%m.%Y %H:%M}",
            "offsets": local.isoformat(),
            "utc": instant.isoformat(),
            "numbered": f"{local:%Y-%m-%d},{index + 1}",
        }
        lines.append(f"{stamps[form]},{value(local) + 2 * local.fold}")
    series = read(lines, time_zone="Europe/Berlin" if form == "utc" else None)
    assert series.hours == hours
    np.testing.assert_array_equal(series.days, [DAYS[0] + (np.arange(24) == 2) * (hours == 25)])


@pytest.mark.parametrize("mark", ["", "-", "NaN", "n/a", "#N/A", "n/e"])
def test_a_short_gap_is_filled(read, mark):
    series = read(with_cells(["1", mark, mark, mark, "5"]))
    assert series.days[0, :5].tolist() == [1, 2, 3, 4, 5]
    assert series.hours == 45
    assert noted(series, "Filled 3 hours") and noted(series, "lines 3, 4, 5")


def test_a_long_gap_drops_its_day(read):
    series = read(with_cells(["1", "", "", "", "", "5"]))
    assert (len(series.days), series.min) == (1, 1)
    assert noted(series, "Dropped 1 day") and noted(series, "2024-01-14")


def test_an_empty_line_keeps_its_hour_in_a_file_without_times(read):
    lines = table("Flow", "{v}")
    lines[5] = ""
    np.testing.assert_array_equal(read(lines).days, DAYS)


def test_what_is_left_out_is_noted(read):
    series = read(["Report", *table("Time,Flow,Site", "{t},{v},north"), "Total,1056,"])
    np.testing.assert_array_equal(series.days, DAYS)
    assert noted(series, "above the table (line 1)") and noted(series, "(line 51)") and noted(series, "'Site'")


def test_a_running_total_is_refused(read):
    with pytest.raises(InputError, match="running total"):
        read(table(row="{t},{i}.5"))


def test_a_header_in_another_code_page_gets_a_message_that_names_the_encoding(read):
    with pytest.raises(InputError, match=r"no column '流量'.* Windows-1252.* save it as UTF-8"):
        read(table("Time,流量"), encoding="gbk", column="流量")


def test_a_price_of_minus_999_is_refused_until_the_mark_of_a_gap_is_named(read):
    lines = with_cells(["7", "-999"])
    with pytest.raises(InputError, match=r"line 3: -999 may mark a gap.*prices\.missing"):
        read(lines, read_prices, unit="EUR/kWh")
    assert read(lines, read_prices, unit="EUR/kWh", missing="-999").days.min() >= 0
    assert read(lines, read_prices, unit="EUR/kWh", missing="none").days[0, 1] == -999
    assert "as a price in 1 row (line 3)" in " ".join(read(lines, read_prices, unit="EUR/kWh", missing="x").notes)


def test_a_rare_negative_demand_is_a_gap(read):
    lines = table(moments=times(240))
    lines[5] = f"{times()[4]},-1"
    series = read(lines)
    np.testing.assert_array_equal(series.days[0], DAYS[0])
    assert noted(series, "negative demand")


def changed(line, text):
    lines = table()
    lines[line - 1] = text
    return lines


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "the file is empty"),
        (["Time,Flow"], "no column of numbers"),
        (table()[:12], "no whole day"),
        (table("Flow", "{v}")[:-1], "one short of whole days"),
        (table(row="{t},0"), "zero throughout"),
        (table(row="{t},-{v}"), "line 2: a demand cannot be negative"),
        (table(row="{t},{c}"), "line 2: there are 3 cells here, but 2 columns"),
        (table(moments=times(minutes=180)), "3 hours apart"),
        (table(row="{t:%Y-%m-%d},{v}", moments=times(minutes=1440)), "dates but no times"),
        (changed(9, "2024-01-14 07:00,about 5"), "line 9: 'about 5' is not a number"),
        (changed(9, "2024-01-14 07:00,1e99"), "line 9: '1e99' is too large"),
        (changed(9, "2024-01-1x 07:00,5"), "line 9: .* is not a date"),
        (changed(9, "2024-02-30 07:00,5"), "line 9: .* is not a date"),
        (changed(9, "2024-01-14 06:00,5"), "line 9: the time of line 8 comes again"),
        (changed(9, '2024-01-14 07:00,"5'), "line 9: a quotation mark"),
        (changed(9, "2124-01-14 07:00,5"), "lines 2 and 9: .* past the limit"),
    ],
)
def test_refusals(read, lines, message):
    with pytest.raises(InputError, match=rf"series\.txt.*{message}"):
        read(lines)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0rest", "xls or a password"),
        (b"PK\x03\x04rest", "not a readable xlsx"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_other_kinds_of_file(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_demand(tmp_path / "a.csv", SeriesSettings()).by_day()


CELLS = [["Time", "Flow"], *([time, value(time)] for time in times())]


@pytest.mark.parametrize(
    "rows",
    [
        CELLS,
        [["Report"], [], *([None, *row] for row in CELLS), [None, "Total", 1056]],
        [["Date", "Time", "Flow"], *([time.date(), time.time(), value(time)] for time in times())],
        [["Date", "Time", "Flow"], *([None if t.hour else t.date(), t.time(), value(t)] for t in times())],
        [["Time", "Flow"], *([f"{time:%d.%m.%Y %H:%M}", str(value(time)).replace(".", ",")] for time in times())],
    ],
    ids=["plain", "offset", "date and time", "merged dates", "text"],
)
def test_workbooks(workbook, rows):
    np.testing.assert_array_equal(read_demand(workbook(Data=rows), SeriesSettings()).by_day().days, DAYS)


def test_choice_of_sheet(workbook):
    assert noted(read_demand(workbook(About=[["Meter 12"]], Data=CELLS), SeriesSettings()).by_day(), "not 'About'")
    path = workbook(North=CELLS, South=[*CELLS[:5], [START + 4 * HOUR, "bad"], *CELLS[6:]])
    assert read_demand(path, SeriesSettings(sheet="North")).by_day().hours == 48
    for sheet, message in [(None, r"demand\.sheet"), ("Nort", "Did you mean 'North'"), ("South", "'South', row 6")]:
        with pytest.raises(InputError, match=message):
            read_demand(path, SeriesSettings(sheet=sheet)).by_day()


@pytest.mark.parametrize("limit", ["SERIES_ROWS", "SERIES_CELLS", "SERIES_COLUMNS", "SERIES_DAYS"])
def test_limits(read, workbook, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="past the limit"):
        read(table())
    with pytest.raises(InputError, match="past the limit"):
        read_demand(workbook(Data=CELLS), SeriesSettings()).by_day()


def test_short_rows_count_at_the_width_of_the_table(read, monkeypatch):
    monkeypatch.setattr(limits, "SERIES_CELLS", 1000)
    with pytest.raises(InputError, match="cells is past the limit"):
        read(table("Time,Flow" + ",x" * 100))


def test_a_workbook_is_measured_before_it_is_unpacked(workbook, monkeypatch):
    path = workbook(Data=CELLS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2**20))
    monkeypatch.setattr(limits, "XLSX_UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacked bytes is past the limit"):
        read_demand(path, SeriesSettings()).by_day()
