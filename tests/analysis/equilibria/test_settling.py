import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import sweep
from sweep.analysis.equilibria.jumps import Jumps
from sweep.analysis.equilibria.settling import Settling
from sweep.engines.simd.backend import CompiledMap
from sweep.model import Flat
from sweep.numerics.abscissa import abscissa
from sweep.status import Status
from tests.analysis.equilibria import equilibrium_models as models


class Runs:
    """A model compiled once. A call gives the state, the dominant eigenvalue and the status."""

    def __init__(self, model, derivatives=False, eigenvalue=True):
        self.model, flat = model, Flat(model)
        settling, k = Settling(flat), flat.p.size
        self.names = [*flat.parameters.labels, *(f"{name}(0)" for name in flat.states.labels)]

        def settle(values):
            t, y, p, status = settling(0.0, values[:k], values[k:])
            return jnp.append(y, settling.dominant_eigenvalue(t, y, p) if eigenvalue else 0), status

        def row(values, direction):
            if not derivatives:
                return (*settle(values), 0.0)
            result, slope, status = jax.jvp(settle, (values,), (direction,), has_aux=True)
            return result, status, slope

        self.kernel = CompiledMap(row, len(self.names), len(self.names))

    def _run(self, values, by=None):
        flat = Flat(self.model.with_values(values))
        direction = np.array([name == by for name in self.names], dtype=float)
        return [part[0] for part in self.kernel(np.append(flat.p, flat.y0)[None], direction)]

    def __call__(self, values=None, **more):
        result, status, _ = self._run({**(values or {}), **more})
        return result[:-1], result[-1], status

    def slope(self, by, **values):
        """Of each state, and then of the dominant eigenvalue."""
        return self._run(values, by)[2]


@functools.cache
def runs(name, derivatives=False):
    model = getattr(models, name)() if hasattr(models, name) else sweep.load(name)
    return Runs(model, derivatives)


def final_size(ratio, s0=0.99, i0=0.01):
    return -lambertw(-ratio * s0 * np.exp(-ratio * (s0 + i0))).real / ratio


def test_diarrhoea_equilibrium_and_its_elasticities():
    run = runs("diarrhoea", True)
    y, growth, status = run()
    assert status == 0
    np.testing.assert_allclose(y, [32.66666667, 12.30612245, 7.553413089, 114.1404645], rtol=1e-9)
    assert growth == pytest.approx(-0.09, rel=1e-11)
    published = {"Lambda": 1.243781, "beta": 0.243781, "gamma": -1.129556, "mu": -0.358006}
    for name, elasticity in published.items():
        slope = run.slope(name)[1]
        assert slope * run.model.parameters[name] / y[1] == pytest.approx(elasticity, abs=1e-6)
    assert not run.slope("I(0)").any()


@pytest.mark.parametrize(
    ("values", "state", "growth"),
    [
        ({}, [0.7130434783, 0.0069989396, 0.0048603747, 0.0046289283], -0.0002804878),
        ({"mu": 4e-5, "beta": 0.002}, [1, 0, 0, 0], -4e-5),
        ({"mu": 4e-5, "beta": 0.01604}, [1, 0, 0, 0], 0),
        # With nobody infected the run stays where it is unstable.
        ({"I(0)": 0}, [1, 0, 0, 0], 0.023 - 0.0164),
    ],
)
def test_the_regimes_of_typhoid(values, state, growth):
    y, value, status = runs("typhoid-sitr")(values)
    assert status == 0
    np.testing.assert_allclose(y, state, atol=1e-10)
    assert value == pytest.approx(growth, abs=1e-10)


@pytest.mark.parametrize(
    ("mu", "beta", "gamma"), [(4e-6, 3.0, 0.3), (4e-5, 0.01604 * (1 + 1e-6), 0.01)]
)
def test_deep_troughs_and_a_hair_above_the_threshold(mu, beta, gamma):
    y, _, status = runs("typhoid-sitr")(mu=mu, beta=beta, gamma=gamma)
    assert status == 0
    assert y[1] == pytest.approx(mu * (1 / (0.006 + mu + gamma) - 1 / beta), rel=1e-8, abs=0)


