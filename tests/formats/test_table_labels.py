"""No column or row that was meant to set values is passed over in silence."""

import re
import zipfile

import openpyxl
import pytest

from sweep import SweepError, SweepWarning
from sweep.formats.tables import read_table

NAMES = ["size", "beta", "beta_h", "gamma", "mu1", "I(0)", "C[0,0]", "C[0,1]"]

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "rows.csv").write_text(text, encoding="utf-8")
        values, labels = read_table(path, NAMES)
        return {name: column.tolist() for name, column in values.items()}, labels

    return read


def beside_size(title, cells):
    return f'size,"{title}"\n' + "".join(f'1,"{cell}"\n' for cell in cells)


SAME = {
    "beta": "beta (1/day)|beta [1/day]|beta/day|beta, per day|beta per day|beta_per_day|beta %|"
    "BETA (%)|β (day⁻¹)|β/d|beta（1/日）|beta in 1/d|$\\beta$",
    "beta_h": "beta h|betaH|β_h (1/day)|Beta-H",
    "mu1": "μ₁ [1/y]|mu_1",
    "I(0)": "I(0) (people)|I(0), people|i(0)|I0|I_0|I₀ [n]|I(t=0)|initial I",
    "C[0,1]": "C[0,1] (per day)|c[0, 1]|C(0,1)",
}
SIMILAR = {
    "beta": "transmission rate (β)|rate beta|beat|betaRate|beta..1.day.",
    "gamma": "gama|gama (1/day)|Recovery, Gamma",
    "I(0)": "I|I (people)",
}


def pairs(titles):
    return [(title, name) for name, line in titles.items() for title in line.split("|")]


@pytest.mark.parametrize("title, name", pairs(SAME) + pairs(SIMILAR))
def test_a_title_that_is_nearly_a_name_is_refused(read, title, name):
    for cells in (["0.3 /day", "0.5 /day"], [1, 2], ["5%", "7%"], [1, "tbd", "x"], ["~3", "<5"]):
        with pytest.raises(SweepError, match=re.escape(f'column "{title}",')) as error:
            read(beside_size(title, cells))
        assert f'Did you mean "{name}"?' in str(error.value)


@pytest.mark.parametrize("title, name", pairs(SAME))
def test_a_name_with_a_unit_is_refused_even_over_words(read, title, name):
    for cells in (["low", "high"], ["", ""]):
        with pytest.raises(SweepError, match=re.escape(f'Did you mean "{name}"?')):
            read(beside_size(title, cells))


def test_a_word_in_other_case_is_read_with_a_warning(read):
    with pytest.warns(SweepWarning, match='"Beta" is read as "beta"'):
        assert read("size,Beta\n1,2") == ({"size": [1], "beta": [2]}, {})
    for text in ("size,Beta\n1,2 /day", "beta,Beta\n1,2", "size,Γ\n1,2"):
        with pytest.raises(SweepError, match="matches no parameter"):
            read(text)


@pytest.mark.parametrize("text", ["beta (%)\n5 %\n7 %", "beta per week\n1\n2", "beta x1000\n1\n2"])
def test_a_lone_title_is_not_cut_at_its_spaces(read, text):
    with pytest.raises(SweepError, match='Did you mean "beta"'):
        read(text)


@pytest.mark.parametrize(
    "title, cells",
    [
        ("scenario", ["1", "2", "2b"]),
        ("site", ["1", "2", "2b"]),
        ("doses", ["none", "1", "2"]),
        ("age", ["0-4", "5-14", "15+"]),
        ("beta level", ["low", "high"]),
        ("beta date", ["2024-01-14", "2024-02-01"]),
        ("Size", ["small", "large"]),
        ("id", [*map(str, range(21_000)), "extra"]),
    ],
)
def test_labels(read, title, cells):
    assert read(beside_size(title, cells)) == ({"size": [1] * len(cells)}, {title: cells})


@pytest.mark.parametrize("gap", ["NA", "", "#DIV/0!", "Inf"])
def test_a_gap_does_not_turn_numbers_into_labels(read, gap):
    with pytest.raises(SweepError, match='column "transmission", matches no parameter'):
        read(beside_size("transmission", [1, gap, 2]))


@pytest.mark.parametrize("cells", [["0.3 /day", "1 /day"], ["0.3", "0.5", "0.6?"]])
def test_labels_that_look_like_values_get_a_warning(read, cells):
    with pytest.warns(SweepWarning, match='"transmission" has text'):
        assert read(beside_size("transmission", cells))[1] == {"transmission": cells}


def workbook(folder, changes=None, edits=(), notes=None):
    """A small table, with some cells changed, and then with its XML edited."""
    book = openpyxl.Workbook()
    for row in (["name", "beta", "size"], ["a", 0.1, 1], ["b", 0.2, 2]):
        book.active.append(row)
    for cell, value in (changes or {}).items():
        book.active[cell] = value
    book.create_sheet("notes")["A1"] = notes
    book.save(folder / "draft.xlsx")
    path = folder / "rows.xlsx"
    with zipfile.ZipFile(folder / "draft.xlsx") as draft, zipfile.ZipFile(path, "w") as edited:
        for name in draft.namelist():
            xml = draft.read(name).decode()
            for pattern, replacement in edits:
                xml = re.sub(pattern, replacement, xml)
            edited.writestr(name, xml)
    return path


EMPTY_VALUE = r"<v ?/>|<v></v>"
CALCULATED = ('fullCalcOnLoad="1"', "")
AS_TEXT = ("><f>", ' t="str"><f>')


@pytest.mark.parametrize("cells", ["A1", "B1", "A1 B1 C1", "A2", "B2 C2", "C3", "B4 C4", "B900"])
def test_a_formula_with_no_stored_value_is_refused_with_its_cell(tmp_path, cells):
    path = workbook(tmp_path, dict.fromkeys(cells.split(), "=1+1"))
    with pytest.raises(SweepError, match=f'cell {cells.split()[0]} of "Sheet" is a formula'):
        read_table(path, NAMES)


@pytest.mark.parametrize(
    "edits",
    [[CALCULATED], [(EMPTY_VALUE, "<v>0</v>")], [CALCULATED, AS_TEXT, (EMPTY_VALUE, "")]],
    ids=["empty", "a placeholder of 0", "text with no value"],
)
def test_each_way_to_leave_a_formula_uncalculated(tmp_path, edits):
    with pytest.raises(SweepError, match="cell B3"):
        read_table(workbook(tmp_path, {"B3": "=B2*2"}, edits), NAMES)


@pytest.mark.parametrize("value", [0, 0.4])
def test_a_stored_value_is_read(tmp_path, value):
    path = workbook(tmp_path, {"B3": "=B2*4"}, [CALCULATED, (EMPTY_VALUE, f"<v>{value}</v>")])
    assert read_table(path, NAMES)[0]["beta"].tolist() == [0.1, value]


def test_formulas_that_gave_empty_text_are_an_empty_row(tmp_path):
    path = workbook(tmp_path, {"B4": '=""', "C4": '=""'}, [CALCULATED, AS_TEXT])
    assert read_table(path, NAMES)[0]["beta"].tolist() == [0.1, 0.2]


def test_a_formula_on_a_later_sheet_does_not_matter(tmp_path):
    assert read_table(workbook(tmp_path, notes="=1+1"), NAMES)[0]["size"].tolist() == [1, 2]
