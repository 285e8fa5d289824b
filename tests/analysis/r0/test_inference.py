"""New infections found from the equations, against R0 worked out by hand."""

import copy
import math

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.analysis.r0.formula import formulas
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.model import Flat

VALUES = {"b": 0.9, "g": 0.2, "m": 0.02, "s": 0.5, "u": 0.3, "c": 0.004, "L": 1.0, "k": 40.0}
b, g, m, s, u, c, L, k = VALUES.values()
S0 = L / m
SIR = "S = L - m*S - n; I = n - (g + m)*I; R = g*I - m*R"


@pytest.mark.parametrize(
    ("incidence", "slope"),
    [
        ("b*S*I", b * S0),
        ("b*S*I/(S + I + R)", b),
        ("(1 - u)*b*S*I/(1 + k*I)", (1 - u) * b * S0),
        ("b*S*I - u*b*S*I", (1 - u) * b * S0),
        ("-(u - 1)*b*S*I", (1 - u) * b * S0),
        ("(b - c*I/(k + I))*S*I", b * S0),
        ("(b - c*S)*S*I", (b - c * S0) * S0),
        ("S*(1 - exp(-b*I))", b * S0),
        ("k*log(1 + b*I/k)*S", b * S0),
        ("b*S^u*I", b * S0**u),
        ("b*S*I*(1 + I^1.5)", b * S0),
        ("b*S*I/sqrt(S + I + R)", b * S0**0.5),
        ("b*S*I/(S + I + R) if S + I + R > 0 else 0", b),
        ("min(b*I, S)", b),
        ("b*S*I if t < 30 else u*b*S*I", b * S0),
        ("b*(1 + u*cos(t))*S*I", b * (1 + u) * S0),
    ],
)
def test_forms_of_incidence(build, swept, incidence, slope):
    model = build(SIR, "I", where=f"n = {incidence}", S=30, I=1, **VALUES)
    assert swept(model).overall == pytest.approx(slope / (g + m), rel=1e-12)


CASES = {
    "factored": ("S = L - S*(b*I + m); I = (b*S - g - m)*I", "I", b * S0 / (g + m)),
    "numbers only": (
        "S = 10 - 0.009*S*I - 0.1*S; I = 0.009*S*I - 0.2*I - I/(1 + 0.5*I)",
        "I",
        0.75,
    ),
    "deaths by crowding": (
        "S = L - c*S*(S + I) - b*S*I; I = b*S*I - c*I*(S + I) - g*I",
        "I",
        b * (L / c) ** 0.5 / (c * (L / c) ** 0.5 + g),
    ),
    "crowding in numbers": (
        "S = 4 - 0.01*S*(S + I) - 0.3*S*I; I = 0.3*S*I - 0.01*I*(S + I) - 0.5*I",
        "I",
        6 / 0.7,
    ),
    "no susceptible state": ("I = b*(k - I)*I/k - g*I", "I", b / g),
    "susceptibles as the rest": (
        "E = b*(k - E - I - R - V)*I - s*E; I = s*E - g*I; R = g*I - m*R; V = u - m*V",
        "E I",
        b * (k - u / m) / g,
    ),
    "Ross and Macdonald": (
        "X = b*k*Y*(1 - X) - g*X; Y = b*u*X*(1 - Y) - s*Y",
        "X Y",
        math.sqrt(b * k * b * u / (g * s)),
    ),
    "tracing by contact": (
        "S = L - m*S - b*S*I; I = b*S*I - c*S*I - g*I; Q = c*S*I - s*Q",
        "I Q",
        b * S0 / (g + c * S0),
    ),
    "limited beds": (
        "S = L - m*S - b*S*(I + u*H); I = b*S*(I + u*H) - g*I - s*I*(1 - H/k);"
        "H = s*I*(1 - H/k) - m*H",
        "I H",
        b * S0 / (g + s) * (1 + u * s / m),
    ),
    "shedding and growth": (
        "S = L - m*S - c*S*B; I = c*S*B - g*I; B = k*I + u*B*(1 - B/L) - s*B",
        "I B",
        c * S0 * k / (g * (s - u)),
    ),
    "direct and by water": (
        "S = L - m*S - S*(b*I + c*W); I = S*(b*I + c*W) - g*I; W = s*(I - W)",
        "I W",
        (b + c) * S0 / g,
    ),
    "relapse": (
        "S = L - m*S - b*S*I; I = b*S*I + u*R - (g + m)*I; R = g*I - (u + m)*R",
        "I R",
        b * S0 * (u + m) / ((g + m) * (u + m) - u * g),
    ),
    "leaky vaccine": (
        "S = L - (m + s)*S - b*S*I; V = s*S - m*V - u*b*V*I; I = b*(S + u*V)*I - g*I",
        "I",
        b * L / (m + s) * (1 + u * s / m) / g,
    ),
    "totals in another order": (
        "S = -b*S*I/(S + I + R); I = b*I*S/(R + I + S) - g*I; R = g*I",
        "I",
        b / g,
    ),
    "cure on contact with the immune": (
        "S = L - m*S - b*S*I; I = b*S*I - c*A*I - g*I; A = u - m*A + c*A*I",
        "I",
        b * S0 / (g + c * u / m),
    ),
    "susceptibles held constant": ("S = 0; I = b*S*I - g*I", "I", b * 30 / g),
}


