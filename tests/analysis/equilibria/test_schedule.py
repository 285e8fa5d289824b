"""`equilibrium()` follows the schedule of any other run, and takes its options as arguments."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep import cache
from sweep.status import Status

ENDS = {"last": "final(x)", "settled": "equilibrium(x)"}


def ends(model, **options):
    result = sweep.run(model, {}, ENDS, **options)
    return result["last"].item(), result["settled"].item()


def pulse(centre, time):
    def rates(t, y, p):
        return {"x": jnp.exp(-(((t - p.centre) / 0.2) ** 2)) / (0.2 * np.sqrt(np.pi))}

    return sweep.Model(rates, initial={"x": 1}, parameters={"centre": centre}, time=time)


def test_events_before_the_start_happen_in_the_order_of_their_times():
    model = sweep.Model(
        lambda t, y, p: {"x": p.level - y.x},
        initial={"x": 0},
        parameters={"level": 1},
        events=[{"at": -2, "set": {"level": "3*level"}}, {"at": -5, "set": {"level": "level + 1"}}],
    )
    assert ends(model) == pytest.approx((6, 6), rel=1e-5)


@pytest.mark.parametrize(("own", "experiment"), [(1000, None), (10, 1000), (10, None)])
def test_max_step_finds_a_narrow_pulse_within_the_horizon_and_beyond(own, experiment):
    def rates(t, y, p):
        # The centre is a state, so the formula does not show when the pulse comes.
        return {
            "x": jnp.exp(-(((t - y.centre) / 0.2) ** 2)) / (0.2 * np.sqrt(np.pi)),
            "centre": 0.0,
        }

    model = sweep.Model(rates, initial={"x": 1, "centre": 903.7}, time=own)
    assert ends(model, time=experiment, max_step=0.1)[1] == pytest.approx(2, rel=1e-6)


def test_a_pulse_whose_centre_shows_in_its_formula_needs_no_max_step():
    assert ends(pulse(903.7, 1000)) == pytest.approx((2, 2), rel=1e-5)


def test_max_step_leaves_steps_for_a_slow_approach():
    def rates(t, y, p):
        return {"x": 1e-6 * (2 + jnp.exp(-t) - y.x)}

    model = sweep.Model(rates, initial={"x": 0}, time=10)
    assert ends(model, max_step=0.1, max_steps=4000)[1] == pytest.approx(2, rel=1e-9)


def test_options_and_horizons_compile_nothing():
    ends(pulse(5, 10))
    before = set(cache.entries)
    assert ends(pulse(15, 20), rtol=1e-8, max_step=0.05, time=30) == pytest.approx((2, 2), 1e-6)
    with pytest.warns(sweep.SweepWarning, match="step limit"):
        limited = sweep.run(pulse(5, 10), {}, ENDS, max_steps=50)
    assert limited["status"].item() & Status.NO_EQUILIBRIUM
    assert not [key for key in set(cache.entries) - before if "simd" in key]
