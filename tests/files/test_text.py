import re

import pytest

from sweep import SweepError, SweepWarning
from sweep.files.lenient_toml import parse_toml
from sweep.files.text import MAX_TEXT, number, read_toml


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_any_unicode_with_any_line_end(tmp_path, encoding, end):
    (path := tmp_path / "a.toml").write_bytes(f'a = "β"{end}b = 2{end}'.encode(encoding))
    assert read_toml(path) == {"a": "β", "b": 2}


def test_a_code_page_is_named(tmp_path):
    (path := tmp_path / "a.toml").write_bytes('a = "µ·S"'.encode("cp1252"))
    with pytest.warns(SweepWarning, match="Windows-1252"):
        assert read_toml(path) == {"a": "µ·S"}


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "image.toml").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\1")
    with (tmp_path / "large.toml").open("wb") as file:
        file.truncate(MAX_TEXT + 1)
    causes = {"image.toml": "not a text file", "large.toml": "limit of 10 MB", "": "is a folder"}
    for name, cause in (causes | {"larg.toml": 'Did you mean "large.toml"'}).items():
        with pytest.raises(SweepError, match=cause):
            read_toml(tmp_path / name)


@pytest.mark.parametrize(
    "typed, meant",
    [
        ("beta = 0,02 # a day", {"beta": 0.02}),
        ("β = .5\nμ₁ = −1", {"β": 0.5, "μ₁": -1}),
        ("gamma = 1/(70*365)", {"gamma": "1/(70*365)"}),
        ('S\' = "-b*S"\nI\' = "b*S" # it\'s', {"S'": "-b*S", "I'": "b*S"}),
        ("dS/dt = max(a, b) if t >= 1 else 0", {"dS/dt": "max(a, b) if t >= 1 else 0"}),
        ("I(0) = 1\nC[0,1] = 2\nI[2](0) = 3", {"I(0)": 1, "C[0,1]": 2, "I[2](0)": 3}),
        (
            "b = { from = 0,002, to = 0,06, count = 3 }",
            {"b": {"from": 0.002, "to": 0.06, "count": 3}},
        ),
        ('set = { β = "a = 0,5", I[1] = 2 }', {"set": {"β": "a = 0,5", "I[1]": 2}}),
        ("a\u00a0= “x” # “y”", {"a": "x"}),
        ('β = """\nλ = 0,5\n"""', {"β": "λ = 0,5\n"}),
        ("time = [0,100]\nx = 442.113", {"time": [0, 100], "x": 442.113}),
        ("a = 0,5\nb = 0.125", {"a": 0.5, "b": 0.125}),
    ],
)
def test_slips_with_one_reading_are_mended(typed, meant):
    assert parse_toml(typed) == meant


@pytest.mark.parametrize(
    "typed, message",
    [
        ("a = 1\nN = 1,000", 'line 2 has "1,000", where "," may mark decimals or thousands'),
        ("a = 0,02\nN = 442.113", 'line 2, column 5, has "442.113"'),
        ('a = "0,02"\nN = 442.113', "Write 442113"),
        ("gamma = [0,3, 0,6]", "may mark decimals or separate values"),
        ("gamma = [0,3; 0,6]", "may mark decimals or separate values"),
        ("a = 1\na = 2", "`a = 2`. This name is given twice"),
        ('a = "x\n + y"', 'needs """'),
        (r'file = "C:\Users\x.csv"', 'Write "/"'),
        ('a = 1\nS = "-\\nu*S"', 'line 2 has "\\nu" in double quotes'),
        ("at = 1/3/2020", "line 1 is not valid TOML"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda item: item[:25],
)
def test_slips_with_two_readings_are_refused(typed, message):
    with pytest.raises(SweepError, match=re.escape(message)):
        parse_toml(typed)


def test_numbers():
    texts = ("0,02", "1/14", "−2×10⁻³", " 1e3 ", 4)
    assert [number(text, "beta") for text in texts] == [0.02, 1 / 14, -0.002, 1000, 4]


@pytest.mark.parametrize("text", ["nan", "-Inf", "1/0", "x", "", "1,000", "1_0", True, None, [1]])
def test_what_is_no_number(text):
    with pytest.raises(SweepError, match="^beta"):
        number(text, "beta")