@pytest.mark.parametrize("case", CASES)
def test_kinds_of_model(build, swept, case):
    equations, infected, expected = CASES[case]
    start = {"S": 30} if equations.startswith("S") else {}
    model = build(equations, infected, **start, **VALUES)
    assert swept(model).overall == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", ["typhoid-sitr", "typhoid-sveirs", "typhoid-carrier", "diarrhoea"])
def test_built_in_splits_can_be_inferred(swept, name):
    declared = sweep.load(name)
    bare = copy.copy(declared)
    bare._new_infections, bare._closed = None, False
    flat = Flat(bare)
    inferred = ReproductionNumber(flat).new_infections(0.0, flat.y0, flat.p)
    np.testing.assert_allclose(inferred, Flat(declared).new_infections(0.0, flat.y0, flat.p), 1e-13)


def test_split_is_shown(build):
    model = build(SIR, "I", where="N = S + I + R; n = (1 - u)*b*S*I/N", S=30, **VALUES)
    assert ReproductionNumber(Flat(model)).split() == {"I": "I*S*b*(1 - u)/N"}


@pytest.mark.parametrize(
    ("equations", "infected", "message"),
    [
        ("S = L - m*S - b*S*I; I = b*S*I + u*c*I - g*I", "I", r"unclear .* I\*c\*u .* of I "),
        ("S = -b*S*I; E = b*S*I + c*I - s*E; I = s*E - g*I", "E I", r"unclear .* I\*c .* of E "),
        ("S = m - u*m*I - b*S*I; E = b*S*I + u*m*I - s*E; I = s*E - m*I", "E I", "unclear"),
        ("S = -b*S*I; I = max(0, b*S*I - g*I)", "I", "unclear"),
        ("I = (b - g)*I", "I", "no term carries"),
        ("S = -b*S*I; E = b*S*I - s*E; I = s*E - g*I", "I", "latent ones too"),
        (SIR.replace("n", "b*S*I"), [], "--infected"),
    ],
)
def test_unclear_splits_are_refused(build, equations, infected, message):
    with pytest.raises(sweep.SweepError, match=message):
        ReproductionNumber(Flat(build(equations, infected, **VALUES)))


@pytest.mark.filterwarnings("error::sweep.SweepWarning")
def test_an_edge_based_model(build):
    equations = "theta = -b*phi; phi = b*phi*k*exp(k*(theta - 1)) - (b + g)*phi"
    model = build(equations, "phi", theta=1, phi=1e-4, **VALUES)
    assert sweep.r0(model) == pytest.approx(b * k / (b + g), rel=1e-12)
    with pytest.warns(sweep.SweepWarning, match="for the initial theta"):
        sweep.r0(model.with_values({"theta(0)": 0.999}))


def sorted_contacts(t, y, p):
    infection = y.S * jnp.sort(p.b * y.I)
    return {"S": p.L - p.m * y.S - infection, "I": infection - p.g * y.I}


def test_a_model_with_no_graph_needs_declarations():
    given = {"initial": {"S": [9.0], "I": [1.0]}, "parameters": VALUES, "infected": ["I"]}
    with pytest.raises(sweep.SweepError, match=r'"sort".*Declare new_infections'):
        sweep.r0(sweep.Model(sorted_contacts, **given))
    model = sweep.Model(
        sorted_contacts, **given, new_infections=lambda t, y, p: {"I": p.b * y.S * y.I}
    )
    threshold = ReproductionNumber(Flat(model))
    assert threshold.at(0.0)[0].overall == pytest.approx(b * S0 / g, rel=1e-12)
    assert "no formula" in formulas(threshold).note
    # In a closed population it cannot tell who was susceptible.
    closed = Flat(model.with_values({"L": 0, "m": 0})).p
    assert np.isnan(threshold.at(0.0, closed)[0].overall)


def test_reinfection_of_the_latent_is_no_negative_new_infection():
    def equations(t, y, p):
        force = p.b * y.I / (y.S + y.E + y.I)
        return {
            "S": p.L - force * y.S - p.m * y.S,
            "E": force * y.S - p.u * force * y.E - (p.s + p.m) * y.E,
            "I": p.u * force * y.E + p.s * y.E - (p.g + p.m) * y.I,
        }

    initial = {"S": 30, "E": 15, "I": 5}
    flat = Flat(sweep.Model(equations, initial=initial, parameters=VALUES, infected=["E", "I"]))
    new = ReproductionNumber(flat).new_infections(0.0, flat.y0, flat.p)
    np.testing.assert_allclose(new, [0, b * 30 * 5 / 50, 0])
