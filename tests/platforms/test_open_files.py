"""A result that is open is replaced, or refused before the computing. No work is lost."""

import os
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
import xarray as xr

import sweep
from sweep import SweepError
from sweep.runner import carry_out, execute
from sweep.store import atomic, read, reader, save
from tests.runner.toys import Toy, square

pytestmark = pytest.mark.windows
WINDOWS = sys.platform == "win32"


@contextmanager
def open_in_another_process(path):
    script = f"file = open({path!r}, 'rb'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        try:
            yield
        finally:
            process.communicate(b"\n")


def open_in_this_process(path):
    return closing(read(path))


def gain_of(path):
    result = sweep.open_result(path)
    return round(float(result.total[0] / (result.a[0] + result.b[0])))


@pytest.mark.parametrize("opened", [open_in_another_process, open_in_this_process])
def test_an_open_result_is_replaced_or_refused_at_once(opened):
    execute(Toy(), square(40), path="out.h5")
    task = Toy(gain=2)
    with opened("out.h5"):
        execute(Toy(), square(40), path="out.h5")  # it is done, so nothing is replaced
        if WINDOWS:
            with pytest.raises(SweepError, match="out.h5 is open in this or another program"):
                execute(task, square(40), path="out.h5", force=True)
            assert not task.started and gain_of("out.h5") == 1
        else:
            execute(task, square(40), path="out.h5", force=True)
            assert gain_of("out.h5") == 2
    execute(Toy(gain=3), square(40), path="out.h5", force=True)
    assert gain_of("out.h5") == 3 and os.listdir() == ["out.h5"]


@contextmanager
def unreplaceable_meanwhile(name, monkeypatch):
    """The file is opened just before it is to be replaced. Other systems imitate Windows."""
    replace = os.replace

    def late(source, target):
        if Path(target).name != name:
            return replace(source, target)
        if not WINDOWS:
            raise PermissionError(13, "Access is denied")
        with open(target, "rb"):
            return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", late)
        yield


def test_a_result_that_is_opened_during_the_computing_costs_no_work(monkeypatch):
    execute(Toy(), square(40), path="out.h5")
    with (
        unreplaceable_meanwhile("out.h5", monkeypatch),
        pytest.raises(SweepError, match="safe in .*out.h5.partial"),
    ):
        execute(Toy(gain=2), square(40), path="out.h5", force=True)
    assert gain_of("out.h5.partial") == 2
    with closing(carry_out(Toy(gain=2), square(40), path="out.h5", force=True)) as result:
        assert result.computed == 0
    assert gain_of("out.h5") == 2 and os.listdir() == ["out.h5"]


def test_nor_is_a_small_result_lost(monkeypatch):
    save(xr.Dataset({"x": 1}), "out.h5")
    with unreplaceable_meanwhile("out.h5", monkeypatch), pytest.raises(SweepError, match="safe in"):
        save(xr.Dataset({"x": 2}), "out.h5", force=True)
    assert sweep.open_result("out.h5.partial").x == 2
    save(xr.Dataset({"x": 2}), "out.h5", force=True)
    assert os.listdir() == ["out.h5"]


def test_a_file_that_is_open_for_a_moment_is_waited_for():
    path = atomic.write(Path("figure.png"), b"old")
    threading.Timer(0.1, path.open("rb").close).start()
    assert atomic.write(path, b"new").read_bytes() == b"new"


def test_a_second_writer_is_refused_and_no_lock_stays():
    def finish(dataset):
        with pytest.raises(SweepError, match="being written by another run"):
            execute(Toy(), square(40), path="out.h5")
        return xr.Dataset(attrs={"tried": 1})

    assert execute(Toy(), square(40), path="out.h5", finish=finish).tried == 1
    assert os.listdir() == ["out.h5"]


@pytest.mark.skipif(not WINDOWS, reason="other systems allow these names")
@pytest.mark.parametrize("name", ["at 12:30.h5", "why?.h5", "aux.h5", "con/out.h5"])
def test_a_name_that_windows_forbids_is_refused_at_once(name):
    task = Toy()
    with pytest.raises(SweepError, match="Windows .* Choose another name"):
        execute(task, square(40), path=name)
    assert not task.started and not os.listdir()


def test_a_result_that_cannot_be_read_is_not_offered_for_replacing(monkeypatch):
    with pytest.raises(SweepError, match=r"does not exist\. Check the name and the folder\.$"):
        sweep.open_result("x.h5")
    carry_out(Toy(), square(4), path="x.h5").close()

    def refuse(path, shown):
        raise PermissionError

    monkeypatch.setattr(reader, "_check_signature", refuse)
    cure = "Close it in any program" if WINDOWS else "Check its permissions"
    with pytest.raises(SweepError, match=f"x.h5 cannot be read: Permission denied. {cure}"):
        carry_out(Toy(), square(4), path="x.h5")
