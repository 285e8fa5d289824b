"""The commands from end to end, against known numbers, on whichever system this is."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweep
from sweep.bench.machine import peak_memory
from sweep.store import space

pytestmark = pytest.mark.windows

SIR = """
time = 400
infected = ["I"]
parameters = { beta = 0.5, gamma = 0.2, mu = 0 }
initial = { S = 0.99, I = 0.01, R = 0 }
[equations]
S = "mu - beta*S*I - mu*S"
I = "beta*S*I - (gamma + mu)*I"
R = "gamma*I - mu*R"
"""
BETA = np.linspace(0.3, 1.5, 37)
TIGHT = ["--rtol", "1e-11", "--atol", "1e-13"]
RUN = ["run", "sir.toml", "--vary", "beta=0.3:1.5:37", "--measure", "peak=peak(I)", *TIGHT]


@pytest.fixture(autouse=True)
def model(folder):
    Path("sir.toml").write_text(SIR, encoding="utf-8")


def assert_the_peaks_of_kermack_and_mckendrick(path):
    result, threshold = sweep.open_result(path), 0.2 / BETA
    assert result.engine == "simd"
    np.testing.assert_allclose(result.peak, 1 - threshold * (1 + np.log(0.99 / threshold)), 1e-8)
    return result


def test_a_sweep_and_its_kernel_read_back_by_another_process(command, program):
    path = Path("Mes données", "北京 β 1.h5")
    command(*RUN, "-o", path)
    program(*RUN, "-o", "again.h5", "--no-plots")
    first, second = map(assert_the_peaks_of_kermack_and_mckendrick, (path, "again.h5"))
    assert np.array_equal(first.peak, second.peak)
    assert json.loads(command("show", path, "--json").stdout)["runs"] == 37
    command("verify", path)
    command("export", path, "-o", path.with_suffix(".csv"))
    command("report", path, "-o", path.with_suffix(".html"))
    endings = (".csv", ".h5", ".html", ".png")
    assert sorted(os.listdir(path.parent)) == [path.stem + ending for ending in endings]


@pytest.mark.parametrize("method", ["tsit5", "stiff"])
def test_the_functions_in_a_kernel(method):
    """The system's C library and its calling convention are where machine code may go wrong."""
    import jax.numpy as jnp

    def rates(t, y, p):
        rate = jnp.exp(-p.k) + jnp.log(p.k) + jnp.tanh(p.k) + jnp.arctan(p.k) + p.k**0.3
        return {"x": rate + jnp.cos(p.k * t), "z": -p.k * y.z}

    k = np.linspace(0.5, 3, 21)
    model = sweep.Model(rates, initial={"x": 0, "z": 1}, parameters={"k": 1})
    solver = {"engine": "simd", "method": method, "rtol": 1e-10, "atol": 1e-12}
    result = sweep.run(model, {"k": k}, {"x": "final(x)", "z": "final(z)"}, time=2, **solver)
    rate = np.exp(-k) + np.log(k) + np.tanh(k) + np.arctan(k) + k**0.3
    np.testing.assert_allclose(result.x, 2 * rate + np.sin(2 * k) / k, rtol=1e-8)
    np.testing.assert_allclose(result.z, np.exp(-2 * k), rtol=1e-8)


def test_simulate_agrees_with_scipy(command):
    text = command("simulate", "sir.toml", "--time", "30", "--points", "4", *TIGHT).stdout
    header, *rows = text.splitlines()
    table = np.loadtxt(rows, delimiter=",")

    def rates(t, y):
        return [-0.5 * y[0] * y[1], (0.5 * y[0] - 0.2) * y[1], 0.2 * y[1]]

    exact = solve_ivp(rates, (0, 30), [0.99, 0.01, 0], t_eval=table[:, 0], rtol=1e-12, atol=1e-14)
    assert header == "time,S,I,R" and list(table[:, 0]) == [0, 10, 20, 30]
    np.testing.assert_allclose(table[:, 1:], exact.y.T, rtol=1e-8)


def test_analyze_finds_r0_and_the_equilibria(command):
    found = json.loads(command("analyze", "sir.toml", "--set", "mu=0.05", "--json").stdout)
    assert found["R0"] == pytest.approx(0.5 / (0.2 + 0.05), rel=1e-12)
    verdicts = {point["kind"]: point["stability"] for point in found["equilibria"]}
    assert verdicts == {"disease-free": "unstable", "endemic": "stable"}


def test_any_letter_passes_through_a_pipe(command, program):
    Path("towns.csv").write_text("town,β\nΚέρκυρα,0.4\n武汉,0.8\n", encoding="utf-8")
    run = ["run", "sir.toml", "--table", "towns.csv", "--measure", "peak=peak(I)", *TIGHT]
    assert "Κέρκυρα" in program(*run, "-o", "结果.h5", "--no-plots").stdout.decode()
    command("export", "结果.h5", "-o", "out.csv")
    piped = program("export", "结果.h5").stdout
    assert piped == Path("out.csv").read_bytes()
    assert "武汉" in piped.decode() and b"\r" not in piped


def test_a_result_beyond_the_memory_is_refused():
    assert 2**24 < space.free_memory() < 2**44 and 2**24 < peak_memory() < 2**40
    with pytest.raises(sweep.SweepError, match="is free"):
        space.check_memory(2**44)
