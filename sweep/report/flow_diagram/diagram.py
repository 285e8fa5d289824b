"""A flow diagram, laid out once and drawn as a Matplotlib figure or as TikZ."""

import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.textpath import TextToPath

from sweep.model import Flat
from sweep.report.document import Notice, Section
from sweep.report.figures import labels, style
from sweep.report.flow_diagram.contents import Contents, Formula
from sweep.report.flow_diagram.grid import cells
from sweep.report.flow_diagram.routing import Link, laid_out, points_on
from sweep.report.names import latex_text

# In points. A wider rate gets a name on its arrow, and is written out below the diagram.
_WIDEST_RATE, _WIDEST_KEY, _MARGIN = 125.0, 460.0, 6.0
_BOX_FONT, _RATE_FONT = 13, 10
_FILLS = {False: "E3F0F8", True: "FBE5D6"}


class Lettering(NamedTuple):
    """A text for Matplotlib and for LaTeX, with its size of type and its half width and height."""

    mathtext: str
    latex: str
    font: int
    half: np.ndarray

    @staticmethod
    def of(formula: Formula, font: int) -> Lettering:
        """What Matplotlib cannot typeset, such as a choice between cases, is set as text."""
        shown, latex = f"${formula.latex}$".replace(r"\frac", r"\dfrac"), formula.latex
        measure = TextToPath().get_text_width_height_descent
        try:
            size = measure(shown, _font(font), ismath=True)
            return Lettering(shown, rf"$\displaystyle {latex}$", font, np.array(size[:2]) / 2)
        except ValueError:
            size = measure(formula.text, _font(font), ismath=False)
            plain = labels.plain(formula.text), latex_text(formula.text)
            return Lettering(*plain, font, np.array(size[:2]) / 2)


