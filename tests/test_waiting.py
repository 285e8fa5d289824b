import io
import sys
import time

import click
import numpy as np
import pytest

import sweep
from sweep import waiting
from sweep.api import plotting, threshold
from sweep.errors import SweepWarning, warn
from sweep.formats import loading
from sweep.waiting import stage, working
from tests.common import sir

FIT_STAGES = ["searching", "intervals", "bands"]


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def screen(self):
        """The lines that are left on view, when each carriage return writes over the last."""
        lines = []
        for line in self.getvalue().split("\n"):
            shown = ""
            for part in line.split("\r"):
                shown = part + shown[len(part) :]
            lines.append(shown.rstrip())
        return lines

    def shows(self, text):
        for _ in range(2000):
            if self.screen()[-1].startswith(text):
                return True
            time.sleep(0.005)
        return False


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(waiting, "FIRST_SECONDS", 0.0)
    monkeypatch.setattr(waiting, "AGAIN_SECONDS", 0.002)


def attached(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream), monkeypatch.setattr(sys, "stdout", stream)
    return stream


@pytest.mark.windows
def test_the_line_names_the_stages_and_leaves_no_trace(monkeypatch):
    terminal = attached(monkeypatch, Terminal())
    with pytest.raises(KeyboardInterrupt), working("analysing"):
        with working("computing"), stage("compiling"):
            assert terminal.shows("analysing: computing: compiling (")
            click.echo("R0 = 2")
        assert terminal.shows("analysing (")
        raise KeyboardInterrupt
    assert terminal.screen() == ["R0 = 2", ""] and sys.stdout is sys.stderr is terminal


def test_an_unfinished_line_is_not_drawn_over(monkeypatch):
    terminal = attached(monkeypatch, Terminal())
    with working("computing"):
        sys.stderr.write("\r50% 1/2")
        time.sleep(0.03)
    assert terminal.screen() == ["50% 1/2"]


def test_a_pipe_gets_nothing(monkeypatch):
    pipe = attached(monkeypatch, io.StringIO())
    with working("analysing"):
        time.sleep(0.03)
    assert pipe.getvalue() == ""


def test_a_warning_still_points_at_the_users_line():
    with pytest.warns(SweepWarning) as caught:
        working("analysing")(warn)("Take care.")
    assert caught[0].filename == __file__


def test_a_warning_from_a_worker_thread_does_too():
    vaccinated = sir(events=[{"at": 5, "set": {"S": "S/2"}}])
    with pytest.warns(SweepWarning, match="changes with time") as caught:
        sweep.run(vaccinated, {"beta": [0.5, 1]}, "R0")
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("module", "slow", "call", "words"),
    [
        (loading, "read_bytes", lambda: sweep.load("absent.toml"), "reading the model"),
        (threshold, "as_model", lambda: sweep.r0(sir()), "finding R0"),
        (threshold, "as_model", lambda: sweep.critical_value(sir(), "beta"), "finding the crit"),
        (plotting, "open_result", lambda: sweep.plot("absent.h5"), "drawing"),
    ],
)
def test_python_functions_show_the_line(module, slow, call, words, monkeypatch):
    def wait(*_):
        assert terminal.shows(words)
        raise KeyboardInterrupt

    terminal = attached(monkeypatch, Terminal())
    monkeypatch.setattr(module, slow, wait)
    with pytest.raises(KeyboardInterrupt):
        call()
    assert terminal.screen() == [""]


def test_a_fit_says_how_far_it_is(monkeypatch):
    class Recorded(list):
        def append(self, name):
            seen.append(name), super().append(name)

    seen, times = [], np.arange(1.0, 9.0)
    monkeypatch.setattr(waiting, "_stages", Recorded())
    decay = sweep.Model(
        lambda t, y, p: {"x": -p.k * y.x}, parameters={"k": 1.0}, initial={"x": 100}, time=8
    )
    data = {"t": times, "x": np.round(100 * np.exp(-0.3 * times))}
    free = {"k": {"from": 0.01, "to": 2}}
    sweep.fit(
        decay, data, observe={"x": {"mean": "x", "distribution": "poisson"}}, free=free, starts=2
    )
    assert [x for x in dict.fromkeys(seen) if x in FIT_STAGES] == FIT_STAGES
