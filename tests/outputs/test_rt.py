import jax
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import sweep
from tests.common import central, model, run, scipy_solve, sir

TIMES = np.array([0, 10, 25, 60.0])
CONTACTS = np.array([[9, 4, 1], [2, 6, 1.5], [0.5, 2, 3]])
SIZES, RECOVERY = np.array([2500, 6000, 1500.0]), np.array([0.3, 0.25, 0.2])


def along(m, *formulas, **options):
    outputs = {f"x{i}": f"series({formula})" for i, formula in enumerate(formulas)}
    result = run(m, outputs=outputs, time=60, times=TIMES, **options)
    return [result[name].values for name in outputs]


def ages():
    def equations(t, y, p):
        infection = p.q * y.S * (p.C @ (y.I / SIZES))
        return {"S": -infection, "I": infection - RECOVERY * y.I}

    start = np.array([5.0, 0, 0])
    initial, parameters = {"S": SIZES - start, "I": start}, {"q": 0.05, "C": CONTACTS}
    return model(equations, initial, parameters, infected=["I"], time=60)


def rt_of_ages(q, t):
    def rates(t, y):
        infection = q * y[:3] * (CONTACTS @ (y[3:] / SIZES))
        return [*-infection, *(infection - RECOVERY * y[3:])]

    s = scipy_solve(rates, (0, 60), [2495, 6000, 1500, 5, 0, 0]).sol(t)[:3]
    return max(abs(np.linalg.eigvals(q * s[:, None] * CONTACTS / (SIZES * RECOVERY))))


