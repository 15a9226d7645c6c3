"""Generated series files: any mix of forms reads back exactly, and a damaged file gives a result or a clear error."""

import io
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qahc_env.errors import InputError
from qahc_env.formats.series.read import read_demand, read_prices
from qahc_env.formats.series.settings import SeriesSettings

seeded = settings(max_examples=100, derandomize=True, database=None, deadline=None)

TIMES = [datetime(2024, 10, 26) + timedelta(hours=hour) for hour in range(48)]
TEXTS = [
    "\n".join([header, *(row.format(t=t, n=t.hour + 1, i=i) for i, t in enumerate(TIMES))]).encode()
    for header, row in [
        ("Time,Price EUR/MWh", "{t},{n}.25"),
        ("Bericht\nDatum;Stunde;Price [ct/kWh];Zone", "{t:%d.%m.%Y};{n};1.0{n:02},5;DE"),
        ("Start\tPrice $/kWh", "{t:%Y-%m-%dT%H:%M}+02:00\t{n}"),
        ('"Time","Price $/kWh"', '"{t:%b %d, %Y %I:%M %p}","{n}"'),
        ("Hour Price€/kWh", "{i} {n}.5"),
        ("Price EUR/MWh", "{n},5"),
    ]
]
PIECES = [
    *(bytes([byte]) for byte in b'\n\r\t\0 ",;|.:-+/()019eTZ\xff'),
    *(text.encode() for text in ["", "NaN", "1e999", "9" * 30, "0000", "24:00", "Total", "Mai", "²", "٣", "İ"]),
]
EDITS = st.lists(
    st.tuples(st.integers(0, 999), st.sampled_from([0, 1, 2, 9, 400]), st.sampled_from(PIECES)), max_size=4
)
KEYS = st.sampled_from(
    [{}, {"column": "Price"}, {"time_zone": "Europe/Berlin"}, {"time_marks": "end"}, {"step_minutes": 30}]
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("series") / "series.dat"


@pytest.fixture(scope="module")
def workbook():
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in [("Time", "Price EUR/MWh"), *((t, t.hour + 0.5) for t in TIMES)]:
        book.active.append(row)
    book.save(data)
    with zipfile.ZipFile(data) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def mutated(data, edits):
    for thousandths, length, piece in edits:
        start = len(data) * thousandths // 1000
        data = data[:start] + piece + data[start + length :]
    return data


def assert_result_or_clear_error(path, reader, keys):
    try:
        series = reader(path, SeriesSettings(**keys)).by_day()
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert len(series.days) > 0 and series.days.shape[1] == 24
        assert series.min - 1e-9 <= series.days.min() <= series.days.max() <= series.max + 1e-9


@seeded
@given(
    cents=st.lists(st.integers(-200_000, 200_000), min_size=24, max_size=24),
    first_day=st.dates(date(2000, 1, 1), date(2040, 1, 1)),
    spelling=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %y %H:%M:%S"]),
    minutes=st.sampled_from([30, 60]),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    title=st.sampled_from(["", "Prices 2024\n\n", "Exported: 2024-05-01 10:00\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newest_first=st.booleans(),
)
def test_any_mix_of_forms_reads_back(
    path, cents, first_day, spelling, minutes, separator, marks, title, encoding, newest_first
):
    rows = []
    for minute in range(0, 48 * 60, minutes):
        moment = datetime.combine(first_day, time()) + timedelta(minutes=minute)
        number = f"{(cents[moment.hour] + minute // 1440) / 100:,.2f}".translate(str.maketrans(",.", marks))
        rows.append(moment.strftime(spelling) + separator + (f'"{number}"' if separator in number else number))
    lines = [f"{title}Time{separator}Price [€/MWh]", *(rows[::-1] if newest_first else rows)]
    path.write_bytes("\r\n".join(lines).encode(encoding))
    series = read_prices(path, SeriesSettings()).by_day()
    np.testing.assert_allclose(series.days, np.add(cents, [[0], [1]]) / 100_000, atol=1e-12)


@settings(seeded, max_examples=3 * seeded.max_examples)
@given(st.sampled_from(TEXTS), EDITS, st.sampled_from([read_prices, read_demand]), KEYS)
def test_mutated_text(path, text, edits, reader, keys):
    path.write_bytes(mutated(text, edits))
    assert_result_or_clear_error(path, reader, keys)


@seeded
@given(st.sampled_from(["xl/worksheets/sheet1.xml", "xl/workbook.xml", "xl/styles.xml", "the archive"]), EDITS)
def test_mutated_workbook(path, workbook, part, edits):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in workbook.items():
            archive.writestr(zipfile.ZipInfo(name), mutated(content, edits) if name == part else content)
    path.write_bytes(mutated(data.getvalue(), edits) if part == "the archive" else data.getvalue())
    assert_result_or_clear_error(path, read_prices, {})


@seeded
@given(
    st.dictionaries(
        st.tuples(st.integers(1, 50), st.integers(1, 3)),
        st.sampled_from([None, True, "x", "=A1", "#REF!", -1, 1e300, time(3), date(1900, 1, 1), timedelta(days=900)]),
        max_size=3,
    )
)
def test_odd_cells_in_a_workbook(path, cells):
    book = openpyxl.Workbook()
    for row in [("Time", "Flow"), *((t, t.hour + 0.5) for t in TIMES)]:
        book.active.append(row)
    for (row, column), cell in cells.items():
        book.active.cell(row, column).value = cell
    book.save(path)
    assert_result_or_clear_error(path, read_demand, {})
