import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep import cache
from sweep.bench.workloads import seasonal_seir
from sweep.compiler import machine
from sweep.engines.options import Solver
from sweep.engines.simd import solving
from sweep.outputs import Plan
from sweep.task import Cancelled, Stop
from tests.common import ENGINES, model, run, sir


def seasonal(t, y, p):
    infection = p.beta * (1 + 0.3 * jnp.cos(t / 9)) * y.S * jnp.abs(y.I) ** 0.97
    return {"S": 0.01 * (1 - y.S) - infection, "I": infection - y.I / 4, "W": p.k * (y.I - y.W)}


def compute(rows):
    events = [{"at": "40 * beta", "set": {"S": "0.9 * S"}}]
    forced = model(seasonal, {"S": 0.9, "I": 0.1, "W": 0}, {"beta": 1, "k": 1}, events=events)
    plan = Plan(forced, ["beta", "k"], ["peak(I)", "peak_time(W)", "series(W)"], points=23)
    values, status = plan.start(len(rows))(rows, Stop())
    return np.column_stack([*values.values(), status])


ROWS = np.random.default_rng(3).uniform([0.3, -1], [2, 4], (300, 2))
ROWS[:, 1] = 10 ** ROWS[:, 1]


def test_a_result_does_not_depend_on_lane_or_chunk():
    whole, order = compute(ROWS), np.random.default_rng(4).permutation(len(ROWS))
    assert not whole[:, -1].any()
    np.testing.assert_array_equal(compute(ROWS[order]), whole[order])
    np.testing.assert_array_equal(compute(ROWS[7:8]), whole[7:8])