def test_rt_on_the_other_engine():
    (found,) = along(ages(), "Rt", engine="diffrax")
    assert found == approx([rt_of_ages(0.05, t) for t in TIMES], rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_rt_of_groups_is_a_spectral_radius(method):
    outputs = {"x": "series(Rt)", "low": "-peak(-Rt)"}
    result = run(ages(), outputs=outputs, times=TIMES, engine="simd", method=method)
    assert result.x.values == approx([rt_of_ages(0.05, t) for t in TIMES], rel=1e-5)
    assert result.low.item() == approx(rt_of_ages(0.05, 60), rel=1e-5)


def test_rt_has_elasticities():
    result = run(ages(), outputs={"e": "elasticity(at(Rt, 25), q)"})
    assert result.e.item() == approx(central(lambda q: rt_of_ages(q, 25), 0.05), rel=1e-4)


def test_rt_counts_the_living_and_follows_events_inputs_and_switches():
    def equations(t, y, p):
        infection = p.beta * p.contact * y.S * (y.I + 0.1) / (y.S + y.E + y.I + y.R)
        recovery = jax.numpy.where(t < 20, 0.1, 0.2) * y.I
        infected = {"E": infection - 0.5 * y.E, "I": 0.5 * y.E - recovery - 0.1 * y.I}
        return {"S": -infection, "R": recovery} | infected

    m = model(
        equations,
        {"S": 900, "E": 0, "I": 100, "R": 0},
        {"beta": 0.6},
        infected=["E", "I"],
        events=[{"at": 5, "set": {"beta": "beta/2"}}],
        inputs={"contact": {"times": [0, 60], "values": [1, 2], "between": "linear"}},
    )
    found, exact = along(m, "Rt", "beta*contact*S/(S + E + I + R)/(0.2 if t < 20 else 0.3)")
    assert found == approx(exact, rel=1e-12)


@pytest.mark.parametrize(
    "infection, exact",
    [
        ("beta*(N - E - I - A)*(I + eps*A)/N", "beta*(N - E - I - A)/N*(1/gamma + eps/0.2)/2"),
        ("beta*(N - E - I - A)*(I + 0.3*A)/N", "beta*(N - E - I - A)/N*(1/gamma + 0.3/0.2)/2"),
        ("beta*S*I/(N + 5*I)", "beta*S/(N + 5*I)/gamma/2"),
        (
            "S*(1 - exp(-beta*(I + eps*A)/N))",
            "S*(1 - exp(-beta*(I + eps*A)/N))/(I + eps*A)*(1/gamma + eps/0.2)/2",
        ),
        ("beta*S*(I/N)^1.2", "beta*S/N*(I/N)^0.2/gamma/2"),
        ("beta*S*min(I, 50)/N", "beta*S*min(1, 50/I)/N/gamma/2"),
    ],
)
def test_rt_is_the_incidence_for_each_case_however_it_is_written(tmp_path, infection, exact):
    (path := tmp_path / "model.toml").write_text(f"""
        infected = ["E", "I", "A"]
        parameters = {{ beta = 2, gamma = 0.25, eps = 0.4, N = 1000 }}
        initial = {{ S = 990, E = 0, I = 10, A = 0 }}
        [equations]
        S = "gamma*I + 0.2*A - {infection}"
        E = "{infection} - E"
        I = "E/2 - gamma*I"
        A = "E/2 - 0.2*A"
    """)
    found, exact = along(path, "Rt", exact)
    assert found == approx(exact, rel=1e-9)


def test_rt_of_hosts_and_vectors_starts_at_r0_and_ends_at_one():
    def equations(t, y, p):
        hosts, vectors = p.a * (1 - y.H) * y.V, p.b * (1 - y.V) * y.H
        return {"H": hosts - 0.1 * y.H, "V": vectors - 0.2 * y.V}

    m = model(equations, {"H": 1e-30, "V": 0}, {"a": 0.6, "b": 0.3}, infected=["H", "V"])
    result = run(m, outputs={"first": "at(Rt, 0)", "last": "final(Rt)", "R0": "R0"}, time=1000)
    assert [result[x].item() for x in ("first", "R0", "last")] == approx([3, 3, 1], rel=1e-5)


def test_each_pathogen_counts_those_who_have_the_other_as_hosts():
    def equations(t, y, p):
        a, b = p.a * (y.A + y.AB), p.b * (y.B + y.AB)
        return {
            "S": 0.1 * (y.A + y.B + y.AB) - (a + b) * y.S,
            "A": a * y.S - b * y.A - 0.1 * y.A,
            "B": b * y.S - a * y.B - 0.1 * y.B,
            "AB": a * y.B + b * y.A - 0.1 * y.AB,
        }

    initial, infected = {"S": 0.9, "A": 0.05, "B": 0.05, "AB": 0}, {"x": "A,AB", "y": "B,AB"}
    m = model(equations, initial, {"a": 0.3, "b": 0.2}, infected=infected)
    found = along(m, "Rt(x)", "Rt(y)", "Rt", "a*(S + B)/0.1", "b*(S + A)/0.1")
    assert np.array(found[:3]) == approx(np.array([*found[3:], np.maximum(*found[3:])]))


@pytest.mark.slow
def test_the_time_at_which_rt_of_groups_passes_one_and_its_elasticity():
    def exact(q):
        return brentq(lambda t: rt_of_ages(q, t) - 1, 0, 60)

    outputs = {"x": "first_time(Rt < 1)", "e": "elasticity(first_time(Rt < 1), q)"}
    result = run(ages(), outputs=outputs)
    assert [result.x.item(), result.e.item()] == approx([exact(0.05), central(exact, 0.05)], 1e-4)


@pytest.mark.parametrize("formula", ["final(Rt)", "peak(Rt)", "first_time(Rt < 1)"])
def test_a_run_without_a_way_out_of_infection_fails(formula):
    with pytest.warns(sweep.SweepWarning):
        result = sweep.run(sir(), {"gamma": [-0.01, 0, 0.25]}, {"x": formula}, time=5)
    assert (result.status != 0).values.tolist() == np.isnan(result.x).values.tolist() == [1, 1, 0]


def test_the_models_own_rt_wins():
    result = run(sir(parameters={"Rt": 7}), outputs={"own": "final(Rt)", "x": "at(Rt(), 0)"})
    assert [result.own.item(), result.x.item()] == approx([7, 1.98])


@pytest.mark.parametrize(
    "formula, cure", [("Rt", r"series\(Rt\)"), ("final(Rt(30))", r"at\(Rt, 30\)")]
)
def test_rt_is_refused_with_the_cure(formula, cure):
    with pytest.raises(sweep.SweepError, match=cure):
        run(sir(), outputs=formula)
