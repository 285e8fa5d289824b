"""A second process draws the same pictures as the first, and is never needed."""

from concurrent.futures import wait
from contextlib import closing

import pytest

from sweep import SweepWarning
from sweep.report import rendering
from sweep.report.figures import style
from sweep.report.rendering import Renderer


def figure(label=r"$\beta$"):
    made, (axes,) = style.new_figure("A line.")
    axes.plot([1, 2], [3, 5])
    axes.set_xlabel(label)
    return made


def pictures(renderer, made):
    renderer.begin([made])
    wait(renderer._begun.values())
    return renderer.pictures([made])[made]


@pytest.mark.windows
def test_the_second_process_gives_the_same_bytes_and_warnings(monkeypatch):
    alone = pictures(Renderer(), figure())
    assert alone.pdf.startswith(b"%PDF") and b"<svg" in alone.svg
    with closing(Renderer(cores=2)) as renderer:
        with monkeypatch.context() as patch:
            patch.delattr(rendering, "_pictures")
            assert pictures(renderer, figure()) == alone
            with pytest.warns(SweepWarning, match="font"):
                pictures(renderer, figure("\U00013000\U000f0000"))
        process = renderer._process
        process.kill()
        assert pictures(renderer, figure()) == alone
    assert process.returncode is not None
