import math
import pickle
import re

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sweep import SweepError
from sweep.expression import Call, Name, canonical, check, evaluate, parse, text

VALUES = {
    "beta": 0.5,
    "lambda": 3.0,
    "Lambda": 7.0,
    "mu": 0.1,
    "mu1": 0.25,
    "mu_hv": 6.0,
    "S": 4.0,
    "S2": 100.0,
    "I": 2.0,
    "I(0)": 9.0,
    "or": 1.5,
    "max(0)": 11.0,
    "v": np.array([1.0, 2.0, 3.0]),
    "v(0)": np.array([4.0, 5.0, 6.0]),
    "C": np.arange(6.0).reshape(2, 3),
}


def value(formula, scope=VALUES):
    tree = parse(formula, "equations.I")
    check(tree, scope, "equations.I")
    return evaluate(tree, scope, 10.0)


@pytest.mark.parametrize(
    "formula, expected",
    [
        ("β·S×I − μ₁", 3.75),
        ("𝛽⋅𝑆 ∗ 𝐼 – µ", 3.9),
        ("Λ - λ", 4),
        ("S²", 16),
        ("2*μ_{hv}", 12),
        ("S²*I⁻¹ + 2×10⁻³", 8.002),
        ("(S + I)³", 216),
        ("S\u00a0+\u200b\n  I ÷ 4", 4.5),
        ("beta*[S + I] + 2^{I}", 7),
        ("-S^2 + 2**-1*I", -15),
        ("2^3^2", 512),
        ("t % 7 + 2*t%3", 5),
        ("-t % 7", 4),
        ("t % -7", -4),
        ("7%-3 + (t - 24) % 7", -2),
        ("transpose(C)[2,1]", 5),
        ("1-0.25", 0.75),
        ("2023 - 3 - 3", 2017),
        ("2023-3-3*S", 2008),
        ("1/5/2000", 1e-4),
        ("1 - 3", -2),
        ("10-2*I", 6),
        ("2×100 + 2*105 + S*10-1 + 2*10 - 5", 464),
        ("S/I/2 - I - 1", -2),
        ("1/(70*365)", 1 / 25550),
        ("0,00004*S + 2,5", 2.50016),
        ("-1,5e-3", -0.0015),
        ("max(0,5)", 5),
        ("min(S, I, 3) + max(v)", 5),
        ("1 if 5 ≤ t < 15 else 2 if t ≥ 15 else 3", 1),
        ("(t > 5) + (t > 6) - (t > 60)", 2),
        ("not t > 5 or I == 2 and S != 4", 0),
        ("3 if I else 4", 3),
        ("or*2 + (0 or or)", 4),
        ("I(0) + v[2](0) + C[1,2] + C[1][0]", 23),
        ("max(0) + exp(0)", 12),
        ("sum(C @ v) + (C @ v)[0]", 42),
        ("ln(exp(2)) + log10(100) + ceil(0.1) + tan(0)", 5),
        ("time() + pi", 10 + math.pi),
    ],
)
def test_meaning(formula, expected):
    assert value(formula) == pytest.approx(expected, rel=1e-14)
    traced = jax.eval_shape(lambda scope: value(formula, scope), VALUES)
    assert (traced.shape, traced.dtype) == ((), jnp.float64)
    assert parse(text(parse(formula))) == parse(formula)


def test_the_models_names_win():
    assert value("t + pi + time()", {"t": 1.0, "pi": 2.0}) == 13


@pytest.mark.parametrize(
    "formula, message",
    [
        ("beta S I", 'Write "beta*S*I"'),
        ("-β S I - mu(S + I)", 'Write "-β*S*I - mu*(S + I)"'),
        ("mu(S + I)", 'Write "mu*(S + I)"'),
        ("βS(1 - mu)", 'Write "beta*S*(1 - mu)"'),
        ("2S", 'Write "2*S"'),
        ("(1 - mu)(S + I)", 'Write "(1 - mu)*(S + I)"'),
        ("S exp(-t) I(0)", 'Write "S*exp(-t)*I(0)"'),
        ("βSI", 'write "beta*S*I"'),
        ("beta*I(t)", 'Write "I", without "(t)"'),
        ("beta[S + I]", 'put "*" before the bracket'),
        ("bta*S", 'uses "bta", which is not defined. Did you mean "beta"?'),
        ("e^(-t)", "exp(x)"),
        ("expp(1)", 'Did you mean "exp"?'),
        ("ifelse(t > 1, 1, 0)", "a if condition else b"),
        ("exp()", "takes one argument"),
        ("log(S, 2)", "log(x)/log(base)"),
        ("exp(-0,5*t)", "Write decimals with a point"),
        ("min(0,5*S, 1)", "may mark decimals"),
        ("max(0,05)", "may mark decimals"),
        ("2,5*max(0,5)", "may mark decimals"),
        ("1,000", "decimals or thousands"),
        ("1,000,000", "no mark between thousands"),
        ("0,5*442.113", "decimals or thousands"),
        ("[1,2]", 'unexpected ","'),
        ("(1,2)", 'unexpected ","'),
        ("1 000", "two numbers in a row"),
        ("1.000.000", "no mark between thousands: 1000000"),
        ("4 × 10−5", 'Write "10^-5"'),
        ("S*4 x 10-12*I", 'Write "10^-12"'),
        ("10−3", 'Write "10^-3"'),
        ("1.5×106", 'Write "10^6"'),
        ("0.3–0.7", "looks like a range"),
        ("(2-14)", "looks like a range"),
        ("2023-03-03", "looks like a date"),
        ("t>2023-3-3", "looks like a date"),
        ("max(t,2000/12/31)", "looks like a date"),
        ("1 if t < 14/3/2020 else 0", "looks like a date"),
        ("03-14-2020", "looks like a date"),
        ("01/05/2000", "looks like a date"),
        ("S/2I", 'brackets around all that is under the "/"'),
        ("S/mu(S + I)", 'Write "(mu*(S + I))"'),
        ("S/muI", 'write "(mu*I)"'),
        ("beta*S,", 'has a closing ","'),
        ("1e999", "too large"),
        ("(S + I", 'never closes a "("'),
        ("S + I)", "Check the brackets"),
        ("S +", 'ends with "+"'),
        ("1 if S", 'without an "else"'),
        (" ", "is empty"),
        ("I = S", "right-hand side"),
        (r"\beta S", "LaTeX"),
        ("__import__('os')", "unexpected"),
        ("v[-1]", "counted from 0"),
        ("v[]", "bad index"),
        ("v[²]", "bad index"),
        ("v[3]", '"v[3]" does not exist: v has the shape (3,)'),
        ("C[0,1,2]", "does not exist"),
        ("S[0]", "is a single number"),
        ("v @ C", "(3,) and (2, 3)"),
        ("S @ v", "takes two arrays"),
        ("v + C @ v", "(3,) and (2,)"),
        ("(" * 500 + "1" + ")" * 500, "limit of 100 levels"),
        ("-" * 5000 + "1", "limit of 100 levels"),
        ("2^" * 5000 + "1", "limit of 100 levels"),
        ("1 if S else " * 5000 + "1", "nested 150 deep"),
        ("1<(" * 40 + "1" + ")<2" * 40, "100,000 operations"),
        ("1+" * 200_000 + "1", "200,000 characters"),
    ],
    ids=lambda item: item[:25],
)
def test_mistakes_show_the_cure(formula, message):
    with pytest.raises(SweepError, match=re.escape(message)):
        value(formula)


