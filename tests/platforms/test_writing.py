"""Files are written whole or not at all, and standard output fails in plain words."""

import errno
import os
import stat
import sys
import warnings
from pathlib import Path

import pytest

from sweep import SweepError, SweepWarning
from sweep.report.figures import file_names, style
from sweep.runner import execute
from sweep.store import atomic
from tests.runner.toys import Toy, square

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("plot {} -o figure.svg --only total --only place", "figure-place.svg"),
        ("report {} -o page.html --parts parts", "parts"),
        pytest.param("export {} -o table.csv --force", "table.csv", marks=pytest.mark.windows),
    ],
)
def test_a_disk_that_fills_leaves_the_earlier_files(command, monkeypatch, line, named):
    for gain in (1, 2):
        execute(Toy(gain=gain), square(8), path=f"{gain}.h5")
    command(*line.format("1.h5").split())
    before, synced = everything(), []

    def sync(descriptor):  # the first of several files still fits
        synced.append(descriptor)
        if len(synced) > 1 or line.startswith("export"):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    message = command(*line.format("2.h5").split(), code=2).stderr
    assert named in message and "Free some space" in message
    assert everything() == before


def test_an_interruption_leaves_the_earlier_file():
    def parts():
        yield b"new"
        raise KeyboardInterrupt

    path = atomic.write(Path("table.csv"), b"old")
    with pytest.raises(KeyboardInterrupt):
        atomic.write(path, parts())
    assert everything() == {path: b"old"}


@posix
def test_links_permissions_and_pipes_survive():
    real, link, pipe = Path("r" * 255), Path("link.png"), Path("pipe.csv")
    atomic.write(real, b"old").chmod(0o640)
    link.symlink_to(real)
    atomic.write(link, b"new")
    assert link.is_symlink() and real.read_bytes() == b"new"
    assert stat.S_IMODE(real.stat().st_mode) == 0o640
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        atomic.write(pipe, b"through")
        assert reader.read() == b"through" and pipe.is_fifo()


def test_a_folder_in_the_way_is_refused():
    Path("figure.png").mkdir()
    with pytest.raises(SweepError, match="figure.png is a folder"):
        atomic.write(Path("figure.png"), b"")


@pytest.mark.windows
def test_names_made_from_outputs_suit_every_system():
    names = file_names(["aux", "COM1", "I/N", "a:b?", "peak_I", "peak_i", "感" * 80])
    assert names[:6] == ["aux_", "COM1_", "I_N", "a_b", "peak_I", "peak_i_"]
    atomic.write_all({Path(f"{name}-figure-of-a-result.pdf"): b"" for name in names})
    assert len(os.listdir()) == len(names)


@pytest.mark.windows
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("words", [["--help"], ["export", "out.h5"]])
def test_a_full_standard_output(program, words):
    execute(Toy(), square(8), path="out.h5")
    with open("/dev/full", "wb") as full:
        assert b"Standard output cannot be written" in program(*words, stdout=full, code=2).stderr


@posix
@pytest.mark.filterwarnings("ignore:os.fork")
def test_a_closed_standard_output(program):
    assert b"it is closed" in program("--help", preexec_fn=lambda: os.close(1), code=2).stderr


@pytest.mark.windows
def test_a_reader_that_has_left_is_no_cause_for_complaint(program):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        assert program("--help", stdout=pipe, code=1).stderr == b""


def warnings_in_drawing(label):
    figure, (axes,) = style.new_figure("")
    axes.plot([0, 1], label=label)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        style.legend(figure)
        style.render(figure, "png")
    return [warning.category for warning in caught]


@pytest.mark.parametrize("start", ["", r"$\beta$ "])
def test_letters_that_no_font_has_give_one_warning(start, caplog):
    assert warnings_in_drawing(start + "\U0010fff0\U0010fff1") == [SweepWarning]
    assert not caplog.records


def test_another_font_supplies_a_letter():
    # DejaVu Sans lacks this one, and the STIX fonts that come with matplotlib have it.
    assert warnings_in_drawing("\N{SCRIPT SMALL G}") == []
