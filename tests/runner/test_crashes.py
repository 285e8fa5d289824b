"""Real kills and a full disk: nothing finished is lost, and a resumed file is the unbroken one."""

import errno
import itertools
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import sweep
from sweep.runner import carry_out
from sweep.store import read
from tests.runner.toys import Toy, square, with_mean
from tests.runner.victim import LONG, SHORT, before_each_change

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, or POSIX signals")
ROOT = Path(__file__).parents[2]


def victim(*arguments):
    command = [sys.executable, "-m", "tests.runner.victim", *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def contents(path):
    with h5py.File(path) as file:
        names = [name for name in file if name not in ("run", "_progress", "parameter")]
        return {name: file[name][()] for name in names}


def bits(path):
    return {name: values.tobytes() for name, values in contents(path).items()}


def rows_saved(path):
    if not Path(f"{path}.partial").exists():
        return 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = read(f"{path}.partial")
    result.close()
    return result.attrs["runs_done"]


def check_partial(path, whole):
    """A plain HDF5 reader finds no row with status 0 and a wrong value."""
    if Path(f"{path}.partial").exists() and not Path(f"{path}.journal").exists():
        partial = contents(f"{path}.partial")
        good = partial["status"] == 0
        assert good[: rows_saved(path)].all()
        for name in ("a", "total", "growth"):
            assert np.array_equal(partial[name][good], whole[name][good])
            assert (np.isnan(partial[name]) | (partial[name] == whole[name])).all()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    carry_out(Toy(), square(SHORT), path=folder / "short.h5", finish=with_mean)
    carry_out(Toy(), square(LONG), path=folder / "long.h5")
    return folder


@posix
def test_a_kill_before_any_write_sync_or_rename(tmp_path, unbroken):
    carry_out(Toy(gain=2), square(SHORT), path=tmp_path / "old.h5")
    old, whole = bits(tmp_path / "old.h5"), bits(unbroken / "short.h5")
    with victim("steps", tmp_path) as process:
        assert process.wait(300) == 0
    paths = [path for path in tmp_path.glob("*.h5") if path.stem != "old"]
    assert len(paths) > 50
    assert list(tmp_path.glob("*.journal"))
    computed = set()
    for path in paths:
        assert bits(path) in (old, whole)
        check_partial(path, contents(unbroken / "short.h5"))
        force = bits(path) == old
        computed.add(
            carry_out(Toy(), square(SHORT), path=path, force=force, finish=with_mean).computed
        )
        assert bits(path) == whole
        assert [other.name for other in tmp_path.glob(f"{path.name}*")] == [path.name]
    assert computed == {40, 24, 8, 0}


@pytest.mark.windows
def test_kills_at_any_moment_one_after_another(tmp_path, unbroken):
    path, saved = tmp_path / "out.h5", [0]
    for delay in np.random.default_rng(1).uniform(0, 0.05, 3 if sys.platform == "win32" else 6):
        with victim("often", path) as process:
            process.stdout.readline()
            while rows_saved(path) == saved[-1] and process.poll() is None:
                time.sleep(0.02)
            time.sleep(delay)
            process.kill()
        if path.exists():
            break
        check_partial(path, contents(unbroken / "long.h5"))
        saved.append(rows_saved(path))
    assert len(saved) > 1 and saved == sorted(set(saved))
    task = Toy(chunk=100)
    carry_out(task, square(LONG), path=path)
    assert sum(task.calls) <= LONG - saved[-1]
    assert bits(path) == bits(unbroken / "long.h5")


@posix
@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGTERM", -15), ("SIGHUP", -1)])
def test_a_signal_saves_the_work_in_hand(tmp_path, unbroken, name, code):
    path = tmp_path / "out.h5"
    previous = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # nohup would pass on its SIG_IGN
    with victim("seldom", path) as process:
        signal.signal(signal.SIGHUP, previous)
        process.stdout.readline()
        while not rows_saved(path):
            time.sleep(0.02)
        checkpointed = rows_saved(path)
        with pytest.raises(sweep.SweepError, match="being written by another run"):
            carry_out(Toy(), square(LONG), path=path, force=True)
        time.sleep(0.2)
        process.send_signal(getattr(signal, name))
        assert process.wait(20) == code
    assert [other.name for other in tmp_path.iterdir()] == ["out.h5.partial"]
    assert checkpointed < (saved := rows_saved(path)) < LONG
    assert carry_out(Toy(), square(LONG), path=path).computed == LONG - saved
    assert bits(path) == bits(unbroken / "long.h5")


@pytest.mark.windows
@pytest.mark.skipif(sys.platform != "win32", reason="only Windows has Ctrl-Break")
def test_ctrl_break_saves_the_work_in_hand(tmp_path):
    with victim("break", tmp_path / "out.h5") as process:
        assert process.wait(120) != 0
    assert [other.name for other in tmp_path.iterdir()] == ["out.h5.partial"]
    assert 0 < rows_saved(tmp_path / "out.h5") < LONG


@posix
def test_ctrl_c_does_not_wait_for_compilation(tmp_path):
    with victim("compiling", tmp_path / "out.h5") as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 130
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_at_any_step(tmp_path, unbroken, monkeypatch, fault):
    path, whole, resumed = tmp_path / "out.h5", bits(unbroken / "short.h5"), 0
    for step in itertools.count(10, 3):
        steps = itertools.count()

        def action(name, arguments, steps=steps, step=step):
            count = next(steps)
            lasting = isinstance(fault, OSError) and count > step and name == "write_at"
            if name != "unlink" and (count == step or lasting):
                raise fault

        with monkeypatch.context() as patch:
            before_each_change(patch.setattr, action)
            try:
                carry_out(Toy(), square(SHORT), path=path, finish=with_mean)
            except sweep.SweepError as error:
                assert "Free some space, and run the same command again" in str(error)
            except KeyboardInterrupt:
                pass
            else:
                break
        check_partial(path, contents(unbroken / "short.h5"))
        resumed += carry_out(Toy(), square(SHORT), path=path, finish=with_mean).computed < SHORT
        assert bits(path) == whole
        path.unlink()
    assert resumed > 8


def test_progress_is_marked_only_after_its_data_are_synced(tmp_path, monkeypatch):
    """What a power cut needs, and a kill cannot show."""
    events = []

    def action(name, arguments):
        events.append((name, *arguments[1:]) if name == "write_at" else (name,))

    before_each_change(monkeypatch.setattr, action)
    with pytest.raises(KeyboardInterrupt):
        carry_out(Toy(threads=1, interrupt_after=48), square(80), path=tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5.partial") as file:
        total, status, mark = (
            file[k].id.get_offset() for k in ("total", "status", "_progress/rows")
        )

    def last_write(offset):
        return max(i for i, event in enumerate(events) if event[:2] == ("write_at", offset))

    order = [last_write(total + 32 * 8), last_write(status + 32 * 2), last_write(mark)]
    assert rows_saved(tmp_path / "out.h5") == 48
    assert all(("fsync",) in events[a:b] for a, b in itertools.pairwise(order))