@pytest.mark.parametrize("formula", ["20%", "50% - S", "50 % - S", "5%-S", "20% S", "20%(1 - S)"])
def test_a_percentage_is_never_read_as_a_remainder(formula):
    with pytest.raises(SweepError, match="percentage as a fraction"):
        value(formula)


@settings(max_examples=50, deadline=None)
@given(st.integers(-(10**6), 10**6), st.sampled_from([7.0, -7.0, 365.25, 0.1]))
def test_the_remainder_is_that_of_python(a, b):
    tree = parse("a % b")
    assert parse(text(tree)) == tree
    assert evaluate(tree, {"a": a / 4, "b": b}) == a / 4 % b
    assert evaluate(tree, {"a": jnp.asarray(a / 4), "b": b}) == a / 4 % b


def test_an_index_out_of_range_is_refused_under_jax_too():
    with pytest.raises(SweepError, match="does not exist"):
        jax.eval_shape(lambda scope: value("v[3]", scope), VALUES)


def test_a_superscript_is_never_part_of_a_name():
    assert not canonical("S²").isidentifier()


@pytest.mark.parametrize(
    "formula, expected",
    [
        (" ".join(f"{'+-'[k % 2]} {k}" for k in range(10_000)), -5000),
        ("exp(0)*" + "abs(" * 95 + "2" + ")" * 95, 2),
        ("2*" * 140 + "1", 2.0**140),
        ("1 if 0 else " * 140 + "2", 2),
    ],
    ids=["sum", "calls", "product", "conditions"],
)
def test_large_formulas_work_everywhere(formula, expected):
    tree = parse(formula)
    copy = pickle.loads(cloudpickle.dumps(tree))
    assert {tree: 1}[copy] == 1
    assert evaluate(copy, {}) == evaluate(parse(text(tree)), {}) == expected


def test_given_subtrees_are_not_entered():
    peak = Call("peak", (Name("unknown"),))
    assert evaluate(parse("2*peak(unknown)"), {}, given={peak: 4.0}) == 8


def test_whole_powers_have_a_derivative_at_zero():
    assert jax.grad(lambda x: value("x² + x^0 + x", {"x": x}))(0.0) == 1


def test_constants_keep_single_precision():
    found = jax.eval_shape(lambda x: value("x*(1/14) + exp(1)", {"x": x}), jnp.float32(1))
    assert found.dtype == jnp.float32


PIECES = [
    *"()[]{},.+-*/^@<>=!'²⁻·−½٣ 0159e_",
    *["S", "I", "v", "C", "t", "if", "else", "and", "or", "not", "max", "exp", "(0)"],
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=8))
def test_any_text_is_read_or_refused(formula):
    try:
        expected = value(formula)
    except SweepError as error:
        assert str(error).endswith((".", "?"))
    else:
        np.testing.assert_array_equal(value(text(parse(formula))), expected)


def _grown(parts):
    operators = st.sampled_from(["+", "-", "*", "/", "**", "+ -", "* -"])
    return st.one_of(
        st.tuples(parts, operators, parts).map(" ".join),
        st.builds("({})".format, parts),
        st.builds("-{}".format, parts),
        st.builds("max({}, {})".format, parts, parts),
        st.builds("({} if {} < {} <= 4.0 or not {} > 1.0 else {})".format, *[parts] * 5),
    )


@settings(max_examples=200)
@given(st.recursive(st.sampled_from(["S", "I", "beta", "2.0", "1.5"]), _grown, max_leaves=12))
def test_precedence_is_that_of_python(formula):
    scope = {name: np.float64(VALUES[name]) for name in ("S", "I", "beta")}
    in_python = re.sub(r"\d\.\d", r"f(\g<0>)", formula)
    with np.errstate(all="ignore"):
        expected = eval(in_python, {"max": np.maximum, "f": np.float64}, scope)
    np.testing.assert_allclose(value(formula), expected, rtol=1e-12)
    assert parse(text(parse(formula))) == parse(formula)
