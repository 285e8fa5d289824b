import functools
from collections import OrderedDict
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from scipy.optimize import brentq

import sweep
from sweep import cache
from sweep.analysis.equilibria import derivatives
from sweep.analysis.equilibria.dynamics import Dynamics
from sweep.analysis.equilibria.equilibrium import described
from sweep.analysis.equilibria.search import Search
from sweep.analysis.equilibria.stability import routh_hurwitz
from sweep.compiler import machine
from sweep.model import Flat
from tests.analysis.equilibria import equilibrium_models as models

FOLD = 0.005787492383405412


def found(dynamics):
    return described(Search(dynamics), None)


def of(name, preset=None):
    return found(Dynamics(Flat(sweep.load(name, preset=preset))))


def state(equilibrium):
    return np.array(list(equilibrium.state.values()))


def verdicts(equilibria):
    return [equilibrium.stability for equilibrium in equilibria]


@functools.cache
def treatment():
    return Dynamics(Flat(models.saturated_treatment()), "beta")


@pytest.mark.parametrize(
    ("name", "preset", "expected", "eigenvalues"),
    [
        (
            "typhoid-sitr",
            "endemic",
            [0.7130434783, 0.0069989396, 0.0048603747, 0.0046289283],
            [-0.0002804878 + 0.0016004145j, -0.0002804878 - 0.0016004145j, -0.0084, -0.0144],
        ),
        ("typhoid-sitr", "disease-free", [1, 0, 0, 0], [-0.00004, -0.00804, -0.01404, -0.01404]),
        ("typhoid-sitr", "threshold", [1, 0, 0, 0], [0, -0.00004, -0.00804, -0.01404]),
        (
            "typhoid-sveirs",
            "endemic",
            [1961.198654, 4862.476001, 108.8984084, 71.64368971, 24.31346936],
            None,
        ),
        ("typhoid-sveirs", "disease-free", [40.48041216, 100.3646583, 0, 0, 0], None),
        ("typhoid-sveirs", "unsaturated", [40.48041216, 100.3646583, 0, 0, 0], None),
        (
            "typhoid-carrier",
            "endemic",
            [4041.157027, 51.19953956, 163.6745849, 60.47090575, 4319.543069, 1953.214452],
            None,
        ),
        (
            "diarrhoea",
            "endemic",
            [32.66666667, 12.30612245, 7.553413089, 114.1404645],
            [-0.09, -0.2295918367 + 0.5559564628j, -0.2295918367 - 0.5559564628j, -0.29],
        ),
        ("diarrhoea", "disease-free", [55.55555556, 0, 0, 0], None),
        ("diarrhoea", "untreated", [8.933333333, 52.97014925, 0, 104.7631841], None),
    ],
)
def test_reference_equilibria(name, preset, expected, eigenvalues):
    *others, last = of(name, preset)
    endemic = preset in ("endemic", "untreated")
    assert [(e.kind, e.stability) for e in others] == [("disease-free", "unstable")] * endemic
    assert last.kind == ("endemic" if endemic else "disease-free")
    assert last.stability == ("marginal" if preset == "threshold" else "stable")
    np.testing.assert_allclose(state(last), expected, rtol=1e-9, atol=5e-11)
    assert list(state(last) == 0) == [value == 0 for value in expected]
    if eigenvalues:
        np.testing.assert_allclose(last.eigenvalues, eigenvalues, rtol=0, atol=1e-10)


def test_two_pathogens_over_sixteen_decades():
    equilibria = {e.pathogens: e for e in of("malaria-typhoid")}
    both = equilibria.pop(("malaria", "typhoid"))
    assert set(equilibria) == {(), ("malaria",), ("typhoid",)}
    assert {(e.stability, e.type) for e in equilibria.values()} == {("unstable", "saddle")}
    expected = {"X_SS": 4.464272909, "X_II": 30.8254402, "X_RR": 9398906.0}
    expected |= {"I_m": 2469.283671, "B": 5456851.516}
    assert {name: both.state[name] for name in expected} == pytest.approx(expected, rel=2e-9)
    y = both.state
    assert y["X_SR"] == pytest.approx(0.038 * y["X_SI"] / (4e-5 + 1.917e-5 * y["B"]), 1e-12, 0)
    assert both.stability == "stable"
    np.testing.assert_allclose(both.eigenvalues[[0, -1]], [-3.9489e-5, -156.95], rtol=5e-5)
    assert len(both.hurwitz) == 15 and min(both.hurwitz) > 0


