"""What is drawn beside the data: the threshold, failed runs, and runs not computed yet."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from sweep.report.figures.labels import number, symbol
from sweep.report.figures.reading import formula, is_r0, is_signed
from sweep.report.figures.scales import output_scale, steady
from sweep.report.figures.style import GREY, LIGHT_GREY, RED
from sweep.status import Status

FAILED, WAITING = "failed run", "not computed"
_DASHES = ("solid", "dashed", "dotted")


def threshold_label(dataset: xr.Dataset, name: str) -> str:
    return symbol(formula(dataset, name).removesuffix("()")) + " = 1"


def contour(
    axes: Axes,
    draw: Callable[..., ContourSet],
    arrays: tuple[Any, ...],
    text: str,
    i: int = 0,
) -> None:
    """The level 1 of the last of `arrays`, by `axes.contour` or `axes.tricontour`."""
    if not ((arrays[-1] < 1).any() and (arrays[-1] > 1).any()):
        return
    # White with a black edge shows on every colour of a map.
    lines = draw(*arrays, [1.0], colors="white", linewidths=1.3, linestyles=[_DASHES[i]])
    lines.set_path_effects([withStroke(linewidth=2.8, foreground="black")])
    points = np.concatenate([np.zeros((0, 2)), *lines.allsegs[0]])
    if not len(points):
        return
    axes.autoscale_view()
    # On the line itself, where it is nearest to a place well inside the panel.
    places = (axes.transScale + axes.transLimits).transform(points)
    best = np.argmin(np.abs(places - (0.5, 0.3, 0.7)[i]).max(axis=1))
    across, up = np.digitize(places[best], [0.12, 0.88])
    axes.annotate(
        text,
        tuple(points[best]),
        horizontalalignment=("left", "center", "right")[across],
        verticalalignment=("bottom", "center", "top")[up],
        fontsize=9,
        bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "linewidth": 0},
        in_layout=False,
        annotation_clip=False,
    )


def guides(axes: Axes, dataset: xr.Dataset, x: str, y: str, values: ArrayLike) -> None:
    """Scale a panel of the output `y` against `x`, and rule the levels that mean something."""
    if not is_signed(dataset, y):
        axes.set_yscale(output_scale(values))
    if axes.get_yscale() == "linear":
        axes.set_ylim(steady(*axes.get_ylim()))
    rule: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": (0, (4, 3)), "zorder": 1}
    (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
    if x == "R0" and left < 1 < right:
        axes.axvline(1, label=threshold_label(dataset, x), **rule)
    elif is_r0(dataset, y) and low < 1 < high:
        axes.axhline(1, label=threshold_label(dataset, y), **rule)
    if is_signed(dataset, y) and low < 0 < high:
        axes.axhline(0, color=LIGHT_GREY, linewidth=0.8, zorder=1)


def rug(axes: Axes, x: np.ndarray, failed: np.ndarray, waiting: np.ndarray) -> None:
    """Mark along the foot of a panel the values of `x` that have no result."""
    for where, marker, colour, text in (
        (waiting, "|", LIGHT_GREY, WAITING),
        (failed, "x", "black", FAILED),
    ):
        if where.any():
            axes.plot(
                x[where],
                np.full(where.sum(), 0.02),
                marker,
                color=colour,
                markersize=4,
                label=text,
                transform=axes.get_xaxis_transform(),
                rasterized=where.sum() > 200,
            )


def fate(status: int) -> str:
    """What to add to the label of a run that is not good."""
    if not status:
        return ""
    return f" ({WAITING if int(status) & Status.NOT_COMPUTED else FAILED})"


def held(dataset: xr.Dataset, index: dict[str, int]) -> str:
    """The axes of a grid that are held at one value, as a label."""
    return ", ".join(f"{symbol(k)} = {number(float(dataset[k][i]))}" for k, i in index.items())


def heading(figure: Figure, text: str) -> None:
    """Add a line above the panels, and above any that is there."""
    if text:
        lines = filter(None, [text, figure.get_suptitle()])
        figure.suptitle("\n".join(lines), x=0.01, horizontalalignment="left")
        figure.set_figheight(figure.get_figheight() + 0.2)


def alert(figure: Figure, text: str) -> None:
    """A heading in red."""
    heading(figure, text)
    figure.suptitle(figure.get_suptitle(), x=0.01, horizontalalignment="left", color=RED)


def warning(figure: Figure, text: str) -> None:
    """Put `text` in the picture itself, which travels without its caption, and in the caption."""
    if text:
        alert(figure, text)
        figure.set_label(f"{figure.get_label()} {text}.")


def name_axes(panels: Sequence[Axes], x: str | None, y: str | None) -> None:
    """Label, along the foot and the left side, axes that mean the same in every panel."""
    columns = panels[0].get_gridspec().ncols  # type: ignore[union-attr]
    for axes in panels[-columns:] if x is not None else ():
        axes.set(xlabel=x)
    for axes in panels[::columns] if y is not None else ():
        axes.set(ylabel=y)
