"""The cache on disk. Forgetting what this process has built stands in for starting another."""

import json
import math
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep import cache
from sweep.compiler import machine
from sweep.engines import devices
from sweep.engines.simd import backend, solving
from sweep.engines.xla.executables import executable
from tests.common import model

DECAY = """
time = 2
[parameters]
k = 1
u = 0
[initial]
x = 1
[equations]
x = "u - {factor}*k*x"
"""
KEY, X = "a" * 64, np.arange(3.0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_STARTED", math.inf)
    monkeypatch.setattr(cache, "entries", type(cache.entries)())
    users = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    cache._build.cache_clear()
    yield tmp_path / "cache"
    cache._build.cache_clear()
    jax.config.update("jax_compilation_cache_dir", users)
    # JAX may have read the setting while it was empty.
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()


@pytest.fixture
def decay(tmp_path):
    def load(factor=1, **values):
        (tmp_path / "decay.toml").write_text(DECAY.format(factor=factor))
        return sweep.load(tmp_path / "decay.toml", set=values)

    return load


@pytest.fixture
def work(monkeypatch):
    """The names of the costly steps that are taken."""
    steps = []

    def watch(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: steps.append(name) or function(*a, **k))

    watch(machine, "object_code"), watch(jax.stages.Lowered, "compile")
    watch(solving, "Program"), watch(backend, "flatten")
    return steps


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def final(model, **options):
    cache.entries.clear()
    return sweep.run(model, sweep.grid({}), {"x": "final(x)"}, **options).x.item()


def by_xla(function, *arguments, **options):
    return executable(lambda: function, arguments, devices.cpu(), **options).call(*arguments)


def on_simd(model, **options):
    outputs = {"x": "final(x)", "by_k": "elasticity(final(x), k)", "rest": "equilibrium(x)"}
    result = sweep.run(model, sweep.grid({}), outputs, **options)
    return [result[name].item() for name in outputs]


def on_diffrax(model, **options):
    options |= {"engine": "diffrax", "method": "tsit5"}
    return sweep.run(model, sweep.grid({}), {"x": "final(x)"}, **options).x.item()


def controlled(model, **options):
    problem = {"minimize": "integral(x^2 + u^2)", "bounds": {"u": (-9, 9)}, "steps": 200}
    return sweep.optimal_control(model, **problem, **options).objective[-1].item()


@pytest.mark.parametrize(
    ("compute", "expected"),
    [
        (on_simd, [math.exp(-1.5), -1.5, 0.0]),
        (on_diffrax, math.exp(-1.5)),
        # The Riccati equation's solution, with s^2 = k^2 + 1.
        (controlled, 1 / (0.5 + 1.25**0.5 / math.tanh(3 * 1.25**0.5))),
    ],
)
def test_other_values_and_limits_compile_nothing(decay, work, folder, compute, expected):
    compute(decay())
    changed = {"time": 3, "rtol": 1e-8, "atol": 1e-11, "max_steps": 5000, "max_step": 1e3}
    work.clear()
    first = compute(decay(k=0.5), **changed)
    cache.entries.clear()
    assert compute(decay(k=0.5), **changed) == first == pytest.approx(expected, rel=1e-4, abs=1e-9)
    assert work == []
    for entry in files(folder):
        content = entry.read_bytes()[32:]
        if entry.parent.name != "kernels":
            json.loads(content.partition(b"\n")[0])
        assert not content.startswith(b"\x80") and b"jax._src" not in content  # a pickle's marks


def test_stored_kernels_of_arrays_events_and_series_give_the_same_bits(work):
    order = np.random.default_rng(0).permutation(40)

    def results():
        cache.entries.clear()
        ring = model(
            lambda t, y, p: {"x": p.k * (y.x[order] - y.x)},
            {"x": np.arange(40.0)},
            {"k": 1},
            events=[{"at": 1, "set": {"k": "k/2"}}],
        )
        outputs = ["series(x)", "per_interval(sum(x))"]
        return sweep.run(ring, sweep.grid({"k": [1, 2]}), outputs, time=2, points=5)

    built = results()
    work.clear()
    assert results().equals(built) and work == []
    np.testing.assert_allclose(built.series_x.sum(built.series_x.dims[1]), 780)


def test_a_loop_that_is_needed_later_is_added(decay, work):
    final(decay())
    assert final(decay(k=1e7, u=4e6)) == pytest.approx(0.4)
    work.clear()
    assert final(decay(k=2e7, u=1e7)) == pytest.approx(0.5) and work == []


def test_another_model_gets_its_own_code(decay):
    for factor in (1, 1.001):
        assert final(decay(factor)) == pytest.approx(math.exp(-2 * factor), rel=1e-5)
    for middle in (0.0, 1.0):
        table = np.where(np.arange(5001) == 2500, middle, 0.0)
        assert by_xla(lambda x, table=table: (x * table).sum(), 1.0) == middle
    assert list(by_xla(lambda x: {"a": x}, X)) + list(by_xla(lambda x: {"b": x}, X)) == ["a", "b"]


def test_r0_is_found_again_and_only_for_the_same_new_infections(work):
    def equations(t, y, p):
        infection = p.beta * y.S * y.I
        return {"S": 1 - y.S - infection, "I": infection + p.c * y.I - 4 * y.I}

    def r0(**options):
        cache.entries.clear()
        sis = model(equations, {"S": 1, "I": 1}, {"beta": 2, "c": 1}, infected=["I"], **options)
        return sweep.run(sis, {"beta": [3, 6]}, "R0").R0.values

    def contacts(t, y, p):
        return {"I": p.beta * y.S * y.I}

    def births_too(t, y, p):
        return {"I": p.beta * y.S * y.I + p.c * y.I}

    np.testing.assert_allclose(r0(new_infections=contacts), [1, 2])
    np.testing.assert_allclose(r0(new_infections=births_too), [1, 7 / 4])
    work.clear()
    np.testing.assert_allclose(r0(new_infections=contacts), [1, 2])
    assert work == []


def test_users_rules_for_derivatives_and_callbacks_are_not_stored(folder):
    def with_slope(slope):
        same = jax.custom_jvp(lambda k: k)
        same.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return model(lambda t, y, p: {"x": -same(p.k) * y.x}, {"x": 1}, {"k": 1}, time=1)

    for slope in (1, 2):
        cache.entries.clear()
        found = sweep.elasticity(with_slope(slope), "final(x)", parameters="k")
        assert found.elasticity.item() == pytest.approx(-slope)
    by_xla(lambda x: jax.pure_callback(np.negative, x, x), X)
    assert {path.parent.name for path in files(folder)} == {"kernels"}


def test_another_version_has_other_keys(tmp_path, monkeypatch):
    def key():
        cache._build.cache_clear()
        return cache.lasting_key("model", 1)

    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    source = tmp_path / "method.py"
    source.write_text("order = 4")
    keys = [key()]
    time.sleep(0.05)  # files are dated by a coarse clock
    source.write_text("order = 5")
    keys.append(key())
    monkeypatch.setattr(jax, "__version__", "9")
    assert len({*keys, key(), None}) == 4
    assert cache.lasting_key("model", lambda: 1) is None
    monkeypatch.setattr(cache, "_STARTED", time.time() - 60)
    assert key() is None  # the source is newer than the process


@pytest.mark.windows
def test_damaged_entries_are_mended(decay, folder, work):
    def answers():
        return final(decay()), by_xla(jnp.exp, X).tolist()

    expected = answers()
    entries = files(folder)
    contents = [entry.read_bytes() for entry in entries]
    assert {entry.parent.name for entry in entries} == {"kernels", "plans", "xla"}
    for i, (entry, content) in enumerate(zip(entries, contents, strict=True)):
        flipped = content[:-5] + bytes([content[-5] ^ 1]) + content[-4:]
        entry.write_bytes([flipped, content[:40], b"", contents[i - 1]][i % 4])
    assert answers() == expected
    shutil.rmtree(folder / "kernels")
    assert answers() == expected
    work.clear()
    assert answers() == expected and work == []


@pytest.mark.windows
def test_a_cache_that_cannot_be_written(decay, folder, monkeypatch, work):
    def refuse(*args):
        raise PermissionError

    folder.write_text("a file in the folder's place")
    assert by_xla(jnp.exp, 0.0) == 1
    folder.unlink()
    expected, before = final(decay()), files(folder)
    # Permissions would not stop the superuser.
    monkeypatch.setattr(os, "utime", refuse), monkeypatch.setattr(os, "replace", refuse)
    work.clear()
    assert final(decay()) == expected and work == []
    assert by_xla(jnp.exp, 0.0) == 1 and files(folder) == before


def test_an_empty_name_turns_it_off(decay, tmp_path, monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path), monkeypatch.setenv("SWEEP_CACHE", "")
    assert final(decay(k=0)) == by_xla(jnp.exp, 0.0) == 1
    assert os.listdir() == ["decay.toml"]


@pytest.mark.parametrize("name", ["jax_compilation_cache_dir", "jax_enable_compilation_cache"])
def test_a_users_own_settings_for_jax_hold(name, folder, tmp_path):
    before = dict(jax.config.values)
    by_xla(jnp.exp, X)
    assert {key: jax.config.values[key] for key in before} == before
    ours, own = files(folder), str(tmp_path / "own") if name.endswith("dir") else False
    jax.config.update(name, own)
    try:
        assert by_xla(jnp.cos, 0.0) == 1
        assert jax.config.values[name] == own and files(folder) == ours
    finally:
        jax.config.update(name, before[name])


@pytest.mark.windows
@pytest.mark.parametrize(("limit", "value"), [("MOST_BYTES", 10_320), ("MOST_FILES", 10)])
def test_the_least_recently_used_entries_go(folder, monkeypatch, limit, value):
    monkeypatch.setattr(cache, limit, value)
    (folder / "xla").mkdir(parents=True)
    (folder / "xla" / "notes.txt").write_text("not ours")
    for i in range(30):
        cache.write("xla", f"{i:064}", bytes(1000))
        os.utime(folder / "xla" / f"{i:064}", (i, i))
        assert cache.read("xla", f"{0:064}") and len(files(folder)) <= 11
    assert cache.read("xla", f"{29:064}") and (folder / "xla" / "notes.txt").exists()


@pytest.mark.windows
def test_two_processes_share_it(folder):
    program = f"""
from sweep import cache
cache.MOST_FILES = 2
for i in range(150):
    cache.write("xla", "{KEY}", bytes([i]) * 50_000)
    cache.write("xla", f"{{i:064}}", b"evicts the other")
    entry = cache.read("xla", "{KEY}")
    assert entry is None or entry == entry[:1] * 50_000
"""
    root = os.path.dirname(os.path.dirname(sweep.__file__))
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda _: subprocess.run([sys.executable, "-c", program], cwd=root), (0, 1))
    assert [run.returncode for run in runs] == [0, 0] and files(folder)


def test_a_second_command_compiles_nothing_and_loads_little(decay, tmp_path):
    program = """
import sys
from sweep.cli import main
from sweep.compiler import machine
from sweep.engines.simd import solving
machine.object_code = solving.Program = None
main(sys.argv[1:], standalone_mode=False)
assert not {"xarray", "pandas", "dask", "scipy", "sympy", "matplotlib", "rich"} & set(sys.modules)
"""
    sweep.elasticity(decay(), "final(x)")
    words = ["elasticity", "decay.toml", "--of", "final(x)", "--set", "k=2", "--time=1", "--json"]
    environment = os.environ | {"PYTHONPATH": os.path.dirname(os.path.dirname(sweep.__file__))}
    command = [sys.executable, "-c", program, *words]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["elasticities"]["k"] == pytest.approx(-2)
