"""A few named numbers as horizontal bars."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from sweep.report.figures.labels import number
from sweep.report.figures.style import BLUE, GREY, RED, new_figure


def bars(
    names: Sequence[str], values: np.ndarray, text: str, caption: str, *, signed: bool = False
) -> Figure:
    """`signed` colours by sign, as the diverging maps do: red raises, blue lowers."""
    figure, (axes,) = new_figure(caption, size=(5.6, 0.9 + 0.23 * max(len(names), 4)))
    known = np.isfinite(values)
    colours = [RED if signed and value > 0 else BLUE for value in values]
    drawn = axes.barh(range(len(names)), np.where(known, values, 0), height=0.7, color=colours)
    texts = [number(v, 3) if ok else "no value" for v, ok in zip(values, known, strict=True)]
    axes.bar_label(drawn, texts, padding=3, fontsize=8, color=GREY)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(names)), names, fontsize=10)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.margins(x=0.2)
    axes.set(xlabel=text, ylim=(len(names) - 0.4, -0.6))
    return figure