class FlowDiagram:
    """The diagram of a model's flows. Raises `SweepError` for a model that cannot have one.

    Attributes:
        arrangement: where its boxes, arrows and rates are, in points.
        texts: every piece of text, with its centre.
    """

    def __init__(self, flat: Flat) -> None:
        self.contents = contents = Contents(flat)
        place = {name: i for i, name in enumerate(contents.boxes)}
        with style.settings():
            names = [Lettering.of(x, _BOX_FONT) for x in contents.boxes.values()]
            rates, keys = _rates([arrow.rate for arrow in contents.arrows], flat)
            keys += [_key(*sides) for sides in contents.definitions]
        links = [
            Link(place.get(arrow.source or ""), place.get(arrow.target or ""), rate.half)
            for arrow, rate in zip(contents.arrows, rates, strict=True)
        ]
        edges: dict[bool, list[tuple[int, int]]] = {False: [], True: []}
        for arrow in contents.arrows:
            if arrow.source and arrow.target:
                edges[arrow.is_production].append((place[arrow.source], place[arrow.target]))
        sizes = np.array([[max(name.half[0] + 7, 18), 14] for name in names])
        self.arrangement = laid_out(cells(len(place), edges[False], edges[True]), sizes, links)
        boxes, routes, _ = self.arrangement
        rectangles = np.vstack([boxes, *(route.label for route in routes)])
        self.texts = list(zip([*names, *rates], rectangles[:, :2], strict=True))
        corners = [rectangles[:, :2] + sign * rectangles[:, 2:] for sign in (-1, 1)]
        points = np.vstack([*corners, *(points_on(route.curve) for route in routes)])
        self._low, self._high = points.min(axis=0), points.max(axis=0)
        for key in keys:
            self._low[1] -= 2 * key.half[1] + 9
            self._high[0] = max(self._high[0], self._low[0] + 2 * key.half[0])
            self.texts.append((key, self._low + key.half))

    @property
    def caption(self) -> str:
        contents = self.contents
        words = "Flow diagram. Each arrow carries the amount that it moves per unit of time."
        words += " Infected states are orange." * bool(contents.infected)
        if any(arrow.is_production for arrow in contents.arrows):
            words += " A dashed arrow is production, which takes nothing from its source."
        if any("[i]" in box.text for box in contents.boxes.values()):
            words += " A box with the index i stands for all the groups of an array."
        return words

    def figure(self) -> Figure:
        low, high = self._low - _MARGIN, self._high + _MARGIN
        figure, (axes,) = style.new_figure(self.caption, size=tuple((high - low) / 72))
        figure.set_layout_engine("none")
        axes.set(position=(0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        axes.set_axis_off()
        for name, box in zip(self.contents.boxes, self.arrangement.boxes, strict=True):
            fill, (x, y, across, up) = "#" + _FILLS[name in self.contents.infected], box
            corner, outline = (x - across, y - up), "round,pad=0,rounding_size=3"
            axes.add_patch(FancyBboxPatch(corner, 2 * across, 2 * up, outline, fc=fill, lw=0.8))
        for arrow, route in zip(self.contents.arrows, self.arrangement.routes, strict=True):
            # The head is apart from the line, since dashes would break its outline.
            path, (base, tip) = (
                Path(route.curve, [Path.MOVETO, *[Path.CURVE4] * 3]),
                route.curve[2:],
            )
            base = tip + 6 * (base - tip) / np.linalg.norm(base - tip)
            dashes = (0, (4, 2.5)) if arrow.is_production else "-"
            axes.add_patch(FancyArrowPatch(path=path, arrowstyle="-", lw=0.8, ls=dashes))
            head = FancyArrowPatch(tuple(base), tuple(tip), arrowstyle="-|>", shrinkA=0, shrinkB=0)
            head.set(color="black", lw=0.5, mutation_scale=12)
            axes.add_patch(head)
        for text, (x, y) in self.texts:
            axes.text(x, y, text.mathtext, ha="center", va="center", font=_font(text.font))
        return figure

    def tikz(self) -> str:
        """A picture for `\\input`. It needs only the packages tikz and amsmath."""

        def at(point: np.ndarray) -> str:
            return "({:.1f}, {:.1f})".format(*(point - self._low))

        lines = [r"% Needs \usepackage{amsmath,tikz}."]
        lines += [r"\begin{tikzpicture}[x=1bp, y=1bp, >=latex, line width=0.7bp, inner sep=0]"]
        kinds = {False: "uninfected", True: "infected"}
        for key, fill in _FILLS.items():
            lines.append(rf"\definecolor{{{kinds[key]}}}{{HTML}}{{{fill}}}")
        for name, box in zip(self.contents.boxes, self.arrangement.boxes, strict=True):
            outline = f"{at(box[:2] - box[2:])} rectangle {at(box[:2] + box[2:])}"
            fill = kinds[name in self.contents.infected]
            lines.append(rf"\draw[rounded corners=3bp, fill={fill}] {outline};")
        for arrow, route in zip(self.contents.arrows, self.arrangement.routes, strict=True):
            course = "{} .. controls {} and {} .. {}".format(*map(at, route.curve))
            lines.append(rf"\draw[->{', dashed' * arrow.is_production}] {course};")
        for text, centre in self.texts:
            size = {_BOX_FONT: 12}.get(text.font, text.font)
            font = rf"font=\fontsize{{{size}}}{{{size}}}\selectfont"
            lines.append(rf"\node[{font}] at {at(centre)} {{{text.latex}}};")
        return "\n".join([*lines, r"\end{tikzpicture}", ""])


def add_flow_diagram(section: Section, flat: Flat) -> None:
    """The figure, and the files of it that a report's parts have beside the PDF."""
    diagram = FlowDiagram(flat)
    section.add(flow_diagram=(figure := diagram.figure()))
    section.files["flow_diagram.svg"] = lambda: style.render(figure, "svg")
    section.files["flow_diagram.tex"] = lambda: diagram.tikz().encode(errors="replace")
    if doubts := diagram.contents.doubts:
        section.add(
            Notice(
                f"The arrows are inferred from the equations, which leave some in doubt: "
                f"{'; '.join(doubts[:5])}. To settle that, write those terms under [flows]."
            )
        )


def _font(size: int) -> FontProperties:
    """Formulas are in TeX's own type, so that one layout serves both ways of drawing."""
    return FontProperties(family="DejaVu Serif", size=size, math_fontfamily="cm")


def _rates(formulas: list[Formula], flat: Flat) -> tuple[list[Lettering], list[Lettering]]:
    """What stands on each arrow, and the lines that spell out the rates that are too wide."""
    taken = {name.replace("_", "") for name in flat.names}
    numbers = (k for k in itertools.count(1) if f"r{k}" not in taken)
    rates, keys = [], []
    for formula in formulas:
        rate = Lettering.of(formula, _RATE_FONT)
        if 2 * rate.half[0] > _WIDEST_RATE:
            k = next(numbers)
            name = Formula(f"r_{{{k}}}", f"r{k}")
            keys.append(_key(name, formula))
            rate = Lettering.of(name, _RATE_FONT)
        rates.append(rate)
    return rates, keys


def _key(name: Formula, formula: Formula) -> Lettering:
    """The line below the diagram that says what a name stands for."""
    line = Formula(f"{name.latex} = {formula.latex}", f"{name.text} = {formula.text}")
    if 2 * (key := Lettering.of(line, _RATE_FONT)).half[0] <= _WIDEST_KEY:
        return key
    return Lettering.of(
        Formula(rf"{name.latex}\ \mathrm{{is\ in\ the\ equations}}", ""), _RATE_FONT
    )
