import datetime
import re

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweep import SweepError
from sweep.formats.tables import read_table

NAMES = ["beta", "gamma", "I(0)", "C[0,1]"]
CLEAN = "scenario,beta,I(0)\nlow,0.00004,1200\nhigh,1.25,3\n"
VALUES = {"beta": [0.00004, 1.25], "I(0)": [1200, 3]}
LABELS = {"scenario": ["low", "high"]}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "rows.csv"

    def read(content, encoding="utf-8"):
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        values, labels = read_table(path, NAMES)
        return {name: column.tolist() for name, column in values.items()}, labels

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", ",,\n\n,,,,\n"),
        "Posterior of beta, gamma, I(0)\nExported,2024\n\n" + CLEAN,
        f"```csv\n{CLEAN}```\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# gamma = 0.05\n# " + CLEAN + "# 1,2,3\n",
        ' scenario , β , "I(0)"\n low , 4E-05 , "1,200.0"\nhigh,125%,6/2',
        "scenario;beta;I(0)\nlow;0,00004;1.200,0\nhigh;1,250;3",
        "scenario;beta;I(0)\nlow;0,00004;1\u202f200\nhigh;1,25;+3",
        '"","scenario","beta","I(0)"\n"1","low",4e-05,1200\n"2","high",1.25,3',
        '"scenario" "beta" "I(0)"\n"1" "low" 4e-05 1200\n"2" "high" 1.25 3',
        '"","X","scenario","beta","I.0."\n"1",1,"low",4e-05,1200\n"2",2,"high",1.25,3',
        "Unnamed: 0,scenario,beta,I(0)\n0,low,4e-05,1200\n1,high,1.25,3",
    ],
)
def test_text_as_people_save_it(read, text):
    assert read(text) == (VALUES, LABELS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1253"])
def test_encodings(read, encoding):
    assert read(CLEAN.replace("beta", "β"), encoding) == (VALUES, LABELS)


def test_accents_in_the_western_code_page(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read("région;beta\nété;0,5", "cp1252") == ({"beta": [0.5]}, {"région": ["été"]})


def test_a_stray_byte_spoils_nothing_else(read):
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert read("name,β\nété,1\n".encode() + b"\xe0,2")[1] == {"name": ["été", "à"]}


def test_a_row_of_totals_gets_a_warning(read):
    with pytest.warns(UserWarning, match='ends with the row "Total"'):
        read(CLEAN + "Total,1.25004,1203")


def test_one_column_with_decimal_commas_is_not_an_index(read):
    assert read("beta\n1,5\n2,5\n") == ({"beta": [1.5, 2.5]}, {})


def test_row_names_and_elements(read):
    assert read(',"C[0, 1]"\nbeta,2\nb,3') == ({"C[0,1]": [2, 3]}, {"label": ["beta", "b"]})


def test_names_as_r_rewrites_them(tmp_path):
    (path := tmp_path / "r.csv").write_text("C.0.1.,N.0.,I.1..0.\n1,2,3", "utf-8")
    values, _ = read_table(path, {"C": (2, 2), "N": (2,), "I(0)": (2,)})
    assert list(values) == ["C[0,1]", "N[0]", "I[1](0)"]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on beta"])
    sheet = book.create_sheet("runs")
    rows = [["Scenarios"], [], [None, "scenario", " beta", "I(0)"], [None, "low", 4e-5, 1200]]
    for row in [*rows, [], [None, "high", "1,25", 3]]:
        sheet.append(row)
    book.save(path := tmp_path / "rows.xlsx")
    values, labels = read_table(path, NAMES)
    assert ({name: column.tolist() for name, column in values.items()}, labels) == (VALUES, LABELS)
    sheet["C4"] = datetime.date(2024, 1, 14)
    book.save(path)
    with pytest.raises(SweepError, match='row 4, column "beta", has "2024-01-14"'):
        read_table(path, NAMES)


@pytest.mark.parametrize(
    "content, message",
    [
        ("beta;gamma\n0,5;1\n0,2;442.113", 'row 3, column "gamma", has "442.113"'),
        ("beta;gamma\n5;442.113", "decimals or thousands"),
        ('beta,gamma\n0.5,"1,200"', 'row 2, column "gamma", has "1,200"'),
        ("beta,gamma\n1,2\n\n3,", 'row 4, column "gamma", has no value'),
        ("beta,gamma\n1,NA\n3,4", 'row 2, column "gamma", has no value ("NA")'),
        ("beta,gamma\n1,2\n3", 'row 3, column "gamma", has no value'),
        ("beta,gamma\nx,y\n1,2", 'row 2, column "beta", has "x"'),
        ("beta\n1\n#N/A", 'row 3, column "beta", has no value'),
        ("beta\n1\ninf", 'has "inf"'),
        ("beta\n1e999", "too large"),
        ("beta\n1/2/2024", 'has "1/2/2024"'),
        ("beta\n1-2", 'has "1-2"'),
        ("beta,gama\n1,2", 'column "gama", matches no parameter'),
        ("beta,gama\n1,2\n2,NA\n3,x\n4,5", 'Did you mean "gamma"?'),
        ("bta;gama\n1;2", 'Did you mean "beta"?'),
        ("X,beta\n5,2", 'column "X", matches no parameter'),
        ("beta,I\n1,2", 'Write "I(0)"'),
        ("beta,β\n1,2", 'repeats the name "beta"'),
        ("beta,gamma\n0,5,0,2", "row 2 has 4 cells"),
        ("beta,gamma\n1,5,3\n2,5,4", "row 2 has 3 cells"),
        (",beta\n0.5,1", "has values but no name"),
        ("1,2\n3,4", "matches no parameter"),
        ("beta,gamma\n", "no rows"),
        ("\n\n", "is empty"),
        ("name,beta\nlo\0w,1\nhigh,2\n", "not a text file, or is damaged"),
        ('name,beta\n"a,1\nb,2', 'row 2, column "beta", has no value'),
        (b"PK\3\4 cut short", "not an xlsx workbook"),
    ],
)
def test_messages_name_row_column_and_cause(read, content, message):
    with pytest.raises(SweepError, match=re.escape(message)):
        read(content)


def test_a_long_table_keeps_every_row(read):
    values = np.random.default_rng(0).random(45_000).tolist()
    assert read("beta\n" + "\n".join(map(repr, values))) == ({"beta": values}, {})


@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1),
    marks=st.sampled_from([",.", ";,", "\t,", "\t.", ";."]),
)
def test_numbers_come_back_exactly(read, rows, marks):
    separator, decimal = marks
    lines = [("beta", "gamma"), *([repr(x).replace(".", decimal) for x in r] for r in rows)]
    lines.append([f"0{decimal}5"] * 2)
    values, _ = read("\n".join(map(separator.join, lines)))
    assert list(zip(*values.values(), strict=True)) == [*rows, (0.5, 0.5)]
