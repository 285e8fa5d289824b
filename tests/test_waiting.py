import io
import sys
import time

import click
import pytest

from sweep import waiting
from sweep.errors import SweepWarning, warn
from sweep.waiting import stage, working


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