def test_a_backward_bifurcation_with_a_counter():
    free, saddle, endemic = found(treatment())
    assert [(e.stability, e.type) for e in (free, saddle, endemic)] == [
        ("stable", "node"),
        ("unstable", "saddle"),
        ("stable", "spiral"),
    ]
    levels = [saddle.state["I"], endemic.state["I"]]
    np.testing.assert_allclose(levels, [1.302790806, 25.58609808], rtol=1e-9)
    assert (free.state["cases"], endemic.state["cases"], endemic.neutral) == (0, np.inf, 1)


@pytest.mark.parametrize("shift", [1e-3, 1e-6, 1e-9])
def test_next_to_the_fold_and_the_threshold(shift):
    by_count = [["stable"], ["unstable", "stable"], ["stable", "unstable", "stable"]]
    for beta in np.outer([FOLD, 0.012], [1 - shift, 1 + shift]).flat:
        equilibria, expected = found(treatment().at(beta)), models.treatment_levels(beta)
        np.testing.assert_allclose([e.state["I"] for e in equilibria[1:]], expected, 1e-9, 1e-14)
        assert verdicts(equilibria) == by_count[len(expected)]


def test_on_the_fold_and_the_threshold():
    assert verdicts(found(treatment().at(FOLD))) == ["stable", "marginal"]
    assert verdicts(found(treatment().at(0.012))) == ["marginal", "stable"]


def test_up_to_four_endemic_states_against_one_equation_in_the_force():
    values = {"m": 0.002, "v": 0.003, "w": 0.01, "s": 0.3, "r": 0.03, "q": 1.0, "a": 6e-4}
    values |= {"g": 0.7, "k": 100.0, "beta": 1.0}
    m, v, w, s, r, q, a, g, k, _ = values.values()

    def reinfection(t, y, p):
        force = p.beta * y.I * (1 + k * y.I)
        return {
            "S": m - (force + m + v) * y.S + w * y.V,
            "V": v * y.S - (s * force + m + w) * y.V,
            "E": force * (y.S + s * y.V + r * y.R) - (q * force + a + m) * y.E,
            "I": (q * force + a) * y.E - (g + m) * y.I,
            "R": g * y.I - (r * force + m) * y.R,
        }

    def infectious(force):
        shielded = v / (s * force + m + w)
        entering = force * (1 + s * shielded) * m / (force + m + v - w * shielded)
        share = (q * force + a) / (g + m)
        return share * entering / (q * force + a + m - force * r * g * share / (r * force + m))

    def needed(force):
        return force / (infectious(force) * (1 + k * infectious(force)))

    initial = {"S": 1.0, "V": 0.0, "E": 0.0, "I": 0.01, "R": 0.0}
    model = sweep.Model(reinfection, initial=initial, parameters=values, infected=["E", "I"])
    dynamics, forces, counts = Dynamics(Flat(model), "beta"), np.geomspace(1e-12, 1e6, 9999), set()
    for beta in needed(np.geomspace(1e-5, 3, 12)):
        brackets = np.flatnonzero(np.diff(needed(forces) > beta))
        roots = [
            brentq(lambda x, beta=beta: needed(x) - beta, *forces[i : i + 2], xtol=1e-300)
            for i in brackets
        ]
        levels = sorted(e.state["I"] for e in found(dynamics.at(beta))[1:])
        np.testing.assert_allclose(levels, infectious(np.array(roots)), rtol=1e-9)
        counts.add(len(roots))
    assert max(counts) == 4


