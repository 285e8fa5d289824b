import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import sweep
from tests.common import central, model, run, scipy_solve


def threshold(matrices, period):
    """The R for which x' = (F/R - V) x has a monodromy matrix with the spectral radius 1."""
    n = len(matrices(0)[0])

    def growth(r):
        def rates(t, x):
            new, transitions = map(np.array, matrices(t))
            return ((new / r - transitions) @ x.reshape(n, n)).ravel()

        path = scipy_solve(rates, (0, period), np.eye(n).ravel(), rtol=1e-10, dense_output=False)
        return np.log(max(abs(np.linalg.eigvals(path.y[:, -1].reshape(n, n)))))

    return brentq(growth, 1, 4, xtol=1e-11)


def seir():
    def equations(t, y, p):
        infection = p.beta * (1 + p.amplitude * jnp.cos(2 * jnp.pi * t / p.year)) * y.S * y.I
        return {"S": 0.02 * (1 - y.S) - infection, "E": infection - 3 * y.E, "I": 3 * y.E - 5 * y.I}

    values = {"beta": 8, "amplitude": 0.8, "year": 1}
    return model(equations, {"S": 0.5, "E": 0, "I": 0.01}, values, infected=["E", "I"], time=5)


def of_seir(year=1, amplitude=0.8):
    def matrices(t):
        beta = 8 * (1 + amplitude * np.cos(2 * np.pi * t / year))
        return [[0, beta], [0, 0]], [[3, 0], [-3, 5]]

    return threshold(matrices, year)


def sis(rate=lambda t, p: p.beta, **options):
    def equations(t, y, p):
        infection = rate(t, p) * y.S * y.I
        recovered = p.gamma * y.I - 0.001 * y.R
        return {"S": 0.001 * (1 - y.S) - infection, "I": infection - p.gamma * y.I, "R": recovered}

    values = {"beta": 1, "gamma": 0.2, "share": 0.6, "period": 365}
    return model(equations, {"S": 0.99, "I": 0.01, "R": 0}, values, infected=["I"], **options)


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_seasons_lower_the_threshold_of_an_seir_model(method):
    design = {"amplitude": [0, 0.8], "beta": [0, 0.08, 8, 800]}
    result = run(seir(), design, {"x": "periodic_R0(year)"}, method=method)
    assert result.x.values == approx(np.outer([1.6, of_seir()], [0, 0.01, 1, 100]), rel=1e-6)


def test_a_run_that_breaks_the_conditions_has_a_status():
    design = sweep.table({"amplitude": [0.8, 1.5, 0.8], "year": [0.5, 1, 0.7]})
    with pytest.warns(sweep.SweepWarning):
        result = sweep.run(seir(), design, {"x": "periodic_R0(1)"})
    assert result.status.values.tolist() == [0, 256, 16]
    assert result.x.values == approx([of_seir(0.5), np.nan, np.nan], rel=1e-6, nan_ok=True)


def test_the_cycle_of_logistic_mosquitoes_is_found_from_a_few():
    def capacity(t, xp):
        return 5000 * (1 + 0.9 * xp.cos(2 * np.pi * t / 365))

    def equations(t, y, p):
        hosts, vectors = 0.03 * y.Im * (1 - y.Ih / 1000), 0.06 * y.Sm * y.Ih / 1000
        total = y.Sm + y.Im
        births = 0.1 * total + p.r * total * (1 - total / capacity(t, jnp))
        infected = {"Ih": hosts - 0.02 * y.Ih, "Im": vectors - 0.1 * y.Im}
        return {"Sm": births - vectors - 0.1 * y.Sm} | infected

    def exact(r):
        path = scipy_solve(lambda t, m: r * m * (1 - m / capacity(t, np)), (-3650, 365), [1e3]).sol
        transitions = np.diag([0.02, 0.1])
        return threshold(lambda t: ([[0, 0.03], [6e-5 * path(t)[0], 0]], transitions), 365)

    m = model(equations, {"Sm": 1e-3, "Ih": 1, "Im": 0}, {"r": 0.02}, infected=["Ih", "Im"])
    result = run(m, outputs={"x": "periodic_R0(365)", "e": "elasticity(periodic_R0(365), r)"})
    assert result.x.item() == approx(exact(0.02), rel=1e-6)
    assert result.e.item() == approx(central(exact, 0.02, 1e-3), rel=1e-4)


