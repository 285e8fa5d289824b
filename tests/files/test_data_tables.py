"""Time series, vectors and matrices, in the forms that people save them."""

import datetime

import numpy as np
import openpyxl
import pytest

from sweep import SweepError
from sweep.files.data import read_array, read_data
from sweep.files.dates import Calendar
from sweep.model.time_series import read_input

MARCH = Calendar.of("2020-03-01")
AGES = ("0-19", "20+")


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return path

    return save


def rain(path, calendar=MARCH, **keys):
    series = read_input("rain", {"file": path, "between": "step", **keys}, calendar)
    return series.times.tolist(), series.values.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "day,rain\n0,1.5\n13,2\n",
        "0 1.5\n13 2\n",
        "rain,day\n1.5,0\n2,13\n",
        "# day rain\n0 1.5\n13 2\n",
        "Rainfall, by day\nYear;2020\n\nday;Rain\nd;mm\n0;1,5\n;\n13;2\n\nSource: the station\n",
        ",day,rain\n0,0,1.5\n1,13,2\n",
        '"day" "rain"\n"1" 0 1.5\n"2" 13 2\n',
        "\tday\train\n\t13\t2\n\t0\t1.5\n",
        *(
            f'date,rain\n"{first}",1.5\n"{second}",2\n'
            for first, second in [
                ("2020-03-01T00:00:00Z", "2020/3/14"),
                ("01/03/2020", "14/03/2020"),
                ("3/1/20 12:00 AM", "3/14/20 0:00"),
                ("1.3.2020", "14.3.2020"),
                ("1-Mar-20", "14-Mar-20"),
                ("March 1st, 2020", "Sat, March 14, 2020"),
                ("01MAR2020", "14MAR2020"),
                ("20200301", "20200314"),
            ]
        ),
    ],
)
def test_a_time_series_is_read_however_it_was_saved(saved, text):
    assert rain(saved(text)) == ([0, 13], [1.5, 2])


def test_ambiguous_dates_need_their_format(saved):
    path = saved("date,rain\n01/03/2020,1\n02/03/2020,2\n")
    with pytest.raises(SweepError, match='row 2, column "date".*date_format = "%d/%m/%Y"'):
        rain(path)
    assert rain(path, date_format="%d/%m/%Y")[0] == [0, 1]
    assert rain(path, Calendar.of("2020-01-03", "weeks"), date_format="%m/%d/%Y")[0] == [0, 31 / 7]


@pytest.mark.parametrize(
    "text, message",
    [
        ("day,rain\n0,1\n1,\n2,3\n", 'row 3, column "rain", has no value'),
        ("day,rain\n0,1\n1,2 mm\n", 'row 3, column "rain", has "2 mm"'),
        ("day,rain\n0,1\n0,2\n", 'row 3, column "day", repeats the time of row 2'),
        ("day,rains\n0,1\n", 'Did you mean "rains"'),
        ("day;rain\n0;1.234\n", "decimals or thousands"),
        ("day,rain\n0,1,5\n1,2,5\n", "semicolons"),
        ("day,rain\n0,1\n1,2\nTotal,3\n", 'row 4, column "day", has "Total"'),
        ("date,rain\n14/03/2020,1\n03/15/2020,2\n", "row 3.* not a date like those above"),
        ("date,rain\n43891,1\n", "number for a date"),
        ("day,rain\n", "no numbers"),
    ],
)
def test_a_mistake_is_placed(saved, text, message):
    with pytest.raises(SweepError, match=f"inputs.rain: .*data.csv: .*{message}"):
        rain(saved(text))


def test_gaps_are_nan_where_they_are_allowed(saved):
    table = read_data(saved("day,cases\n0,\n1,4\n2,NA\n"), ["cases"])
    np.testing.assert_equal(table.numbers(table.column("cases"), gaps=True), [np.nan, 4, np.nan])


@pytest.mark.parametrize(
    "text, labels",
    [
        ("9,4\n2,6.5\n", (None, None)),
        ("V1,V2\n9,4\n2,6.5\n", (None, None)),
        ("0,1\n9,4\n2,6.5\n", (None, None)),
        (",0,1\n0,9,4\n1,2,6.5\n", (None, None)),
        ("0-19\t20+\n9\t4\n2\t6,5\n", (None, AGES)),
        ("0-19,9,4\n20+,2,6.5\n", (AGES, None)),
        ("Contacts a day\n\nage;0-19;20+\n0-19;9;4\n20+;2;6,5\n", (AGES, AGES)),
        ('"0-19" "20+"\n"0-19" 9 4\n"20+" 2 6.5\n', (AGES, AGES)),
        ("age,0,20\n0,9,4\n20,2,6.5\n", (("0", "20"), ("0", "20"))),
    ],
)
def test_a_matrix_is_told_from_its_labels(saved, text, labels):
    found = read_array(saved(text))
    assert (found.values.tolist(), found.labels) == ([[9, 4], [2, 6.5]], labels)


@pytest.mark.parametrize(
    "text, labels",
    [
        ("3\n0.5\n", None),
        ("share\n3,0\n0,5\n", None),
        ("0-19,20+\n3,0.5\n", AGES),
        ("age,share\n0-19,3\n20+,0.5\n", AGES),
        ("age,share,remarks\n0-19,3,checked\n20+,0.5,\n", AGES),
        ("share,age\n3,0-19\n0.5,20+\n", AGES),
        ("age,share\n0,3\n20,0.5\n", ("0", "20")),
    ],
)
def test_a_vector_is_told_from_its_labels(saved, text, labels):
    found = read_array(saved(text), axes=1)
    assert (found.values.tolist(), found.labels) == ([3, 0.5], (labels,))


@pytest.mark.parametrize("cell", ["NA", "about 3", "#DIV/0!"])
def test_a_first_row_with_a_mistake_is_not_taken_for_the_header(saved, cell):
    with pytest.raises(SweepError, match='row 2, column "share"'):
        read_array(saved(f"age,share\nyoung,{cell}\nadult,2\nold,1\n"))


def test_a_workbook_gives_dates_and_the_sheet_that_is_named(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Rainfall"], [], [None, "date", "rain"], [None, datetime.date(2020, 3, 2), 1.5]]:
        book.active.append(row)
    contacts = book.create_sheet("contacts")
    for row in [[None, *AGES], [AGES[0], 9, 4], [AGES[1], 2, 6]]:
        contacts.append(row)
    book.save(path := tmp_path / "data.xlsx")
    assert rain(path) == ([1], [1.5])
    assert read_array(path, sheet="contacts").values.tolist() == [[9, 4], [2, 6]]
