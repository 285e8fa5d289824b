"""Commands that are shown, or typed, mean the same in sh, cmd.exe and PowerShell."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweep import shell
from sweep.cli import COMMANDS

ROOT = Path(__file__).parents[2]


@pytest.mark.skipif(sys.platform == "win32", reason="the quoting for sh")
@given(st.lists(st.text("aβ0 '\"$`\\!*(),=#~", max_size=6)))
def test_sh_reads_the_words_back(words):
    assert shlex.split(shell.command(words)) == words


@pytest.mark.windows
def test_the_shell_of_this_system_reads_the_words_back():
    words = ["peak(I)", "x=integral(u^2*S)", "I>1", "a & b", "Zoe's", "C[0,1]=2", "a\\b c", "d e\\"]
    Path("echo.py").write_text("import sys; print(sys.argv[1:])", encoding="utf-8")
    line = shell.command([sys.executable, "echo.py", *words])
    done = subprocess.run(line, shell=True, stdin=subprocess.DEVNULL, capture_output=True)
    assert done.stdout.decode().strip() == str(words)


@pytest.mark.windows
def test_wildcards_stand_for_files_and_never_touch_a_formula():
    for name in ("b.toml", "a.toml", "SIR", "I0", "[1]x.h5", "S0.5"):
        Path(name).touch()
    assert shell.expanded(["*.toml", "[1]*.h5", "'I(0)'"]) == [
        "a.toml",
        "b.toml",
        "[1]x.h5",
        "I(0)",
    ]
    kept = ["S*R", "I[0]", "S*0.5", "none*.toml", "--spread=10%", "$HOME"]
    assert shell.expanded(kept) == kept


@pytest.mark.windows
@pytest.mark.skipif(sys.platform != "win32", reason="elsewhere the shell expands wildcards")
def test_the_command_expands_wildcards(program):
    Path("table.h5").touch()
    assert b"table.h5 is not an HDF5 file" in program("show", "t*.h5", code=2).stderr


def test_no_example_has_single_quotes_or_a_continued_line(command):
    texts = [page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]]
    texts += [command(name, "--help").stdout for name in COMMANDS]
    for text in texts:
        assert not re.findall(r"(?:--[a-z-]+|install|-e|R0,| or) '\S+'|^sweep .*\\$", text, re.M)
