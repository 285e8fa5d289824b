"""Formulas, against those that the papers print."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy

import sweep
from sweep.analysis.r0 import formula
from sweep.analysis.r0.deadline import within
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.bench.workloads import seasonal_seir
from sweep.expression import evaluate, parse
from sweep.model import Flat


def derived(model, **options):
    return formula.formulas(ReproductionNumber(Flat(model)), **options)


def value(text, values):
    return float(evaluate(parse(text, "formula"), values, 0.0))


def assert_same(expression, expected, model):
    """As text, at values other than those that it was derived at."""
    random = np.random.default_rng(0)
    starts = {f"{name}(0)": x for name, x in model.initial.items()}
    for _ in range(3):
        values = {k: v * random.uniform(0.7, 1) for k, v in {**model.parameters, **starts}.items()}
        assert value(formula.text(expression), values) == pytest.approx(
            value(expected, values), rel=1e-12
        )


def test_matrices_and_r0_read_like_the_paper():
    found = derived(sweep.load("diarrhoea"))
    assert formula.text(found.r0) == "Lambda*beta/(mu*(gamma + mu))"
    assert formula.latex(found.r0) == r"\frac{\Lambda \beta}{\mu \left(\gamma + \mu\right)}"
    texts = [[formula.text(x) for x in matrix] for matrix in (found.F, found.V, found.K)]
    assert found.infected == ["I", "T"]
    assert texts == [
        ["Lambda*beta/mu", "0", "0", "0"],
        ["gamma + mu", "0", "-gamma*p", "mu + sigma"],
        ["Lambda*beta/(mu*(gamma + mu))", "0", "0", "0"],
    ]


def test_a_long_total_keeps_its_symbol(build):
    equations = "S = -b*S*I; E = b*S*I - E; I = E - g*I; R = g*I"
    found = derived(build(equations, "E I", b=2, g=3, S=1))
    assert formula.text(found.r0) == "S_free*b/g"
    assert list(map(formula.text, found.where.values())) == ["E(0) + I(0) + R(0) + S(0)"]


def test_two_routes_with_vaccination():
    model = sweep.load("typhoid-sveirs")
    expected = (
        "(1 - K)*beta*Lambda*(omega1 + mu)/(mu*(mu + omega1 + theta))/(eta + mu + d2)"
        "*(1 - p + p*alpha*(1 - K)/(mu + d1 + alpha*(1 - K)))"
    )
    found = derived(model).r0
    assert_same(found, expected, model)
    assert len(formula.text(found).replace(" ", "")) <= len(expected.replace(" ", ""))


def test_each_pathogen_has_a_formula():
    model = sweep.load("malaria-typhoid")
    found = derived(model)
    malaria = "sqrt(alpha1*alpha2*b_m^2*Lambda_m*mu_h/(mu_m^2*Lambda_h*(mu_h + alpha_h + omega)))"
    typhoid = (
        "r/mu_b + beta*Lambda_h*(p_i*(mu_h + gamma) + p_c*alpha_t)"
        "/(mu_h*mu_b*(mu_h + lambda + eta + alpha_t)*(mu_h + gamma))"
    )
    assert_same(found.pathogens["malaria"], malaria, model)
    assert_same(found.pathogens["typhoid"], typhoid, model)
    assert_same(found.r0, f"max({malaria}, {typhoid})", model)


@pytest.mark.parametrize(
    ("equations", "infected", "expected"),
    [
        ("S = -b*S*I; I = b*S*I - g*I; R = g*I", "I", "b*(S(0) + I(0) + R(0))/g"),
        ("S = S*(r - m - c*S) - b*S*I; I = b*S*I - g*I", "I", "b*(r - m)/(c*g)"),
        (
            "S = r*V - c*S - b*S*I; V = c*S - r*V; I = b*S*I - g*I",
            "I",
            "b*(S(0) + V(0) + I(0))*r/(r + c)/g",
        ),
        (
            "I = (b*Y + c*I)*(1 - I) - g*I; Y = r*I*(1 - Y) - m*Y",
            "I Y",
            "(c/g + sqrt((c/g)^2 + 4*b*r/(g*m)))/2",
        ),
        (
            "I = b*Y*(1 - I) - g*I; X = c*I*(1 - X) - m*X; Y = r*X*(1 - Y) - m*Y",
            "I X Y",
            "(b*c*r/(g*m^2))^(1/3)",
        ),
    ],
)
def test_other_kinds_of_model(build, equations, infected, expected):
    start = {"S": 9} if equations.startswith("S") else {}
    model = build(equations, infected, b=0.9, g=0.2, r=0.7, m=0.1, c=0.03, I=0.5, **start)
    assert_same(derived(model).r0, expected, model)


def test_a_state_with_no_formula_stays_a_symbol(build):
    model = build("S = exp(-S) - sin(S/9) - b*S*I; I = b*S*I - g*I", "I", b=0.9, g=0.2, S=1)
    found = derived(model, seconds=0.5)
    assert formula.text(found.r0) == "S_free*b/g"
    (free,) = map(float, found.where.values())
    assert np.exp(-free) == pytest.approx(np.sin(free / 9), rel=1e-12)


def test_decimals_cancel_in_a_matrix_of_rank_one():
    shares = {"A": 0.3, "B": 0.7, "C": 1.1}

    def equations(t, y, p):
        force = p.beta * (0.6 * y.A + y.B + y.C) / 2
        return {x: share * force - p.gamma * y[x] for x, share in shares.items()}

    model = sweep.Model(
        equations,
        initial=dict.fromkeys(shares, 1),
        parameters={"beta": 2, "gamma": 1},
        infected=list(shares),
        new_infections=lambda t, y, p: {
            x: f + p.gamma * y[x] for x, f in equations(t, y, p).items()
        },
    )
    assert_same(derived(model).r0, "(0.6*0.3 + 0.7 + 1.1)/2*beta/gamma", model)
    assert formula.latex(sympy.Float(5) * sympy.Symbol("a")) == "5 a"


def test_no_closed_form_is_said_so():
    threshold = ReproductionNumber(Flat(seasonal_seir(3)))
    found = formula.formulas(threshold)
    assert found.r0 is None and found.K.shape == (6, 6)
    assert "no closed form" in found.note
    assert "within 0 seconds" in formula.formulas(threshold, seconds=0).note


def test_the_time_limit_works_off_the_main_thread():
    def endless():
        while True:
            sympy.factor(sympy.Symbol("x") ** 12 - time.perf_counter_ns())

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(within, 0.05, endless).result() is None
    before = sys.gettrace()
    assert within(9, lambda: 3) == 3
    assert sys.gettrace() is before


@pytest.mark.parametrize("name", ["typhoid-carrier", "malaria-typhoid"])
def test_printed_equations_are_the_model(name):
    model = sweep.load(name)
    flat = Flat(model)
    printed, scope = formula.equations(flat), flat.scope(0.0, flat.y0, flat.p, flat.y0)
    rates = [value(formula.text(rate), scope) for rate in printed.rates.values()]
    np.testing.assert_allclose(rates, flat.field(0.0, flat.y0, flat.p), rtol=1e-12)
    for label, definition in printed.definitions.items():
        assert value(formula.text(definition), scope) == pytest.approx(float(scope[label]))


@pytest.mark.parametrize(
    "written",
    [
        "(a if t < 30 else 2*a)",
        "(a if (t <= 3 and X > 1) else 0)",
        "abs(X)*max(X, a)",
        "a*cos(2*pi*t/365)",
        "0.3*(X + a)",
        "X^a - X*(a + 1)",
    ],
)
def test_formulas_come_back_as_written(build, written):
    printed = formula.equations(Flat(build(f"X = {written}", [], a=1)))
    assert formula.text(printed.rates["X"]) == written


def test_names_in_latex():
    names = ["mu_h", "omega1", "X_SS", "term", "birth_rate_2", "C[0,1]", "S*", "I(0)", "_x"]
    assert [formula.latex(sympy.Symbol(name)) for name in names] == [
        r"\mu_{h}",
        r"\omega_{1}",
        r"X_{\mathit{SS}}",
        r"\mathit{term}",
        r"\mathit{birth}_{\mathit{rate\_2}}",
        "C[0,1]",
        "{S^{*}}",
        "I(0)",
        r"\mathit{\_x}",
    ]
