"""The disease-free state and its movement, against closed forms."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import sweep
from sweep import Status


def state(threshold, p, y0):
    return threshold.disease_free(0.0, p, y0)


def slopes(threshold, p, y0):
    return jax.value_and_grad(lambda *x: threshold(0.0, *x).overall, (0, 1))(p, y0)


CLOSED = {
    "SIR": ("S = -b*S*I; I = b*S*I - g*I; R = g*I", "I", {"S": 7, "I": 1, "R": 2}, [10, 0, 0]),
    "SIS": ("S = g*I - b*S*I; I = b*S*I - g*I", "I", {"S": 7, "I": 3}, [10, 0]),
    "births match deaths": (
        "S = m*(S + I + R) - m*S - b*S*I; I = b*S*I - (g + m)*I; R = g*I - m*R",
        "I",
        {"S": 7, "I": 1, "R": 2},
        [10, 0, 0],
    ),
    "cases are counted": (
        "C = m*E; S = -b*S*I; E = b*S*I - m*E; I = m*E - g*I; R = (1 - u)*g*I; D = u*g*I",
        "E I",
        {"C": 3, "S": 6, "E": 1, "I": 1, "R": 2},
        [3, 10, 0, 0, 0, 0],
    ),
    "rare cases are counted": (
        "S = -b*S*I; I = b*S*I - g*I - m^11*I; Q = m^11*I - u*Q; R = g*I + u*Q; C = m^11*I",
        "I Q",
        {"S": 9, "I": 1, "C": 3},
        [10, 0, 0, 0, 3],
    ),
    "water is not people": (
        "S = -b*S*W; I = b*S*W - g*I; W = m*I - u*W; R = g*I",
        "I W",
        {"S": 7, "I": 1, "W": 500, "R": 2},
        [10, 0, 0, 0],
    ),
    "virions are not cells": (
        "T = -b*T*V; I = b*T*V - g*I; V = 100*g*I - u*V",
        "I V",
        {"T": 9, "I": 1, "V": 500},
        [10, 0, 0],
    ),
    "hosts and vectors": (
        "S = -b*S*Y; I = b*S*Y - g*I; R = g*I; X = m*Y - b*X*I; Y = b*X*I - m*Y",
        "I Y",
        {"S": 7, "I": 1, "R": 2, "X": 80, "Y": 20},
        [10, 0, 0, 100, 0],
    ),
    "reinfection": (
        "S = -b*S*I; I = b*(S + u*R)*I - g*I; R = g*I - u*b*R*I",
        "I",
        {"S": 2, "I": 1, "R": 7},
        [10, 0, 0],
    ),
    "reinfection as immunity wanes": (
        "S = -b*S*I; I = b*(S + u*R + g*W)*I - g*I; R = g*I - u*b*R*I - m*R; W = m*R - g*b*W*I",
        "I",
        {"S": 2, "I": 1, "R": 3, "W": 4},
        [10, 0, 0, 0],
    ),
    "the vaccinated stay so": (
        "S = -b*S*I; V = 0; I = b*S*I - g*I; R = g*I",
        "I",
        {"S": 5, "V": 3, "I": 1, "R": 1},
        [7, 3, 0, 0],
    ),
    "a leaky vaccine gains nobody": (
        "S = -b*S*I; V = -(1 - u)*b*V*I; I = b*S*I + (1 - u)*b*V*I - g*I; R = g*I",
        "I",
        {"S": 5, "V": 3, "I": 1, "R": 1},
        [7, 3, 0, 0],
    ),
    "most are vaccinated, with a rate of their own": (
        "S = g*I - b*S*I; V = -u*V*I; I = b*S*I + u*V*I - g*I",
        "I",
        {"S": 2, "V": 6, "I": 2},
        [2.5, 7.5, 0],
    ),
    "most have recovered, with a rate of their own": (
        "S = -b*S*I; I = b*S*I + u*R*I - g*I; R = g*I - u*R*I",
        "I",
        {"S": 2, "I": 1, "R": 7},
        [10, 0, 0],
    ),
    "only the infected travel": (
        "S = g*I - b*S*I; I = b*S*I - g*I - m*I; X = g*Y - u*b*X*Y; Y = u*b*X*Y - g*Y + m*I",
        "I Y",
        {"S": 9, "I": 1, "X": 5},
        [10, 0, 5, 0],
    ),
    "vaccination and waning": (
        "S = g*V - u*S - b*S*I; V = u*S - g*V; I = b*S*I - m*I; R = m*I",
        "I",
        {"S": 8, "I": 1, "R": 1},
        [4, 6, 0, 0],
    ),
    "contacts in isolation recover": (
        "S = -b*S*I; I = (1 - u)*b*S*I - g*I; Q = u*b*S*I - m*Q; R = g*I + m*Q",
        "I",
        {"S": 6, "I": 1, "Q": 1, "R": 2},
        [10, 0, 0, 0],
    ),
    "contacts are vaccinated": (
        "S = -b*S*I - u*S*I; V = u*S*I; I = b*S*I - g*I; R = g*I",
        "I",
        {"S": 5, "V": 3, "I": 1, "R": 1},
        [7, 3, 0, 0],
    ),
    "a share of the recoveries is shed": (
        "S = -b*S*W; I = b*S*W - g*I; W = u*g*I - m*W; R = g*I",
        "I W",
        {"S": 7, "I": 1, "W": 500, "R": 2},
        [10, 0, 0, 0],
    ),
    "rates written as numbers": (
        "S = -b*S*W; I = b*S*W - 0.2*I; W = 0.1*I - 0.5*W; R = 0.2*I",
        "I W",
        {"S": 7, "I": 1, "W": 500, "R": 2},
        [10, 0, 0, 0],
    ),
    "a share of the recoveries is counted": (
        "C = u*g*I; S = -b*S*I; I = b*S*I - g*I; R = g*I",
        "I",
        {"C": 3, "S": 7, "I": 1, "R": 2},
        [3, 10, 0, 0],
    ),
    "only some fall ill, but all are counted": (
        "C = m*E; S = -b*S*I; E = b*S*I - m*E; I = u*m*E - g*I; R = g*I",
        "E I",
        {"C": 3, "S": 6, "E": 1, "I": 1, "R": 2},
        [3, 10, 0, 0, 0],
    ),
    "second infections come at the same rate": (
        "S = -b*S*(I + J); I = b*S*(I + J) - g*I; R = g*I + m*J - b*R*(I + J);"
        "J = b*R*(I + J) - m*J",
        "I J",
        {"S": 6, "I": 1, "R": 2, "J": 1},
        [10, 0, 0, 0],
    ),
    "unrelated rates": (
        "S = -b*S*I; E = b*S*I - u*E; I = g*E - m*I; R = m*I",
        "E I",
        {"S": 6, "E": 1, "I": 1, "R": 2},
        [10, 0, 0, 0],
    ),
}


@pytest.mark.parametrize("case", CLOSED)
def test_everyone_in_a_closed_population_is_susceptible(build, swept, case):
    equations, infected, start, expected = CLOSED[case]
    y, status = swept(build(equations, infected, b=0.9, g=0.2, m=0.1, u=0.3, **start), state)
    assert status == 0
    assert y[0] == pytest.approx(expected, rel=1e-13, abs=1e-14)


@pytest.mark.parametrize("leak", ["0", "e*b*V*I"])
def test_a_campaign_that_may_be_off_and_reaches_the_recovered(build, swept, leak):
    model = build(
        f"S = -b*S*I - u*S; V = u*(S + R) - {leak}; I = b*S*I + {leak} - g*I; R = g*I - u*R",
        "I", b=0.1, g=0.2, e=0.5, u=0.1, S=5, V=3, I=1, R=1,
    )  # fmt: skip
    expected = [3.5, 0] if leak == "0" else [4.25, 2.5]
    assert swept(model, u=[0, 0.1]).overall == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("waning", ["0", "w*R"])
def test_reinfection_that_is_off_is_the_lower_rate_on_any_scale(build, swept, waning):
    model = build(
        f"S = {waning} - b*S*I; I = b*S*I + c*R*I - g*I; R = g*I - c*R*I - {waning}",
        "I", b=1e-6, c=0, g=0.2, w=0, S=6e5, I=1e5, R=3e5,
    )  # fmt: skip
    assert swept(model, c=[0, 5e-7]).overall == pytest.approx([5, 5], rel=1e-13)


def test_vaccination_at_birth_is_not_recovery(build, swept):
    model = build(
        "S = (1 - p)*m*N - b*S*I - m*S; V = p*m*N - m*V; I = b*S*I - (g + m)*I; R = g*I - m*R",
        "I", where="N = S + V + I + R", b=0.1, g=0.2, m=0.05, p=0.5, S=5, V=3, I=1, R=1,
    )  # fmt: skip
    assert swept(model, m=[0, 0.05]).overall == pytest.approx([3.5, 2], rel=1e-13)


def test_closed_derivatives_keep_the_total(build, swept):
    equations, infected, start, _ = CLOSED["vaccination and waning"]
    model = build(equations, infected, b=0.9, g=0.2, m=0.1, u=0.3, **start)
    g, u = np.array([0.2, 1e-7, 0.2, 3.0]), np.array([0.3, 5.0, 0.0, 1e-8])
    value, (by_p, by_start) = swept(model, slopes, g=g, u=u)
    assert value == pytest.approx(90 * g / (g + u), rel=1e-12)
    assert by_p[:, 1] == pytest.approx(90 * u / (g + u) ** 2, rel=1e-7, abs=1e-15)
    assert by_p[:, 3] == pytest.approx(-90 * g / (g + u) ** 2, rel=1e-11)
    assert by_start == pytest.approx(np.tile(value[:, None] / 10, 4), rel=1e-12)


def test_a_population_may_close_within_a_sweep(build, swept):
    model = build("S = L - m*S - b*S*I; I = b*S*I - (g + m)*I; R = g*I - m*R", "I",
                  b=0.1, g=0.2, m=0.1, L=3, S=7, I=1, R=2)  # fmt: skip
    result = swept(model, L=[3, 0, 3, 0, -1], m=[0.1, 0, 0, 0.1, 0.1])
    assert result.overall == pytest.approx([10, 5, np.nan, 0, np.nan], nan_ok=True)
    assert list(result.status) == [0, 0, 32, 0, 32]


LOGISTIC = "S = r*S*(1 - (S + I)/K) - b*S*I; I = b*S*I - g*I"


def test_logistic_growth_leaves_the_empty_population(build, swept):
    random = np.random.default_rng(0)
    r, K, start = 10 ** random.uniform([-6, -3, -9], [3, 9, 12], (500, 3)).T
    start[:20] = 0
    model = build(LOGISTIC, "I", r=1, K=1, b=0.3, g=0.2)
    value, (by_p, by_start) = swept(model, slopes, r=r, K=K, **{"S(0)": start})
    assert value == pytest.approx(1.5 * K, rel=1e-12)
    assert by_p[:, 1] == pytest.approx(1.5, rel=1e-12)
    assert np.abs(by_p[:, 0] * r / value).max() < 1e-12
    assert not by_start.any()


def test_stages_with_crowded_larvae(build, swept):
    model = build(
        "A = f*(1 - A/K)*(M + Y) - (e + d)*A; M = e*A - m*M - b*M*I; Y = b*M*I - m*Y;"
        "S = n*(I + R) - b*S*Y; I = b*S*Y - (g + n)*I; R = g*I - n*R",
        "I Y",
        f=5, K=1e6, e=0.1, d=0.2, m=0.1, b=1e-4, g=0.2, n=4e-5, S=990, I=10, M=1,
    )  # fmt: skip
    f = np.array([0.31, 5, 500, 0.2, 0.29])
    adults = 1e6 * np.maximum(1 - 0.3 / f, 0)
    expected = np.sqrt(1e-8 * adults * 1000 / (0.1 * (0.2 + 4e-5)))
    assert swept(model, f=f).overall == pytest.approx(expected, rel=1e-11)


def test_ricker_births_with_vaccination(build, swept):
    model = build(
        "S = f*N*exp(-N/K) - (m + v)*S - b*S*I; V = v*S - m*V; I = b*S*I - g*I",
        "I", where="N = S + V + I", f=1, K=100, m=1e-4, v=0.3, b=0.1, g=0.2, S=1,
    )  # fmt: skip
    f, v = np.array([2e-4, 1e-3, 5e-4, 1e-2]), np.array([0.3, 1e-5, 0, 10])
    expected = 0.5 * 100 * np.log(f / 1e-4) * 1e-4 / (1e-4 + v)
    assert swept(model, f=f, v=v).overall == pytest.approx(expected, rel=1e-10)


def test_a_nonlinear_closed_population(build, swept):
    model = build("S = w*V - v*S/(1 + S) - b*S*I; V = v*S/(1 + S) - w*V; I = b*S*I - g*I", "I",
                  w=0.01, v=2.0, b=0.1, g=0.2, S=990, I=10)  # fmt: skip
    free = brentq(lambda S: 0.01 * (1000 - S) - 2 * S / (1 + S), 0, 1000, xtol=1e-13)
    value, (_, by_start) = swept(model, slopes)
    assert value == pytest.approx(free / 2, rel=1e-11)
    assert by_start[0] == pytest.approx(0.005 / (0.01 + 2 / (1 + free) ** 2), rel=1e-10)


def test_the_start_chooses_between_survival_and_extinction(build, swept):
    model = build("S = S*(S/10 - 1)*(1 - S/100) - S*I; I = S*I - 50*I", "I")
    result = swept(model, **{"S(0)": [9, 11, 60, 1e4]})
    assert result.overall == pytest.approx([np.nan, 2, 2, 2], nan_ok=True)
    assert result.status[0] == Status.NO_DISEASE_FREE_STATE


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_predators_and_prey(build, swept, order):
    equations = ["P = P*(S/(1 + S) - 0.5) + 0.1*P*I", "S = S*(1 - S/K) - P*S/(1 + S) - b*S*I"]
    model = build(";".join(equations[order]) + "; I = b*S*I - 0.1*I - 0.2*P*I", "I",
                  K=2, b=3, P=0.3, S=0.5, I=0.1)  # fmt: skip
    K = np.array([0.8, 2, 2.9, 3.5])
    value, (by_p, _) = swept(model, slopes, K=K)
    leaving = 0.1 + 0.4 * (1 - 1 / K[1:3])
    # Past K = 3 the two cycle.
    assert value == pytest.approx([24, *(3 / leaving), np.nan], rel=1e-11, nan_ok=True)
    assert by_p[1:3, 0] == pytest.approx(-1.2 / (leaving * K[1:3]) ** 2, rel=1e-10)


@pytest.mark.parametrize(
    ("births", "status"),
    [
        ("0.1*S", Status.NO_DISEASE_FREE_STATE),
        ("-0.1*S", Status.NO_DISEASE_FREE_STATE),
        ("0.1*S + sqrt(S)", Status.NO_DISEASE_FREE_STATE),
        ("0.1*S - 1", Status.DISEASE_FREE_UNSTABLE),
    ],
)
def test_populations_that_do_not_settle_are_flagged(build, swept, births, status):
    result = swept(build(f"S = {births} - S*I; I = S*I - I", "I", S=5))
    assert result.status == status
    assert np.isnan(result.overall)


def test_a_declared_state_is_used_with_a_warning_if_it_moves(build):
    equations = "S = L - 0.1*S - S*I; V = 0; I = (S + V/2)*I - I"
    model = build(equations, "I", L=1, options={"disease_free": {"S": 10, "V": "2*L"}})
    assert sweep.r0(model) == 11
    with pytest.warns(sweep.SweepWarning, match="not a steady state: S would"):
        assert sweep.r0(model.with_values({"L": 2})) == 12
    with pytest.raises(sweep.SweepError, match="gives I a value"):
        sweep.r0(build(equations, "I", L=1, options={"disease_free": {"I": 1}}))


def test_a_count_that_cannot_be_told_from_the_recovered_gets_a_warning(build):
    start, values = "S = -b*S*I; I = b*S*I - g*I; ", {"b": 1, "g": 0.5, "S": 0.6, "I": 0.1}
    model = build(start + "C = g*I; R = g*I", "I", R=0.3, **values)
    with pytest.warns(sweep.SweepWarning, match="takes C for people"):
        assert sweep.r0(model) == pytest.approx(1.4)
    with pytest.warns(sweep.SweepWarning, match="put R first"):
        sweep.run(model, sweep.grid({"b": [1, 2]}), "R0")
    with pytest.warns(sweep.SweepWarning, match="takes R for people"):
        assert sweep.r0(build(start + "R = g*I; C = g*I", "I", R=0.3, **values)) == pytest.approx(2)
