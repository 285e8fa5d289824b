import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.model import Flat
from sweep.system.smoothness import Smoothness
from tests.common import model, run

YEARS = 3650


def lorentzian_area(day, w):
    return w * (np.arctan((YEARS - day) / w) + np.arctan(day / w))


# Each pulse, and its integral over the run.
PULSES = {
    "gaussian": (lambda t, d, w: jnp.exp(-(((t - d) / w) ** 2)), lambda d, w: w * np.pi**0.5),
    "flat_top": (
        lambda t, d, w: jnp.exp(-(((t - d) / w) ** 4)),
        lambda d, w: w * 2 * math.gamma(1.25),
    ),
    "sech": (lambda t, d, w: 1 / jnp.cosh((t - d) / w) ** 2, lambda d, w: 2 * w),
    "tanh": (lambda t, d, w: jnp.tanh((t - d) / w + 1) - jnp.tanh((t - d) / w), lambda d, w: 2 * w),
    "lorentzian": (lambda t, d, w: 1 / (1 + ((t - d) / w) ** 2), lorentzian_area),
    "logistic": (
        lambda t, d, w: 1 / (1 + jnp.exp((d - t) / w)) / (1 + jnp.exp((t - d) / w - 1)),
        lambda d, w: w / (1 - np.exp(-1)),
    ),
    "lognormal": (
        lambda t, d, w: jnp.exp(-(((jnp.log(t + 1) - jnp.log(d)) * d / w) ** 2)),
        lambda d, w: w * np.pi**0.5 * np.exp((w / d) ** 2 / 4),
    ),
    "cosine": (
        lambda t, d, w: jnp.cos(jnp.pi * (t - d) / 365) ** 20000,
        lambda d, w: YEARS * (math.comb(20000, 10000) / 2**20000),
    ),
    "yearly": (
        lambda t, d, w: jnp.exp(-((((t + d) % 365 - 50) / w) ** 2)),
        lambda d, w: 10 * w * np.pi**0.5,
    ),
}


def pulsed(name):
    return model(
        lambda t, y, p: {"x": PULSES[name][0](t, p.day, p.w)},
        {"x": 0},
        {"day": 900, "w": 1},
        time=YEARS,
    )


@pytest.mark.parametrize(
    ("name", "engine", "method"),
    [
        *((name, "simd", "auto") for name in PULSES),
        ("gaussian", "diffrax", "auto"),
        ("gaussian", "simd", "stiff"),
    ],
)
def test_no_step_passes_over_a_smooth_pulse(name, engine, method):
    design = {"day": [83.0, 1234.5, 3500.0], "w": [0.02, 2.0]}
    result = run(pulsed(name), design, "final(x)", engine=engine, method=method)
    expected = [[PULSES[name][1](day, w) for w in design["w"]] for day in design["day"]]
    np.testing.assert_allclose(result.final_x, expected, rtol=1e-4)


@pytest.mark.slow
def test_derivatives_see_a_pulse_in_both_modes():
    result = run(pulsed("gaussian"), None, {"e": "elasticity(final(x), w)"})
    assert float(result.e) == pytest.approx(1, rel=1e-4)
    area = sweep.function(pulsed("gaussian"), "final(x)", mode="reverse")
    assert float(jax.grad(area)({"w": 0.5})["w"]) == pytest.approx(np.pi**0.5, rel=1e-3)


def test_seasons_and_decay_are_no_pulses():
    def equations(t, y, p):
        return {"x": (1 + p.a * jnp.cos(t / 58)) * jnp.exp(-p.a * t) * y.x}

    assert Smoothness.of(Flat(model(equations, {"x": 1}, {"a": 0.1}))).pulses is None


@pytest.mark.parametrize(
    "condition",
    [lambda t: t == 30, lambda t: t % 7 == 0, lambda t: (t >= 30) & (t <= 30), lambda t: t != 3],
)
def test_a_rate_that_holds_for_an_instant_is_pointed_out(condition):
    with pytest.warns(sweep.SweepWarning, match="instant.*event"):
        sweep.run(model(lambda t, y, p: {"x": 1.0 * condition(t)}, {"x": 0}), None, "final(x)")


def test_a_whole_day_is_no_instant():
    days = model(lambda t, y, p: {"x": 1.0 * (jnp.floor(t) % 7 == 2) + 0.0 * (t // 7)}, {"x": 0})
    assert float(run(days, None, "final(x)", time=70).final_x) == pytest.approx(10)