def test_vector_borne():
    model = models.vector_borne()
    p, analysis = model.parameters, sweep.analyze(model)
    hosts = np.roots([-p["mu2"], p["births"] - p["mu1"], p["immigration"]]).max()
    vectors, mu, nu = (p["eggs"] - p["nu1"]) / p["nu2"], p["mu1"] + p["mu2"] * hosts, p["eggs"]
    cycle = p["a"] ** 2 * p["b"] * p["c"] * vectors / hosts * p["sigma"] * p["tau"]
    cycle /= (p["sigma"] + mu) * (p["gamma"] + p["delta"] + mu) * (p["tau"] + nu) * nu
    assert pytest.approx(np.sqrt(cycle), rel=1e-10) == analysis.R0
    free, no_vectors, endemic = analysis.equilibria
    np.testing.assert_allclose(state(free), [hosts, 0, 0, 0, vectors, 0, 0], rtol=1e-12)
    np.testing.assert_allclose(state(no_vectors), [hosts, 0, 0, 0, 0, 0, 0], rtol=1e-12)
    assert verdicts(analysis.equilibria) == ["unstable", "unstable", "stable"]
    np.testing.assert_allclose(state(endemic), models.integrated(model, 3e5), rtol=1e-8)
    assert analysis.bifurcation_parameter == "a"
    assert analysis.critical_value == pytest.approx(p["a"] / np.sqrt(cycle), rel=1e-10)
    # Deaths from the disease put more bites on each host, so it persists below R0 = 1.
    assert analysis.bifurcation == "backward"
    below = found(Dynamics(Flat(model), "a").at(0.99 * analysis.critical_value))
    assert verdicts(e for e in below if e.kind == "endemic") == ["unstable", "stable"]


def test_closed_with_a_deaths_counter():
    analysis = sweep.analyze(models.closed_with_deaths().with_values({"omega": 0.1}))
    (free,) = analysis.equilibria
    assert pytest.approx(0.6 / 0.25) == analysis.R0
    assert analysis.conserved == {"S + I + R + D": 1000}
    assert free.state == {"S": 1000, "I": 0, "R": 0, "D": 0}
    np.testing.assert_allclose(free.eigenvalues, [0.35, 0, 0, -0.1], atol=1e-14)
    assert (free.stability, free.neutral, analysis.bifurcation) == ("unstable", 2, None)
    assert "a line of equilibria" in free.family


def test_stability_across_and_along_a_line_of_end_states():
    (free,) = sweep.equilibria(models.closed_sir())
    assert (free.state, free.stability) == ({"S": 1, "I": 0, "R": 0}, "unstable")
    assert "unstable above S = 0.5 and stable below" in free.family
    (free,) = found(Dynamics(Flat(models.closed_sir()), "beta").at(0.1))
    assert (free.stability, len(free.hurwitz)) == ("stable", 1)
    (free,) = found(Dynamics(Flat(models.closed_with_deaths())))
    assert "into R, the family is unstable above S = 416.667" in free.family


def test_age_structured():
    analysis = sweep.analyze(models.age_structured())
    r0 = 0.06 / 0.2 * np.linalg.eigvalsh(models.CONTACTS).max()
    assert (analysis.R0, analysis.critical_value) == pytest.approx((r0, 0.06 / r0), rel=1e-10)
    assert (analysis.bifurcation, analysis.bifurcation_parameter) == ("forward", "q")
    totals = {f"S[{i}] + I[{i}] + R[{i}]": size for i, size in enumerate(models.GROUPS)}
    assert analysis.conserved == totals
    free, endemic = analysis.equilibria
    assert (free.stability, endemic.stability, endemic.neutral) == ("unstable", "stable", 3)
    assert free.eigenvalues[0] == pytest.approx(0.2 * (r0 - 1))
    np.testing.assert_allclose(state(endemic)[3:6], models.age_prevalence(), rtol=1e-11)
    assert "not isolated" in endemic.family


@pytest.mark.parametrize(
    ("capacity", "verdict"),
    [(2, ("stable", "spiral")), (3, ("marginal", "centre")), (4, ("unstable", "spiral"))],
)
def test_around_a_hopf_point(capacity, verdict):
    *_, endemic = found(Dynamics(Flat(models.cycling()), "K").at(capacity))
    assert (endemic.stability, endemic.type) == verdict
    np.testing.assert_allclose(state(endemic), [1, 1 - 1 / capacity], rtol=1e-12)