def test_pulse_vaccination_and_its_elasticities_match_the_closed_form():
    def exact(period=365, share=0.6):
        refill = 1 - np.exp(-0.001 * period)
        after = (1 - share) * refill / (1 - (1 - share) * (1 - refill))
        return (1 - (1 - after) * refill / (0.001 * period)) / 0.2

    pulse = {"at": 400, "every": "period", "set": {"S": "(1 - share)*S", "R": "R + share*S"}}
    outputs = {"x": "periodic_R0(period)", "e": "elasticity(periodic_R0(period))"}
    result = run(sis(events=[pulse]), {"period": [180, 365]}, outputs)
    assert result.x.values == approx([exact(180), exact()], rel=1e-6)
    slopes = [1, -1, central(lambda x: exact(share=x), 0.6), central(exact, 365), 0, 0, 0]
    assert result.e.values[1] == approx(slopes, abs=1e-5)


def test_events_on_rates_and_on_the_infected_beside_switches_and_inputs():
    """With one infected state, R is the integral of F over that of V, to which a cull adds."""
    events = [
        {"at": 300, "every": 365, "set": {"beta": "beta/2"}},
        {"at": 400, "every": 365, "set": {"beta": "beta*2"}},
        {"at": [0, 100], "every": 365, "set": {"I": "I/10"}},
        {"when": "I > 0.1", "set": {"gamma": 5}},
    ]
    rain = {"times": [0, 100, 200], "values": [1, 2, 3], "between": "step", "period": 365}
    m = sis(lambda t, p: p.beta * p.rain * (t % 365 > 10), events=events, inputs={"rain": rain})
    infections = 25 / 2 + 65 + 2 * 100 + 3 * 100 + 3 * 65 / 2
    found = run(m, outputs={"x": "periodic_R0(365)"}).x.item()
    assert found == approx(infections / (0.2 * 365 + 2 * np.log(10)), rel=1e-6)


def test_pathogens_in_groups_with_opposite_seasons_in_a_closed_population():
    def equations(t, y, p):
        season = 1 + jnp.cos(2 * jnp.pi * t / 365) * np.array([1, -1])
        a, b = (beta * season * y.S * x for beta, x in ((p.a, y.A), (p.b, y.B)))
        return {"S": y.A + y.B - a - b, "A": a - y.A, "B": b - y.B}

    initial = {"S": [1.5, 0.5], "A": [0.5, 0], "B": [0, 0.5]}
    m = model(equations, initial, {"a": 1, "b": 2}, infected={"x": "A", "y": "B"})
    outputs = ["periodic_R0(365, x)", "periodic_R0(365)", "derivative(periodic_R0(365), S[0](0))"]
    result = run(m, outputs=dict(zip("abc", outputs, strict=True)))
    assert [result[name].item() for name in "abc"] == approx([2, 4, 2], rel=1e-6)


def one_state():
    def equations(t, y, p):
        return {"I": p.beta * (1 + jnp.sin(2 * jnp.pi * t / p.year)) * (1 - y.I) * y.I - y.I}

    return model(equations, {"I": 0.01}, {"beta": 3, "year": 1}, infected=["I"])


def test_it_is_a_pure_function_on_the_other_engine():
    assert sweep.function(one_state(), "periodic_R0(1)")({"beta": 2.0}).item() == approx(2)


def test_a_value_that_would_break_the_period_has_no_derivative():
    with pytest.warns(sweep.SweepWarning):
        result = sweep.run(one_state(), outputs={"e": "elasticity(periodic_R0(1))"})
    assert result.e.values == approx([1, np.nan, 0], nan_ok=True)


@pytest.mark.parametrize(
    "options",
    [
        {"rate": lambda t, p: jnp.where((t > 800) & (t < 800.1), 0.5, 1.0)},
        {"rate": lambda t, p: 1 + jnp.cos(2 * jnp.pi * t / 360)},
        {"events": [{"at": 30, "set": {"beta": 0.5}}]},
        {"events": [{"at": 30, "every": 100, "set": {"S": "S/2"}}]},
        {"events": [{"at": 30, "every": 365, "until": 800, "set": {"S": "S/2"}}]},
        {"events": [{"when": "S > 0.995", "set": {"S": "S/2"}}]},
    ],
)
def test_a_model_without_the_period_is_refused(options):
    with pytest.raises(sweep.SweepError, match="needs a model that repeats"):
        run(sis(time=1000, **options), outputs="periodic_R0(365)")