def test_a_result_does_not_depend_on_threads():
    design = {"beta": np.linspace(0.1, 2, 40_000)}
    one, three = (run(sir(), design, "peak(I)", threads=n).peak_I for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize(
    ("cpu", "needs", "width"), [("haswell", "+avx2", 4), ("x86-64-v2", "+sse4.2", 2)]
)
def test_other_vector_widths(cpu, needs, width, monkeypatch):
    if needs not in machine.host().features:
        pytest.skip(f"this processor cannot run code for {cpu}")
    expected = compute(ROWS)
    monkeypatch.setattr(machine, "host", lambda: machine.Target(cpu, "", width))
    monkeypatch.setattr(cache, "entries", type(cache.entries)())
    np.testing.assert_allclose(compute(ROWS), expected, rtol=1e-5, atol=1e-8)


def test_the_shape_of_a_kernel_changes_no_bit(monkeypatch):
    native, found = machine.host(), []
    for width in (4, 8):
        target = machine.Target(native.cpu, native.features, width)
        monkeypatch.setattr(machine, "host", lambda target=target: target)
        monkeypatch.setattr(cache, "entries", type(cache.entries)())
        # Ten age groups have enough shared numbers to be kept as scalars at width 8.
        groups = run(seasonal_seir(10), {"beta": [0.03, 0.05]}, "final(R)", time=50).final_R
        found.append(np.append(compute(ROWS), groups))
    np.testing.assert_array_equal(*found)


@pytest.mark.windows
@pytest.mark.parametrize("method", ["auto", "tsit5", "stiff"])
def test_the_unoptimized_kernels_of_one_run_change_no_bit(method, monkeypatch):
    events = [{"at": "40 * beta", "set": {"S": "0.9 * S"}}]
    forced = model(seasonal, {"S": 0.9, "I": 0.1, "W": 0}, {"beta": 1, "k": 9}, events=events)
    outputs = ["peak(I)", "series(W)", "sqrt(final(S))", "elasticity(final(I), beta)"]
    texts, compiled, found = [], machine.compiled, []
    monkeypatch.setattr(machine, "compiled", lambda text: texts.append(text) or compiled(text))
    for is_one_run in True, False:
        monkeypatch.setattr(cache, "entries", type(cache.entries)())
        plan = Plan(forced, [], outputs, solver=Solver(method=method))
        values, status = plan.start(1)(np.zeros((1, 0)))
        assert not status.any()
        assert {text.startswith(machine.UNOPTIMIZED) for text in texts} == {is_one_run}
        found.append(values)
        texts.clear()
        monkeypatch.setattr(Plan, "is_one_run", False)
    np.testing.assert_equal(*found)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_second_call_compiles_nothing(engine, monkeypatch):
    run(sir(), {"beta": [0.5, 1]}, ["final(S)", "R0"], engine=engine)
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    monkeypatch.setattr(machine, "Code", None)
    changed = sir().with_values({"gamma": 0.5, "I(0)": 0.02})
    result = run(changed, {"beta": [0, 1, 2]}, ["final(S)", "R0"], engine=engine, time=7, rtol=1e-8)
    assert events and not [name for name in events if "backend_compile" in name]
    np.testing.assert_allclose(result.R0, [0, 2.02, 4.04])


def test_a_changed_global_is_never_served_from_old_code():
    rate = [1.0]
    decay = model(lambda t, y, p: {"x": -rate[0] * y.x}, {"x": 1})
    for rate[0] in (1.0, 2.0, 1.0):
        assert float(run(decay, None, "final(x)", time=1).final_x) == pytest.approx(
            np.exp(-rate[0]), 1e-5
        )


def test_a_built_in_model_is_traced_again_when_its_structure_changes():
    def start(values):
        return float(run(sweep.load("diarrhoea").with_values(values), None, {"x": "at(I, 0)"}).x)

    size = [1.0]
    assert [start({}), start({"I(0)": "2*Lambda"}), start({"I(0)": 4})] == [10, 30, 4]
    growing = sweep.load("diarrhoea").with_values({"I(0)": lambda p: size[0]})
    for size[0] in (1.0, 2.0):
        assert run(growing, None, {"x": "at(I, 0)"}).x == size[0]


def test_a_kernel_stops_when_asked():
    spin = model(lambda t, y, p: {"x": y.v, "v": -y.x}, {"x": 1, "v": 0})
    worker = Plan(spin, [], "final(x)", time=1e13, solver=Solver(max_steps=10**15)).start(1)
    stop = Stop()
    threading.Timer(0.05, stop.set).start()
    with pytest.raises(Cancelled):
        worker(np.zeros((1, 0)), stop)


def test_float32_on_request():
    with pytest.warns(sweep.SweepWarning, match="float32 cannot reach"):
        result = sweep.run(sir(), None, "peak(I)", precision="float32")
    peak = float(result.peak_I)
    assert peak == pytest.approx(0.1584515776, rel=1e-5) and peak == float(np.float32(peak))


@pytest.mark.slow
def test_several_devices_share_a_sweep():
    script = """
import jax, numpy as np, sweep
from sweep.engines.xla.backends import BatchBackend
used, pick = set(), BatchBackend._device
BatchBackend._device = lambda self: used.add(pick(self)) or pick(self)
k = np.linspace(0, 1, 200_000)
decay = sweep.Model(lambda t, y, p: {"x": -p.k * y.x}, initial={"x": 1}, parameters={"k": 1})
result = sweep.run(decay, {"k": k}, "final(x)", time=1, engine="diffrax", method="tsit5")
np.testing.assert_allclose(result.final_x, np.exp(-k), rtol=1e-6)
assert used == set(jax.devices()) and len(used) == 3
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


def test_a_stiff_loop_that_is_too_large_is_tried_once(monkeypatch):
    def loop(program, method, role):
        if role is solving.Role.STIFF:
            tries.append(role)
            raise solving.Unsupported("is too large to gain from unrolling")
        return usual(program, method, role)

    tries, usual = [], solving.StepLoop
    monkeypatch.setattr(solving, "StepLoop", loop)
    monkeypatch.setenv("SWEEP_CACHE", "")
    relaxing = sweep.Model(
        lambda t, y, p: {"x": -p.k * (y.x - 0.4375)}, initial={"x": 1}, parameters={"k": 1}, time=10
    )
    rates = sweep.grid({"k": np.linspace(1e3, 2e3, 500)})
    result = sweep.run(relaxing, rates, {"x": "final(x)"}, threads=2, engine="simd")
    assert len(tries) == 1
    np.testing.assert_allclose(result.x, 0.4375, rtol=1e-5)