@pytest.mark.slow
def test_badly_scaled_and_stiff():
    y, _, status = Runs(sweep.load("malaria-typhoid"), eigenvalue=False)()
    assert status == 0
    expected = [4.464272909, 30.8254402, 9398906.0, 2469.283671, 5456851.516]
    np.testing.assert_allclose(y[[0, 4, 11, 13, 14]], expected, rtol=2e-9)


def test_the_start_decides_between_two_stable_states():
    run, ends = runs("saturated_treatment"), set()
    for s0, i0 in [(100, 0.5), (100, 1), (60, 2), (89.5, 1.3), (89.5, 1.31), (5, 3), (5, 60)]:
        values = {"S(0)": s0, "I(0)": i0}
        expected = models.integrated(run.model.with_values(values), 3000)
        y, _, status = run(values)
        assert status == 0
        np.testing.assert_allclose(y[:2], expected[:2], atol=1e-7)
        # The counter of cases ends only where the infection does.
        assert y[2] == (np.inf if y[1] else pytest.approx(expected[2], rel=1e-4))
        ends.add(round(y[1], 6))
    assert ends == {0, 25.586098}


def test_either_side_of_a_fold():
    start = {"S(0)": 62.5, "I(0)": 10.5}
    above, below = (0.005787492383405 * (1 + shift) for shift in (1e-7, -1e-7))
    run = runs("saturated_treatment")
    assert run(start, beta=above)[0][1] == pytest.approx(models.treatment_levels(above)[1], 1e-9)
    assert run(start, beta=below)[0][1] == 0


def test_closed_sir_and_derivatives_that_depend_on_the_start():
    run = runs("closed_sir", True)
    y, growth, status = run()
    assert status == 0
    np.testing.assert_allclose(y, [0.1997960323, 0, 1 - 0.1997960323], atol=1e-8)
    assert growth == pytest.approx(0.5 * 0.1997960323 - 0.25, abs=1e-8)
    h = 1e-6
    by_beta = (final_size(2 + 4 * h) - final_size(2 - 4 * h)) / (2 * h)
    expected = [by_beta, 0, -by_beta, y[0] + 0.5 * by_beta]
    np.testing.assert_allclose(run.slope("beta"), expected, rtol=1e-6, atol=1e-12)
    by_seed = (final_size(2, i0=0.01 + h) - final_size(2, i0=0.01 - h)) / (2 * h)
    np.testing.assert_allclose(run.slope("I(0)")[[0, 2]], [by_seed, 1 - by_seed], rtol=1e-6)


def test_a_tiny_seed_still_breaks_out():
    y, _, _ = runs("closed_sir", True)({"I(0)": 1e-14})
    assert y[0] == pytest.approx(final_size(2, i0=0), rel=1e-6)


@pytest.mark.parametrize("ratio", [26, 32])
def test_the_few_whom_a_fierce_epidemic_spares_are_counted(ratio):
    run = runs("closed_sir", True)
    spared = run(beta=ratio / 4)[0][0]
    assert spared == pytest.approx(final_size(ratio), rel=1e-6, abs=0)
    assert run.slope("beta", beta=ratio / 4)[0] / spared == pytest.approx(-4, rel=1e-6)


def test_an_infection_that_dies_out_has_derivatives_of_exactly_zero():
    run = runs("diarrhoea", True)
    for name in run.names:
        assert not run.slope(name, beta=0.0051)[1:4].any()
    run = runs("closed_with_deaths", True)
    for beta in np.linspace(0.05, 0.19, 8):
        for name in ("beta", "omega"):
            slope = run.slope(name, beta=beta, omega=1e-4, delta=0)
            np.testing.assert_allclose(slope[:4], 0, atol=1e-4)
            assert not slope[1:3].any()


def locked_down(t, y, p, mix=lambda x: x):
    infection = mix(jnp.where(p.level < y.I, 0.8, 1.0) * p.beta * y.S * y.I)
    return {"S": -infection, "I": infection - 0.2 * y.I}


def lockdown_model(field=locked_down):
    initial, parameters = {"S": 0.99, "I": 0.01}, {"beta": 0.5, "level": 0.1}
    return sweep.Model(field, initial=initial, parameters=parameters)


