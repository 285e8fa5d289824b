"""Derived formulas against those of papers, and proofs against models for which they must fail."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from sweep.analysis.equilibria.analyser import Analyser
from sweep.analysis.theory import model as symbolic
from sweep.analysis.theory.factoring import factored
from sweep.analysis.theory.global_stability import global_proof
from sweep.analysis.theory.local_stability import characteristic_polynomial, hurwitz_conditions
from sweep.analysis.theory.pontryagin import optimality_system
from sweep.analysis.theory.signs import Signs
from sweep.analysis.theory.theory import Theory, state_of
from sweep.control.controls import Controls
from sweep.control.goals import read_constraints, read_goal
from sweep.errors import SweepError
from sweep.formats import load
from sweep.model import Flat, Model


def formula(text):
    names = {name: sympy.Symbol(name) for name in ["S", "I", "N", "E", "beta", "gamma", "Lambda"]}
    return sympy.parse_expr(text, names)


def same(found, text):
    return sympy.cancel(found - formula(text)) == 0


@pytest.fixture
def flat(tmp_path):
    def build(equations, values, initial, infected=("I",)):
        lines = [f"infected = {list(infected)}", f"parameters = {{ {values} }}"]
        lines += [f"initial = {{ {initial} }}", "[equations]"]
        lines += ['{} = "{}"'.format(*line.split("=", 1)) for line in equations.split(";")]
        (tmp_path / "model.toml").write_text("\n".join(lines), "utf-8")
        return Flat(load(str(tmp_path / "model.toml")))

    return build


@pytest.fixture(scope="module")
def diarrhoea():
    study = Analyser(Flat(load("diarrhoea")))
    return Theory(study), study.with_equilibria(study.with_r0())


def test_the_region_and_the_equilibria_of_diarrhoea(diarrhoea):
    theory, analysis = diarrhoea
    (population,) = theory.populations()
    assert not theory.boundary()[1] and same(population.bound, "Lambda/mu")
    found = theory.endemic(theory.endemic_kinds(analysis)[0], analysis).states
    assert same(found[formula("S")], "(mu + gamma)/beta")
    assert same(found[formula("I")], "mu*(R0 - 1)/beta")


def test_ages_that_a_matrix_links_are_one_population():
    def equations(t, y, p):
        infection = 0.002 * y.S * y.I.sum()
        return {
            "S": p.B - infection - p.mu * y.S + p.A @ y.S,
            "I": infection - (0.3 + p.mu) * y.I + p.A @ y.I,
        }

    values = {"B": [10, 0], "mu": [0.02, 0.05], "A": [[-0.1, 0], [0.1, 0]]}
    start = {"S": [80, 400], "I": [1, 0]}
    model = Model(equations, initial=start, parameters=values, infected=["I"], time=1)
    theory = Theory(Analyser(Flat(model), None))
    (population,) = theory.populations(general=False)
    assert float(population.bound.xreplace(theory.model().values)) == pytest.approx(10 / 0.02)


def test_the_factors_of_the_characteristic_polynomial(diarrhoea):
    theory, analysis = diarrhoea
    state = theory.endemic(theory.endemic_kinds(analysis)[0], analysis).states
    known, rest = [state_of(analysis, 1)], theory.simplifier()
    found = characteristic_polynomial(theory.model(), theory.populations(), state, known, rest)
    *linear, (first, second) = found.factors
    assert {x for (x,) in linear} == {formula("mu"), formula("mu + sigma")}
    assert same(first, "mu*R0") and same(second, "mu*(mu + gamma)*(R0 - 1)")


def test_an_elasticity_is_given_only_if_it_has_the_right_number(diarrhoea):
    found = diarrhoea[0].elasticities("", {"gamma": -0.89 / 0.98, "beta": 2.0})
    assert list(found) == [formula("gamma")] and same(
        found[formula("gamma")], "-gamma/(gamma + mu)"
    )


def test_a_part_that_runs_out_of_time_says_so_and_spares_the_rest(diarrhoea, monkeypatch):
    theory, analysis = Theory(diarrhoea[0].study), diarrhoea[1]
    kind = theory.endemic_kinds(analysis)[0]
    theory.simplifier()
    with monkeypatch.context() as patch, pytest.raises(SweepError, match="ran out of time"):
        patch.setattr(symbolic, "SECONDS", 0.0)
        theory.endemic(kind, analysis)
    assert theory.global_stability(analysis)[1].general


def test_a_wrong_formula_is_refused(diarrhoea):
    theory, analysis = diarrhoea
    wrong, known = {formula("S"): formula("gamma/beta")}, [state_of(analysis, 1)]
    with pytest.raises(SweepError, match="numerical check"):
        characteristic_polynomial(theory.model(), [], wrong, known, theory.simplifier())


TREATED = "S=10 - beta*S*I - 0.1*S;I=beta*S*I - 0.2*I - I/(1 + 0.5*I)", "beta=0.009", "S=90, I=10"


def test_the_polynomial_of_a_backward_bifurcation_has_both_equilibria(flat):
    study = Analyser(flat(*TREATED))
    theory, analysis = Theory(study), study.with_equilibria(study.with_r0())
    found = theory.endemic(theory.endemic_kinds(analysis)[0], analysis)
    forces = np.roots([float(c.xreplace(theory.simplifier().values)) for c in found.coefficients])
    assert sorted(forces / 0.009) == pytest.approx([1.302790806, 25.58609808])


def proved(flat, general):
    """By the argument alone, without the guards that look at equilibria and the bifurcation."""
    theory = Theory(study := Analyser(flat))
    signs, groups = theory.signs(general=general), theory.populations(general=general)
    return global_proof(signs, groups, theory.disease_free(), float(study.r0.overall))


VACCINE = (
    "S=1 - beta*S*I - (mu + theta)*S + {0}*I;V=theta*S - (1 - e)*beta*V*I - mu*V;"
    "I=beta*(S + (1 - e)*V)*I - (gamma + mu)*I",
    "beta=0.01, mu=0.02, theta=0.05, e=0.8, gamma=0.2",
    "S=30, V=10, I=1",
)
VECTORS = (
    "S=1 - b*S*J/(S + I) - mu*S + g*I;I=b*S*J/(S + I) - (g + mu + {0})*I;"
    "M=5 - b*M*I/(S + I) - nu*M;J=b*M*I/(S + I) - nu*J",
    "b=0.1, mu=0.01, g=0.1, nu=0.1, d=0.05",
    "S=90, I=1, M=50, J=1",
    ("I", "J"),
)


@pytest.mark.parametrize("model, cause", [(VACCINE, "gamma"), (VECTORS, "d")])
def test_the_proof_fails_with_the_term_that_allows_a_backward_bifurcation(flat, model, cause):
    """Recovery into S beside a leaky vaccine (Kribs-Zaleta and Velasco-Hernandez 2000), and deaths
    of hosts from the disease (Chitnis, Cushing and Hyman 2006)."""
    equations, *rest = model
    assert proved(flat(equations.format(0), *rest), general=True).region
    for general in True, False:
        with pytest.raises(SweepError, match="H2"):
            proved(flat(equations.format(cause), *rest), general)


@pytest.mark.parametrize(
    "model, reason",
    [
        (TREATED, "H2"),
        (("S=-b*S*I;I=b*S*I - I", "b=0.5", "S=1, I=0.1"), "family"),
        (("S=S*(1 - S) - b*S*I;I=b*S*I - I", "b=0.5", "S=1, I=0.1"), "H1"),
        (("S=1 - b*I - S;I=b*S*I - I", "b=0.5", "S=1, I=0.1"), "non-negative"),
    ],
)
def test_what_is_not_true_is_not_shown(flat, model, reason):
    with pytest.raises(SweepError, match=reason):
        proved(flat(*model), general=False)


leaves = st.sampled_from([*map(formula, ["S", "I", "p", "1 - p", "beta", "exp(-I)", "2", "-1"])])
formulas = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.builds(lambda a, b: a + b, inner, inner),
        st.builds(lambda a, b: a - b, inner, inner),
        st.builds(lambda a, b: a * b, inner, inner),
        st.builds(lambda a, b: a / (1 + b**2), inner, inner),
    ),
    max_leaves=6,
)


@settings(max_examples=60, deadline=None)
@given(formulas)
def test_a_proved_sign_holds_and_factoring_keeps_the_value(diarrhoea, expression):
    symbols = [*map(formula, ["S", "I", "beta", "p"])]
    random = np.random.default_rng(0)
    points = [*10 ** random.uniform(-2, 2, (3, 200)), random.uniform(size=200)]
    values, again = sympy.lambdify(symbols, [expression, factored(expression)], "numpy")(*points)
    assert again == pytest.approx(values, rel=1e-6, abs=1e-7)
    if Signs(diarrhoea[0].model(), general=True).nonnegative(expression):
        assert np.min(values) > -1e-9


@pytest.mark.parametrize("degree", range(1, 7))
def test_the_hurwitz_conditions_agree_with_the_roots(degree):
    names, random = sympy.symbols(f"a:{degree}"), np.random.default_rng(degree)
    conditions = sympy.lambdify(names, hurwitz_conditions(names))
    for _ in range(100):
        matrix = random.normal(size=(degree, degree)) - 1.5 * np.eye(degree)
        is_stable = np.linalg.eigvals(matrix).real.max() < 0
        assert (min(conditions(*np.poly(matrix)[1:])) > 0) == is_stable


def conditions(flat, objective, sign, subject_to=()):
    goal, constraints = read_goal(objective, flat, "goal"), read_constraints(subject_to, flat)
    model, controls = symbolic.SymbolicModel(flat), Controls(flat, {"u": [0, 0.9]})
    return optimality_system(model, controls, goal, constraints, sign=sign)


# The control acts through a parameter that is a formula in it.
LOCKDOWN = "S=-b*S*I;I=b*S*I - gamma*I", 'u=0, beta=0.5, b="beta*(1 - u)", gamma=0.2', "S=1, I=0.1"


@pytest.mark.parametrize("sign", [1, -1])
def test_the_optimality_system_of_a_quadratic_cost(flat, sign):
    found = conditions(flat(*LOCKDOWN), f"{sign}*(integral(I + 2*u^2) + final(I)^2)", sign)
    S, infected, u = map(formula, "SIu")
    assert same(found.rates[S], "(lambda_S - lambda_I)*beta*(1 - u)*I")
    expected = f"-{sign} + (lambda_S - lambda_I)*beta*(1 - u)*S + gamma*lambda_I"
    assert same(found.rates[infected], expected)
    assert found.final == {S: 0, infected: 2 * sign * infected}
    inner = formula(f"Min(0.9, Max(0, (lambda_I - lambda_S)*beta*S*I/(4*{sign})))")
    for costate in -50, 0.1 * sign, 50:
        point = dict.fromkeys(inner.free_symbols, 0.7) | {formula("lambda_I"): 0.7 + costate}
        assert float(found.laws[u].formula.subs(point)) == pytest.approx(float(inner.subs(point)))


def test_a_budget_gives_a_multiplier_and_a_bang_bang_control(flat):
    (law,) = conditions(flat(*LOCKDOWN), "integral(I)", 1, ["integral(u) <= 10"]).laws.values()
    assert same(law.slope, "nu_1 + (lambda_S - lambda_I)*beta*S*I")
    assert law.kind == "linear" and law.formula.args[0].expr == 0
