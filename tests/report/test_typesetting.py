"""Names, signs and long formulas, as a reader sees them."""

import numpy as np
import pytest
import sympy
from matplotlib.figure import Figure

from sweep.analysis.equilibria.totals import _plainest
from sweep.analysis.r0.closed_form import positive_factors
from sweep.analysis.r0.notation import _as_a_gain, text
from sweep.report import line_breaks
from sweep.report.equations import Equations
from sweep.report.figures import labels, marks
from sweep.report.names import Symbol, with_symbols


@pytest.mark.parametrize(
    "name, tex",
    [
        ("muh", r"$\mu_{h}$"),
        ("Sh", "$S_{h}$"),
        ("betaHV", r"$\beta_{HV}$"),
        ("Ih2", "$I_{h2}$"),
        ("βv", r"$\beta_{v}$"),
        ("lambda_Sh", r"$\lambda_{S_{h}}$"),
        *((word, None) for word in ("null", "mutation", "Pop", "Inf", "pig", "SI")),
    ],
)
def test_a_subscript_needs_no_underscore(name, tex):
    assert Symbol(name).tex() == tex


def test_words_stay_words_and_hyphens_stay_hyphens():
    assert [x for x in with_symbols("At Sh, beta is") if isinstance(x, Symbol)] == [
        Symbol("Sh"),
        Symbol("beta"),
    ]
    assert with_symbols("a = -2.5e-05, b = -1")[1:] == [-2.5e-05, ", b = −1"]
    assert labels.symbol("disease-free N-I, 1 - u") == "disease-free $N$−$I$, 1 − $u$"


def test_no_root_of_a_negated_product_and_no_negative_infections():
    a, b, u = sympy.symbols("a b u")
    assert text(positive_factors(sympy.sqrt(-a * (u - 1)), {a: 2, u: 0.5})) == "sqrt(a*(1 - u))"
    assert text(_as_a_gain(a * b - a * b * u)) == "a*b*(1 - u)"


def test_a_long_formula_fits_and_keeps_its_value():
    xs = sympy.symbols("x:30")
    long = sympy.sqrt(sum(xs) * (1 + sum(xs[:20]))) / (2 + sum(x**2 for x in xs))
    block = Equations([(sympy.Symbol("y"), long)])
    block.fit(line_breaks.fresh_names(block.names()))
    point = {x: 1 + i / 7 for i, x in enumerate(xs)}
    for left, right, _ in reversed(block.sides):
        assert max(map(line_breaks.width, line_breaks.pieces(right))) <= line_breaks.ROOM
        point[left] = right.subs(point)
    assert float(point[sympy.Symbol("y")]) == pytest.approx(float(long.subs(point)))
    assert block.latex().count("\\\\\n") >= len(block.sides)


def test_conserved_sums_are_plain_totals():
    """Of S, I, R and the cases C so far, the echelon form has I + R - C."""
    found = _plainest(np.array([[1.0, 0, 0, 1], [0, 1, 1, -1]]))
    assert found.tolist() == [[1, 1, 1, 0], [1, 0, 0, 1]]


def test_the_label_of_a_threshold_is_on_its_line():
    axes, x = Figure().subplots(), np.geomspace(0.01, 10, 60)
    axes.set(xscale="log", yscale="log")
    marks.contour(axes, axes.contour, (x, x, np.outer(x, x)), "R0 = 1")
    (label,) = axes.texts
    assert np.prod(label.get_position()) == pytest.approx(1, rel=0.01)