def test_derivatives_follow_a_jump_that_a_state_triggers():
    def end(beta=0.5, level=0.1):
        # S + I - log(S)/ratio is constant between the switches.
        def susceptible(ratio, s, i, then, branch):
            return -lambertw(-ratio * s * np.exp(-ratio * (s + i - then)), branch).real / ratio

        on = susceptible(5 * beta, 0.99, 0.01, level, -1)
        return final_size(5 * beta, susceptible(4 * beta, on, level, level, 0), level)

    run = Runs(lockdown_model(), True, eigenvalue=False)
    assert run()[0][0] == pytest.approx(end(), rel=1e-6)
    for name, x in run.model.parameters.items():
        expected = (end(**{name: x + 1e-6}) - end(**{name: x - 1e-6})) / 2e-6
        assert run.slope(name)[0] == pytest.approx(expected, rel=1e-5)


def test_jumps_are_suspected_in_a_model_that_cannot_be_flattened():
    def field(t, y, p):
        return locked_down(t, y, p, lambda x: jnp.sort(jnp.stack([x, y.S]))[0])

    assert Jumps(Flat(lockdown_model(field))).hidden
    assert not Jumps(Flat(lockdown_model())).hidden


def test_closed_with_a_deaths_counter():
    run = runs("closed_with_deaths", True)
    np.testing.assert_allclose(run()[0], models.integrated(run.model, 1000), rtol=1e-6, atol=1e-9)
    up, down = (
        models.integrated(run.model.with_values({"delta": d}), 1000) for d in (0.05001, 0.04999)
    )
    np.testing.assert_allclose(run.slope("delta")[:4], (up - down) / 2e-5, rtol=1e-5, atol=1e-6)
    # Any waning at all would end the family of end states.
    assert np.isnan(run.slope("omega")[:4]).all()
    y, _, status = run(omega=0.1)
    assert status == 0
    np.testing.assert_allclose(y, [0, 0, 0, 1000], rtol=1e-9)
    assert run.slope("S(0)", omega=0.1)[3] == pytest.approx(1, rel=1e-8)


def test_a_conserved_total():
    run, values = runs("closed_with_deaths", True), {"omega": 0.1, "delta": 0}
    y, growth, _ = run(values)
    np.testing.assert_allclose(y, [1000 / 3, 2000 / 9, 4000 / 9, 0], rtol=1e-11)
    np.testing.assert_allclose(run.slope("S(0)", **values)[:4], y / 1000, rtol=1e-9)

    def half_trace(beta):
        return -(0.1 + (beta - 0.2) / 3) / 2

    assert growth == pytest.approx(half_trace(0.6), rel=1e-11)
    assert run.slope("beta", **values)[4] == pytest.approx(-1 / 6, rel=1e-8)


def test_rounding_in_a_large_conserved_total_does_not_revive_small_states():
    def sir(t, y, p):
        size = y.S + y.I + y.R
        infection = p.beta * y.S * y.I / size
        return {
            "S": p.mu * size - infection - p.mu * y.S,
            "I": infection - (0.83 + p.mu) * y.I,
            "R": 0.83 * y.I - p.mu * y.R,
        }

    initial, parameters = {"S": 1, "I": 2.7, "R": 0}, {"beta": 0.025, "mu": 0.0377}
    run = Runs(sweep.Model(sir, initial=initial, parameters=parameters), eigenvalue=False)
    for size in np.geomspace(1e5, 1e9, 9):
        np.testing.assert_allclose(run({"S(0)": size})[0], [size + 2.7, 0, 0], rtol=1e-11)


def test_vector_borne_and_age_structured():
    run = Runs(models.vector_borne(), eigenvalue=False)
    np.testing.assert_allclose(run()[0], models.integrated(run.model, 3e5), rtol=1e-8)
    run = Runs(models.age_structured(), eigenvalue=False)
    np.testing.assert_allclose(run()[0][3:6], models.age_prevalence(), rtol=1e-10)


@pytest.mark.parametrize("values", [{"K": 3.01}, {"K": 6}, {"K": 1e300, "beta": 0}])
def test_cycles_and_unbounded_growth(values):
    y, growth, status = runs("cycling")(values)
    assert status == Status.NO_EQUILIBRIUM
    assert np.isnan([*y, growth]).all()


def test_a_slow_spiral_before_the_hopf_point():
    y, growth, _ = runs("cycling")(K=2.99)
    np.testing.assert_allclose(y, [1, 1 - 1 / 2.99], rtol=1e-12)
    assert growth == pytest.approx((2.99 - 3) / (4 * 2.99), rel=1e-9)


