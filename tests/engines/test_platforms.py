"""Computers without machine code, with small stacks, or with a GPU beside the processor."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import sweep
from sweep import cache
from sweep.compiler import machine
from tests.common import run, sir

PEAK = 0.1584515776


def python(script, **variables):
    clean = {k: v for k, v in os.environ.items() if not k.startswith("XLA_")}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=clean | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def nothing_compiled(monkeypatch):
    monkeypatch.setenv("SWEEP_CACHE", "")
    monkeypatch.setattr(cache, "entries", type(cache.entries)())


@pytest.mark.parametrize("step", ["parse_assembly", "JITLibraryBuilder"])
def test_without_machine_code_diffrax_takes_over(step, nothing_compiled, monkeypatch):
    def blocked(*args):
        raise RuntimeError("blocked by policy")

    monkeypatch.setattr(f"llvmlite.binding.{step}", blocked)
    with pytest.warns(sweep.SweepWarning, match="diffrax.*machine code.*blocked by policy"):
        result = sweep.run(sir(), {"R0": {"values": [2], "by": "beta"}}, "peak(I)")
    assert result.attrs["engine"] == "diffrax"
    assert result.peak_I.item() == pytest.approx(PEAK, rel=1e-5)


def test_analyses_and_sweeps_work_where_llvmlite_does_not_load():
    script = """
import json, sys, warnings
sys.modules["llvmlite"] = None
import sweep
with warnings.catch_warnings(record=True) as said:
    result = sweep.run("diarrhoea", None, ["R0", "final(I)"])
kinds = [point.kind for point in sweep.equilibria("diarrhoea")]
print(json.dumps([result.R0.item(), result.attrs["engine"], str(said[0].message), kinds]))
"""
    r0, engine, warning, kinds = python(script)
    assert r0 == pytest.approx(250 / 49) and engine == "diffrax" and "llvmlite" in warning
    assert kinds == ["disease-free", "endemic"]


def test_a_kernel_too_large_for_the_stack_gets_its_own(nothing_compiled, monkeypatch):
    sizes, set_size = [], threading.stack_size
    monkeypatch.setattr(machine, "_SAFE_STACK", 2**15)
    monkeypatch.setattr(threading, "stack_size", lambda size: sizes.append(size) or set_size(size))
    assert run(sir(), {"beta": [0.5]}, "peak(I)").peak_I.item() == pytest.approx(PEAK, rel=1e-5)
    assert sizes[0] > 2**16 and set_size() == 0


def test_work_for_the_cpu_keeps_off_the_default_device():
    """A second CPU device, made the default, stands in for a GPU."""
    script = """
import json, jax, sweep
from sweep.engines.xla.backends import BatchBackend
jax.config.update("jax_default_device", jax.devices()[1])
used, pick = set(), BatchBackend._device
BatchBackend._device = lambda self: used.add(pick(self).id) or pick(self)
result = sweep.run("diarrhoea", None, {"x": "2*series(I)"}, device="cpu", points=3)
print(json.dumps([sorted(used), result.x[0].item()]))
"""
    assert python(script, JAX_NUM_CPU_DEVICES="2") == [[0], 20]


SETTINGS = """
import json, os
{}
seen = lambda: [os.environ.get(k) for k in ("XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_FLAGS")]
import sweep
first = seen()
sweep.Model
assert seen() == first
print(json.dumps(first))
"""


@pytest.mark.parametrize("before", ["", "import jax"])
def test_jax_is_set_up_on_import(before):
    assert python(SETTINGS.format(before)) == ["false", None]


def test_the_settings_of_a_user_or_of_a_running_back_end_stay():
    assert python(SETTINGS.format("import jax; jax.devices()")) == [None, None]
    flags = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1"
    found = python(SETTINGS.format(""), XLA_CLIENT_MEM_FRACTION="0.5", XLA_FLAGS=flags)
    np.testing.assert_equal(found, [None, flags])
