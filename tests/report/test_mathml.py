"""A misplaced bracket is a wrong equation, so the markup is read back as a reader would read it."""

from xml.etree import ElementTree

import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from sweep.report import mathml

x, y, z = sympy.symbols("x y z")
POINT = {x: 0.7, y: 1.9, z: 0.31}
SIGNS = {"−": "-", "×": "*", "·": "*"}


def reading(element):
    """As it shows: a row adds no brackets, and a power takes what is just before it."""
    parts = [reading(child) for child in element]
    match element.tag:
        case "mspace":
            return "*"
        case "mfrac":
            return "(({})/({}))".format(*parts)
        case "msup":
            return "{}**({})".format(*parts)
        case "msqrt":
            return f"sqrt({''.join(parts)})"
        case "mrow" | "math":
            return "".join(parts)
    return SIGNS.get(element.text, element.text)


def read_back(markup):
    return reading(ElementTree.fromstring(f"<math>{markup}</math>"))


numbers = st.sampled_from([-2, -1, 3, sympy.Rational(-3, 2), sympy.S.Half, 2.5, -1e-7])
powers = st.sampled_from([-2, -1, 2, sympy.S.Half, -sympy.S.Half, sympy.Rational(1, 3), z, -z])
expressions = st.recursive(
    st.sampled_from([x, y, z]) | numbers.map(sympy.S),
    lambda inner: st.one_of(
        st.builds(lambda a, b: a + b, inner, inner),
        st.builds(lambda a, b: a - b, inner, inner),
        st.builds(lambda a, b, c: a * b * c, inner, inner, inner),
        st.builds(lambda a, b: a / b, inner, inner),
        st.builds(lambda a, b: a**b, inner, powers),
        st.builds(sympy.sin, inner),
    ),
    max_leaves=8,
)


@settings(max_examples=150)
@given(expressions)
def test_the_markup_has_the_value_of_the_expression(expression):
    value = expression.subs(POINT).evalf()
    assume(value.is_real and value.is_finite)
    for markup in (mathml.markup(expression), "".join(mathml.terms(expression))):
        again = sympy.parse_expr(read_back(markup)).subs(POINT).evalf()
        assert complex(again) == pytest.approx(complex(value), rel=1e-8)


@pytest.mark.parametrize(
    "expression, expected",
    [
        (-x + y, "y-x"),
        (-x * (y - z), "-x*(y-z)"),
        (sympy.Mul(-1, x + y, evaluate=False), "-(x+y)"),
        (sympy.Max(x, -y) * sympy.exp(-z), "exp(-z)*max(x,-y)"),
        (sympy.Abs(x - 1), "|x-1|"),
        (sympy.Symbol("x*"), "x**(∗)"),
        (sympy.Symbol("<b>&"), "<b>&"),
    ],
)
def test_how_it_reads(expression, expected):
    assert read_back(mathml.markup(expression)) == expected


def test_cases_are_a_table():
    cases = sympy.Piecewise((x, (y < 1) & (z >= 2)), (0, True))
    rows = ElementTree.fromstring(mathml.markup(cases))
    cells = [["".join(cell.itertext()).split() for cell in row] for row in rows]
    assert cells == [[["x"], ["if", "z≥2", "and", "y<1"]], [["0"], ["otherwise"]]]
