"""What every figure shares: its frame, its colours, and how it is saved. No pyplot state."""

import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import Formatter, LogFormatter, ScalarFormatter

from sweep.errors import SweepError
from sweep.report.figures import fonts
from sweep.store import atomic

FORMATS = ("png", "svg", "pdf")

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, RED, GREEN, PURPLE, ORANGE, SKY = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
GREY, LIGHT_GREY = "#555555", "#CCCCCC"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))

_SETTINGS: dict[Any, Any] = {
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.min_exponent": 5,
    "axes.formatter.use_mathtext": True,
    # An offset makes a nearly constant output look like a large effect.
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "axes.unicode_minus": True,
    "figure.titlesize": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "sweep",  # the same figure gives the same file
    "text.parse_math": True,
    "text.usetex": False,  # users' text must never reach a TeX program
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
}
_NO_LAYOUT: dict[Any, Any] = {"figure.autolayout": False, "figure.constrained_layout.use": False}
_UNDATED: dict[str, Any] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


class _PlainTicks(Formatter):
    """Another formatter's labels, with plain numbers as text, since mathematics is slow to set."""

    def __init__(self, inner: Formatter) -> None:
        self._inner = inner

    def __call__(self, x: float, pos: int | None = None) -> str:
        label = self._inner(x, pos)
        number = re.fullmatch(r"\$\\mathdefault\{([-−\d.]+)\}\$", label)
        return number[1].replace("-", "−") if number else label

    def set_locs(self, locs: list[float]) -> None:
        self._inner.set_locs(locs)

    def get_offset(self) -> str:
        return self._inner.get_offset()


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows this, although pyplot does not know the figure."""
        return render(self, "png", dpi=110)


@contextmanager
def settings() -> Iterator[None]:
    """A context with our matplotlib settings. `draw` and `save` enter it themselves."""
    with matplotlib.rc_context(_SETTINGS), fonts.lacking_letters(reported=False):
        yield


def new_figure(
    caption: str,
    panels: int = 1,
    *,
    columns: int | None = None,
    size: tuple[float, float] | None = None,
    **sharing: Any,
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row. `size` is of one panel, in inches.

    `caption` is plain text for the report, kept as `figure.get_label()`. `sharing` takes
    matplotlib's `sharex` and `sharey`.
    """
    columns = columns or (2 if panels == 4 else min(panels, 3 if panels < 13 else 4))
    rows = math.ceil(panels / columns)
    width, height = size or {1: (5.6, 3.8), 2: (3.7, 2.9)}.get(
        columns, (2.7, 2.2 if rows > 1 else 2.6)
    )
    with settings():
        figure = _Figure(figsize=(width * columns, height * rows), layout="constrained")
        axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for i in range(panels, len(axes)):
        axes[i].remove()
        axes[i - columns].tick_params(labelbottom=True)
    figure.set_label(caption)
    return figure, axes[:panels]


def line_style(i: int) -> dict[str, Any]:
    """Keywords for the i-th line of a panel. Dashes differ too, for print in grey."""
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": _DASHES[i % len(_DASHES)]}


def legend(figure: Figure, title: str | None = None, *, below: bool = False) -> Legend | None:
    """One legend for the labelled artists of all panels, outside them so that it hides nothing."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if not entries:
        return None
    width, height = figure.get_size_inches()
    columns = (
        min(len(entries), 4) if below else math.ceil(len(entries) / max(1, int(height * 4) - 2))
    )
    place: Any = "outside lower right" if below else "outside right center"
    with settings():
        box = figure.legend(
            list(entries.values()), list(entries), title=title, loc=place, ncols=columns
        )
        fonts.add_fallbacks(figure)
        wider, taller = (pixels / figure.dpi for pixels in box.get_window_extent().size)
    figure.set_size_inches((width, height + taller) if below else (width + wider, height))
    return box


def format_of(path: str | os.PathLike[str]) -> str:
    ending = Path(path).suffix[1:].lower()
    if ending not in FORMATS:
        raise SweepError(f"A figure cannot be saved as {path}. End the name in .png, .svg or .pdf.")
    return ending


def render(figure: Figure, format: str, *, dpi: int = 200) -> bytes:
    """The figure as the bytes of a file. In SVG and PDF, `dpi` is of the rasterised layers."""
    data = io.BytesIO()
    with settings(), fonts.lacking_letters(reported=True):
        fonts.add_fallbacks(figure)
        figure.savefig(data, format=format, dpi=dpi, metadata=_UNDATED[format])
    return data.getvalue()


def settle(figure: Figure) -> None:
    """Fix the layout of a finished figure, so that each format draws it once and cheaply."""
    for axes in figure.axes:
        for axis in axes.xaxis, axes.yaxis:
            if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter | LogFormatter):
                axis.set_major_formatter(_PlainTicks(formatter))
    with settings():
        fonts.add_fallbacks(figure)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        with matplotlib.rc_context(_NO_LAYOUT):
            figure.set_layout_engine(None)


def save(figure: Figure, path: str | os.PathLike[str], *, dpi: int = 200) -> Path:
    """Write PNG, SVG or PDF, as the name's ending says."""
    return atomic.write(Path(path), render(figure, format_of(path), dpi=dpi))
