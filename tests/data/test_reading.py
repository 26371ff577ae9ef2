import codecs
from datetime import date, datetime, timedelta

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiframe import InputError
from epiframe.data import Clock, DataSettings, read_series
from epiframe.data.numbers import readings

DAYS = [datetime(2020, 7, 30) + timedelta(7 * k) for k in range(5)]
COUNTS = [304, 1336, 12250, 7.5, 0]
BULAN = {7: "Juli", 8: "Agustus"}


def table(
    day=lambda d: f"{d:%Y-%m-%d}", number=str, sep=",", head=("date", "Fälle"), before="", after="", end="\n"
):
    lines = [sep.join(head), *(f"{day(d)}{sep}{number(n)}" for d, n in zip(DAYS, COUNTS, strict=True))]
    return before + end.join(lines) + end + after


def german(n):
    return f"{n:,}".translate(str.maketrans(",.", ".,"))


def read(source, columns=("Fälle",), **settings):
    return read_series(source, list(columns), DataSettings.read({"time": "date"} | settings))


AS_SAVED = {
    "bom": codecs.BOM_UTF8 + table().encode(),
    "utf-16 tabs": table(sep="\t", end="\r\n").encode("utf-16"),
    "cp1252": table().encode("cp1252"),
    "cp850": table().encode("cp850"),
    "mac": table(end="\r").encode("mac_roman"),
    "german": table(lambda d: f"{d:%d.%m.%Y}", german, ";"),
    "declared separator": table(sep=";", before="sep=;\n"),
    "quoted thousands": table(number=lambda n: f'"{n:,}"'),
    "spaced thousands": table(number=lambda n: f"{n:,}".replace(",", "\u202f"), sep=";"),
    "swiss": table(number=lambda n: f"{n:,}".replace(",", "'"), sep=";"),
    "title and notes": table(
        before="Weekly cases, 2020\n\n", after="\n,\nSource: Ministry of Health, 2021\n* provisional\n"
    ),
    "total": table(after="Total,13897.5\n"),
    "sloppy header": table(head=(" DATE ", "fälle\u00a0"), sep=" , "),
    "aligned by spaces": table(sep="   "),
    "trailing separators": table(end=",,\n"),
    "us dates": table(lambda d: f"{d.month}/{d.day}/{d:%y}"),
    "english": table(lambda d: f'"{d:%A, %B %d, %Y}"'),
    "short month": table(lambda d: f"{d:%d-%b-%y}"),
    "indonesian": table(lambda d: f"{d.day} {BULAN[d.month]} {d.year}"),
    "compact": table(lambda d: f"{d:%Y%m%d}"),
    "hours": table(lambda d: f"{d:%Y-%m-%d}T{17 + d.day % 2}:00:00Z"),
    "iso week days": table(lambda d: f"{d:%G-W%V-%u}"),
    "unsorted": "\n".join([table().splitlines()[0], *table().splitlines()[:0:-1]]),
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_files_as_saved(write, form):
    series = read(write("cases.csv", AS_SAVED[form]))
    assert (series.stamps, series.columns["Fälle"]) == (DAYS, COUNTS)


def test_what_is_skipped_is_said(write):
    skipped = read(write("cases.csv", AS_SAVED["title and notes"])).reading.skipped
    assert [line.split(":")[0] for line in skipped] == ["row 1", "row 11", "row 12"]


def test_excel(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About"])
    book.active.append(["Nothing here"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Cases"],
        [],
        [None, "Date", "Fälle"],
        *([None, d, n] for d, n in zip(DAYS, COUNTS, strict=True)),
    ):
        sheet.append(row)
    book.save(tmp_path / "cases.xlsx")
    series = read(tmp_path / "cases.xlsx")
    assert (series.stamps, series.columns["Fälle"], series.rows[0]) == (DAYS, COUNTS, 4)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "cases.xlsx")
    with pytest.raises(InputError, match="choose one with `sheet`"):
        read(tmp_path / "cases.xlsx")


def test_data_frame():
    series = read(pd.DataFrame({"Fälle": COUNTS}, index=pd.DatetimeIndex(DAYS, name="date")))
    assert (series.stamps, series.columns["Fälle"]) == (DAYS, COUNTS)


def test_wide_and_long(write):
    wide = write("wide.csv", "Cases by city\nCity,Lat,2019,2020,2021\nA,1.5,1,2,3\nB,2.5,10,,30\n")
    assert read(wide, ["value"], time=None, where={"city": "a"}).columns["value"] == [1, 2, 3]
    assert str(read(wide, ["value"], time=None, aggregate="sum").columns["value"]) == "[11.0, nan, 33.0]"
    long = write("long.csv", "date,kind,value\n1,cases,5\n1,deaths,1\n2,cases,7\n2,deaths,2\n")
    assert read(long, ["cases", "deaths"]).columns == {"cases": [5, 7], "deaths": [1, 2]}


@pytest.mark.parametrize(
    ("content", "says", "key", "value"),
    [
        ("date,n\n03/04/2020,1\n04/04/2020,2\n", "date_order", {"date_order": "dmy"}, 2),
        ("date;n\n1;304\n2;1.336\n", "decimal", {"decimal": ","}, 1336),
        ("date,n\n1,304\n2,1.336\n", "decimal", {"decimal": "."}, 1.336),
        ("date,city,n\n1,A,1\n1,B,2\n", "aggregate", {"aggregate": "sum"}, 3),
    ],
)
def test_ambiguity_names_the_key_that_settles_it(write, content, says, key, value):
    with pytest.raises(InputError, match=says):
        read(write("a.csv", content), ["n"])
    assert read(write("a.csv", content), ["n"], **key).columns["n"][-1] == value


def test_another_column_settles_the_decimal_mark(write):
    assert read(write("a.csv", "date;n;rate\n1;304;0,5\n2;1.336;1,25\n"), ["n"]).columns["n"] == [304, 1336]


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("date,n\n1,5\n2,five\n", "row 3: 'five'"),
        ("date,n\n1,5\n2,<5\n", "row 3: '<5'"),
        ("date,n\n1,5\n2,12²\n", "row 3: '12²'"),
        ("date,n\n2020-01-01,5\n2020-02-31,6\n2020-03-01,1\n", "row 3: '2020-02-31'"),
        ("date,n\n2020-01-01,5\n2020-01-02,5\n3 Janvary 2020,6\n", "row 4"),
        ("date,n\n1,5\n,6\n3,7\n", "row 3: has numbers but no time"),
        ("date,n\n1,5\n2,1,336\n", "row 3: has 3 cells"),
        ('date,n,note\n1,5,"oops\n2,6,\n3,7,\n', "a quote is opened"),
        ("date;n\n1;1,5\n2;2.5\n", "one decimal mark"),
        ("date,n\nJan 22,1\nJan 23,2\nJan 24,2\n", "no year"),
        ("date,m\n1,5\n", "unknown column 'n'"),
        ("", "needs a row of column names"),
    ],
)
def test_no_row_is_misread_in_silence(write, content, says):
    with pytest.raises(InputError, match=says) as caught:
        read(write("a.csv", content), ["n"])
    assert "a.csv" in str(caught.value)