def test_models_that_depend_on_time():
    run = runs("forced")
    assert run()[0][0] == pytest.approx(1 / 3, rel=1e-12)
    assert run(cut=0.5)[0][0] == pytest.approx(2 / 3, rel=1e-12)
    for swing in (0.2, 1e-5):
        assert run(swing=swing)[2] == Status.NO_EQUILIBRIUM
    # Below the threshold on average, the infection dies out, with no one eigenvalue.
    y, growth, status = run(swing=0.9, beta=0.25)
    assert (list(y), status) == ([1, 0], 0)
    assert np.isnan(growth)


def paused_sir():
    def sir(t, y, p):
        infection = jnp.where((t >= p.start) & (t < p.start + 1), 0.0, p.beta) * y.S * y.I
        return {"S": -infection, "I": infection - 0.25 * y.I}

    return sweep.Model(
        sir,
        initial={"S": 0.99, "I": 0.01},
        parameters={"beta": 0.5, "start": 15.0, "when": 20.0},
        events=[{"at": "when", "set": {"beta": "0.6*beta", "S": "0.9*S"}}],
        time=5,
    )


def test_events_and_switches_with_the_derivatives_of_their_times():
    def end(start=15.0, when=20.0):
        y = np.array([0.99, 0.01])
        for length, beta in ((start, 0.5), (1, 0.0), (when - start - 1, 0.5)):

            def field(t, y, beta=beta):
                return [-beta * y[0] * y[1], (beta * y[0] - 0.25) * y[1]]

            y = solve_ivp(field, (0, length), y, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
        return final_size(0.3 / 0.25, 0.9 * y[0], y[1])

    run = Runs(paused_sir(), True)
    assert run()[0][0] == pytest.approx(end(), rel=1e-7)
    assert run.slope("when")[0] == pytest.approx((end(when=20.001) - end(when=19.999)) / 2e-3, 1e-5)
    assert run.slope("start")[0] == pytest.approx((end(15.001) - end(14.999)) / 2e-3, rel=1e-5)


def test_reverse_mode_under_xla():
    def sis(t, y, p):
        infection = p.beta * y.S * y.I - p.gamma * y.I
        return {"S": -infection, "I": infection, "cases": p.beta * y.S * y.I}

    initial, parameters = {"S": 0.9, "I": 0.1, "cases": 0.0}, {"beta": 0.5, "gamma": 0.2}
    flat = Flat(sweep.Model(sis, initial=initial, parameters=parameters))
    settling = Settling(flat, reverse=True)
    gradient = jax.grad(lambda p, y0: settling(0.0, p, y0).y[1], (0, 1))
    by_p, by_y0 = jax.jit(gradient)(flat.p, flat.y0)
    np.testing.assert_allclose(by_p, [0.2 / 0.25, -1 / 0.5], rtol=1e-9)
    np.testing.assert_allclose(by_y0, [1, 1, 0], atol=1e-9)


def test_second_derivatives_are_marked_as_missing():
    flat = Flat(
        sweep.Model(lambda t, y, p: {"x": 1 - p.k * y.x}, initial={"x": 1}, parameters={"k": 2})
    )
    settling = Settling(flat)
    slope = jax.jacfwd(lambda p: settling(0.0, p, flat.y0).y)
    first, second = CompiledMap(lambda p, _: (slope(p), jax.jacfwd(slope)(p)), 1, 0)(
        flat.p[None], []
    )
    assert first.item() == pytest.approx(-0.25)
    assert np.isnan(second.item())


def test_abscissa_and_its_derivative_against_lapack():
    random = np.random.default_rng(0)
    units = 10 ** random.uniform(-5, 5, (60, 5, 1))
    plain, nudges = random.normal(size=(2, 60, 5, 5))
    scaling = units / units.transpose(0, 2, 1)
    values, projectors = jax.jit(jax.vmap(abscissa))(plain * scaling)

    def largest(matrices):
        return np.linalg.eigvals(matrices).real.max(axis=1)

    np.testing.assert_allclose(values, largest(plain), atol=1e-11)
    slopes = (largest(plain + 1e-6 * nudges) - largest(plain - 1e-6 * nudges)) / 2e-6
    np.testing.assert_allclose(np.einsum("kij,kji->k", projectors, nudges * scaling), slopes, 1e-5)
