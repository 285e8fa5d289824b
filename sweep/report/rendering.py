"""Turning the figures of a report into SVG and PDF, with a second process where a core is free.

That takes as long as all the analysis, and Matplotlib holds the interpreter lock throughout. The
second process only saves time: whatever it has not begun, or fails at, is rendered by the first.
"""

import gc
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from sweep._stack import with_room
from sweep.errors import SweepWarning, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Pictures(NamedTuple):
    """A figure in both formats, and the warnings that drawing it gave."""

    svg: bytes
    pdf: bytes
    warnings: list[str]


class Renderer:
    """Pass each figure to `begin` once it is finished, and then ask for all the `pictures`."""

    def __init__(self, cores: int = 1) -> None:
        self._process = _started() if cores > 1 else None
        self._courier = ThreadPoolExecutor(1, "sweep-figures")
        self._begun: dict[Figure, Future[Pictures]] = {}

    def begin(self, figures: "list[Figure]") -> None:
        for figure in figures:
            if self._process and figure not in self._begun:
                # A figure that holds a function of our own cannot be sent.
                with suppress(pickle.PicklingError, AttributeError, TypeError):
                    self._begun[figure] = self._courier.submit(self._ask, pickle.dumps(figure))

    def pictures(self, figures: "list[Figure]") -> "dict[Figure, Pictures]":
        self.begin(figures)
        found = {}
        # The second process works from the front, so this one works from the back.
        for figure in reversed(figures):
            if figure not in self._begun or self._begun[figure].cancel():
                found[figure] = _pictures(figure)
        for figure in figures:
            if figure not in found:
                has_failed = self._begun[figure].exception()
                found[figure] = _pictures(figure) if has_failed else self._begun[figure].result()
            for message in found[figure].warnings:
                warn(message)
        return found

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._courier.shutdown(cancel_futures=True)
            with suppress(OSError), self._process:
                self._process = None

    def _ask(self, pickled: bytes) -> Pictures:
        assert self._process and self._process.stdin and self._process.stdout
        pickle.dump(pickled, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)


def _pictures(figure: "Figure") -> Pictures:
    from sweep.report.figures import style

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SweepWarning)
        style.settle(figure)
        svg, pdf = style.render(figure, "svg", dpi=150), style.render(figure, "pdf")
    return Pictures(svg, pdf, list(dict.fromkeys(str(warning.message) for warning in caught)))


def _started() -> "subprocess.Popen[bytes] | None":
    # With -P and this process's path, it imports no file of the user's that this one would not.
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    try:
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=nowhere, env=variables)
    except OSError:
        return None


def serve() -> None:
    """The second process. It ends with an error once its input does."""
    gc.disable()
    with_room(_serve)


def _serve() -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    from sweep.report.figures import style

    # While the first process is still importing, load the fonts and the parser of mathematics.
    trial, (axes,) = style.new_figure("")
    axes.set_xlabel(r"$\beta$")
    _pictures(trial)
    gc.freeze()
    while True:
        pickle.dump(_pictures(pickle.loads(pickle.load(sys.stdin.buffer))), answers)
        answers.flush()
        gc.collect()