@pytest.mark.parametrize(
    ("labels", "unit", "times"),
    [
        (["2020-W52", "2020-W53", "2021-W01"], "week", (0, 1, 2)),
        (["Des 2019", "Jan 2020", "Maret 2020"], "month", (0, 1, 3)),
        (["2020-01", "2020-02", "2020-03"], "day", (0, 31, 60)),
        (["2020-01-31", "2020-02-29", "2021-01-31"], "year", (0, 1 / 12, 1)),
        (["2020Q1", "2020Q2", "2021Q1"], "year", (0, 0.25, 1)),
        (["2002", "2003", "2005"], "year", (2002, 2003, 2005)),
    ],
)
def test_model_time(write, labels, unit, times):
    series = read(write("a.csv", "date,n\n" + "".join(f"{label},1\n" for label in labels)), ["n"])
    assert Clock.of(series.stamps, unit, None, None, lead=False).times == pytest.approx(times)


def test_a_monthly_period_has_its_months_own_length():
    clock = Clock.of(
        [datetime(2021, 1, 31), datetime(2021, 2, 28), datetime(2021, 3, 31)], "day", None, None, lead=True
    )
    assert (clock.times, clock.period_starts) == ((31, 59, 90), (0, 31, 59))


def test_rows_outside_the_window_cannot_spoil_it(write):
    path = write("a.csv", "date,n\n2020-01-01,bad\n2020-01-02,2\n2020-01-03,3\n")
    assert read(path, ["n"], start=date(2020, 1, 2), until="2020-01-02").columns["n"] == [2]


@given(st.integers(-(10**12), 10**12), st.integers(0, 4))
def test_any_number_in_either_convention(digits, decimals):
    text = f"{digits / 10**decimals:,.{decimals}f}"
    assert (
        readings(text)["."]
        == readings(text.translate(str.maketrans(",.", ".,")))[","]
        == float(text.replace(",", ""))
    )