def test_a_model_with_no_graph_and_no_infected_states():
    def ranked(t, y, p):
        return {"x": jnp.sort(y.x) * (1 - y.x * jnp.array([2.0, 1.0])), "total": y.x.sum()}

    equilibria = sweep.equilibria(sweep.Model(ranked, initial={"x": [0.1, 0.2], "total": 0}))
    (stable,) = [e for e in equilibria if e.stability == "stable"]
    assert stable.state == pytest.approx({"x[0]": 0.5, "x[1]": 1, "total": np.inf})
    assert stable.kind == "unclassified"


@pytest.mark.parametrize("roots", [[-1, -2, 3, -0.5 + 2j, -0.5 - 2j], [1, -1, 2j, -2j], [-3]])
def test_hurwitz_determinants_against_their_definition(roots):
    polynomial, minors = routh_hurwitz(np.array(roots, dtype=complex))
    np.testing.assert_allclose(np.array(polynomial, dtype=float), np.poly(roots))
    a = dict(enumerate(map(sympy.Rational, np.poly(roots))))
    hurwitz = sympy.Matrix(len(roots), len(roots), lambda i, j: a.get(2 * j - i + 1, 0))
    expected = [float(hurwitz[:k, :k].det()) for k in range(1, len(roots) + 1)]
    np.testing.assert_allclose(np.array(minors, dtype=float), expected, rtol=1e-11)


def test_hurwitz_determinants_beyond_the_range_of_floats():
    _, minors = routh_hurwitz(-np.geomspace(1e-8, 1e-2, 30).astype(complex))
    assert 0 < min(minors) < Decimal("1e-400")


def test_an_infinite_slope_at_the_disease_free_state():
    def power(t, y, p):
        infection = 3 * y.S * y.I**0.5
        return {"S": 1 - y.S - infection, "I": infection - 2 * y.I}

    model = sweep.Model(power, initial={"S": 1, "I": 0.1}, infected=["I"])
    with pytest.warns(sweep.SweepWarning, match="no finite slope"):
        free, endemic = found(Dynamics(Flat(model)))
    assert verdicts([free, endemic]) == ["unstable", "stable"]
    level = np.roots([6, 2, -3]).max() ** 2
    assert endemic.state == pytest.approx({"S": 1 - 2 * level, "I": level}, rel=1e-12)


def test_nothing_that_could_rest():
    assert sweep.equilibria(sweep.Model(lambda t, y, p: {"x": 1.0}, initial={"x": 0})) == []
    with pytest.raises(sweep.SweepError, match="has no states"):
        sweep.equilibria(sweep.Model(lambda t, y, p: {}, initial={}))


def test_a_flow_that_drives_a_state_negative():
    def vaccinated(t, y, p):
        return {"S": 1 - p.doses * y.V - y.S, "V": 1 - y.V}

    model = sweep.Model(vaccinated, initial={"S": 1, "V": 1}, parameters={"doses": 3})
    with pytest.warns(sweep.SweepWarning) as caught:
        analysis = sweep.analyze(model)
    assert (analysis.R0, analysis.equilibria) == (None, [])
    (warning,) = analysis.warnings
    assert warning.startswith("S can become negative: at S = 0 and V = 1 its rate is -2.")
    assert warning in [str(w.message) for w in caught]


def test_other_values_compile_nothing(monkeypatch):
    model = sweep.load("diarrhoea")
    sweep.equilibria(model)
    monkeypatch.setattr(machine.Code, "__init__", pytest.fail)
    p = model.parameters
    for beta in p["beta"] * np.array([0.7, 1.3]):
        _, endemic = sweep.equilibria(model.with_values({"beta": beta}))
        assert endemic.state["S"] == pytest.approx((p["gamma"] + p["mu"]) / beta, rel=1e-12)


def test_derivatives_by_xla_agree_with_those_from_the_graph(monkeypatch):
    def tables():
        monkeypatch.setattr(cache, "entries", OrderedDict())
        dynamics = Dynamics(Flat(models.age_structured()), "q").at(0.07)
        y, w, *u = dynamics.scattered(dynamics.typical(), 4, (-1, 1))
        return *dynamics(y)[:3], dynamics.curvature(y, w, np.array(u), 1.0)

    from_graph = tables()
    monkeypatch.setattr(derivatives, "_MOST_ENTRIES", 0)
    for one, other in zip(from_graph, tables(), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10)
