import numpy as np
import pytest
from pytest import approx

import sweep
from tests.common import ENGINES, model, run, sir

CHANCE = {"q": "extinction_probability()"}


def counts(**options):
    return sir(**options).with_values({"S(0)": 998, "I(0)": 2, "beta": 0.0005})


@pytest.mark.parametrize("engine", ENGINES)
def test_an_sir_dies_out_with_a_power_of_one_over_r0(engine):
    r0, first = np.array([0, 0.5, 1, 1 + 1e-7, 2, 1e5]), np.array([0, 1, 3])
    closed = counts().with_values({"S(0)": "1000 - I(0)"})
    outputs = CHANCE | {"e": "elasticity(extinction_probability(), gamma)"}
    result = run(closed, {"beta": r0 / 4000, "I(0)": first}, outputs, engine=engine)
    assert result.q.values == approx(np.maximum(r0, 1)[:, None] ** -first, rel=1e-9, abs=0)
    assert result.e.values == approx(np.outer(r0 > 1, first), abs=1e-6)


def test_groups_with_a_latent_stage_match_the_iterated_generating_function():
    contacts, gamma = np.array([[0.9, 0.4, 0], [0.2, 0.1, 0.15], [0, 0.2, 0.3]]), [0.3, 0.25, 0.2]

    def equations(t, y, p):
        infection = y.S * (contacts @ (y.I / (y.S + y.E + y.I)))
        latent = infection - (0.5 + 0.1) * y.E
        return {"S": -infection, "E": latent, "I": 0.5 * y.E - np.array(gamma) * y.I}

    initial = {"S": [999, 1000, 998], "E": [1, 0, 0], "I": [0, 0, 2]}
    exposed = ill = np.zeros(3)
    for _ in range(2000):
        ill = (gamma + ill * (exposed @ contacts)) / (gamma + contacts.sum(axis=0))
        exposed = (0.1 + 0.5 * ill) / 0.6
    result = run(model(equations, initial, infected=["E", "I"]), outputs=CHANCE)
    assert result.q.item() == approx(exposed[0] * ill[2] ** 2, rel=1e-9)


def test_pathogens_multiply_though_one_is_at_its_threshold():
    def equations(t, y, p):
        a, b = p.a * y.S * y.A / 100, p.b * y.S * y.B / 100
        return {"S": -a - b, "A": a - y.A, "B": b - y.B}

    infected = {"x": "A", "y": "B"}
    both = model(equations, {"S": 98, "A": 1, "B": 1}, {"a": 4, "b": 2}, infected=infected)
    assert run(both, {"b": [0.5, 1, 2]}, CHANCE).q.values == approx([0.25, 0.25, 0.125])


def test_shedding_is_a_birth_and_a_doubt_about_the_uninfected_is_no_matter():
    """A case sheds at 3 and recovers at 1; what is shed infects at 2 and decays at 1."""

    def equations(t, y, p):
        infection = p.beta * y.S * y.B
        growth = p.r * y.S * (1 - y.S / p.K)
        return {"S": growth - infection, "I": infection - p.g * y.I, "B": p.xi * y.I - p.d * y.B}

    values = {"beta": 0.02, "r": 1, "K": 100, "g": 1, "xi": 3, "d": 1}
    m = model(equations, {"S": 50, "I": 1, "B": 0}, values, infected=["I", "B"])
    result = run(m, outputs=CHANCE | {"d": "derivative(extinction_probability(), K)"})
    # The chance is (beta K + 1)/(4 beta K).
    assert [result.q.item(), result.d.item()] == approx([3 / 8, -1 / (4 * 0.02 * 100**2)])


def test_proportions_are_refused_or_flagged():
    with pytest.raises(sweep.SweepError, match="counts, not proportions"):
        run(sir(), outputs=CHANCE)
    with pytest.warns(sweep.SweepWarning, match="whole numbers"):
        result = sweep.run(counts(), {"I(0)": [0.5, 2], "gamma": [0.25, 0]}, CHANCE)
    assert np.isnan(result.q).values.tolist() == [[True, True], [False, True]]
    assert ((result.status != 0) == np.isnan(result.q)).all()
