import io
import json
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep import Status, SweepError, SweepWarning
from sweep.runner import carry_out, execute, execution, progress
from sweep.task import Field
from tests.runner.toys import UNIT, Toy, square, with_mean

DESIGNS = {
    "grid": sweep.grid({"a": [3, 1, 2], "b": {**UNIT, "count": 37}}),
    "sample": square(101),
    "table": sweep.table({"a": [1, 2], "b": [0.5, 0]}, labels={"my case": ["=é", "b"]}),
}


@pytest.mark.parametrize("divisible", [False, True])
@pytest.mark.parametrize("kind", DESIGNS)
def test_each_value_lands_beside_its_own_row(tmp_path, kind, divisible):
    held = execute(Toy(gain=3, divisible=divisible), DESIGNS[kind])
    dims = ("a", "b") if kind == "grid" else ("run",)
    assert held.total.dims == dims and held.growth.dims == (*dims, "time")
    assert np.array_equal(held.total, 3 * (held.a + held.b))
    assert np.array_equal(held.growth, held.total * held.time)
    assert held.large.dtype == bool and not held.status.any()
    assert (held.a.units, held.time.units, held.total.formula) == ("1/day", "days", "a + b")

    path = tmp_path / "new" / "folder" / "out.h5"
    stored = execute(Toy(gain=3, divisible=divisible, threads=1), DESIGNS[kind], path=path)
    xr.testing.assert_identical(stored.drop_attrs(deep=False), held.drop_attrs(deep=False))
    with xr.open_dataset(path, engine="h5netcdf") as plain:
        xr.testing.assert_equal(plain, held)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("stored", [False, True])
def test_one_run_has_no_dimension(tmp_path, stored):
    result = execute(Toy(varied=()), sweep.grid({}), path=tmp_path / "x.h5" if stored else None)
    assert result.total.dims == () and result.growth.dims == ("time",) and result.status == 0


def test_provenance(tmp_path):
    execute(
        Toy(), square(5, seed=7), path=tmp_path / "x.h5", experiment="beta\0\udcff", kind="control"
    )
    attrs = sweep.open_result(tmp_path / "x.h5").attrs
    assert attrs["experiment"] == "beta\\0\\udcff"
    assert json.loads(attrs["versions"])["numpy"] == np.__version__
    assert json.loads(attrs["fixed"])["gain"] == 1
    expected = {"format_version": 1, "kind": "control", "seed": 7, "engine": "numpy", "chunk": 16}
    expected |= {"complete": 1, "runs": 5, "runs_done": 5, "runs_failed": 0, "model_hash": "0123"}
    assert {key: attrs[key] for key in expected} == expected


@pytest.mark.parametrize("stored", [False, True])
def test_finish_adds_variables(tmp_path, stored):
    path = tmp_path / "x.h5" if stored else None
    result = execute(Toy(), DESIGNS["table"], path=path, finish=with_mean)
    assert result.means.sel(parameter="a") == 1.5 and result.how == "mean"
    with pytest.raises(SweepError, match='has "means" already'):
        execute(Toy(fields={"means": Field()}), square(3), path=path, force=True, finish=with_mean)


def test_failed_runs_give_one_warning():
    with pytest.warns(SweepWarning) as caught:
        result = execute(Toy(limit=3.5), DESIGNS["grid"])
    assert [str(warning.message) for warning in caught] == [
        "18 of 111 runs failed. In 18, the solver reached its step limit (status 4). "
        'Raise max_steps, loosen rtol, or use method "stiff".'
    ]
    assert np.array_equal(result.status == Status.STEP_LIMIT, result.a + result.b > 3.5)
    assert result.runs_failed == 18
    with pytest.warns(SweepWarning, match="^18 too big$"):
        execute(
            Toy(limit=3.5), DESIGNS["grid"], explain=lambda r: f"{r.attrs['runs_failed']} too big"
        )


@pytest.mark.parametrize("name", ["a", "status", "time", "run", "my_case", "_progress", "a/b", ""])
def test_a_name_that_cannot_be_stored_is_refused_before_any_work(name):
    task = Toy(fields={name: Field()})
    with pytest.raises(SweepError, match="The output"):
        execute(task, DESIGNS["table"])
    assert not task.started


def test_an_r0_output_and_an_r0_axis_are_one():
    design = sweep.grid({"R0": {"values": [1, 2], "by": "beta"}})
    result = execute(Toy(("R0",), fields={"R0": Field(attrs={"formula": "R0"})}), design)
    assert list(result.R0) == [1, 2] and list(result.data_vars) == ["status"]
    with pytest.raises(SweepError, match="same name as a varied value"):
        execute(Toy(("R0",), fields={"R0": Field(attrs={"formula": "peak(I)"})}), design)


@pytest.mark.parametrize("count", [10**7, 10**12])
def test_a_result_that_cannot_fit_is_refused_before_any_work(tmp_path, count):
    task, design = Toy(), sweep.grid({name: {**UNIT, "count": count} for name in "ab"})
    with pytest.raises(SweepError, match="PB of memory.*Give a path"):
        execute(task, design)
    with pytest.raises(SweepError, match="PB of disk"):
        execute(task, design, path=tmp_path / "x.h5")
    assert not task.started and not list(tmp_path.iterdir())


def test_a_path_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    for path in [tmp_path, tmp_path / "file" / "x.h5", tmp_path / ("x" * 300), "", 3]:
        with pytest.raises(SweepError, match="not a file|cannot be written|path is"):
            execute(Toy(), square(3), path=path)


@pytest.mark.parametrize("kind", ["grid", "random", "lhs", "sobol"])
def test_memory_does_not_grow_with_the_design(tmp_path, kind):
    runs = 2_000_000
    if kind == "grid":
        design = sweep.grid({"a": {**UNIT, "count": runs}, "b": [0]})
    else:
        design = sweep.sample({"a": UNIT, "b": UNIT}, runs, kind=kind)
    carry_out(Toy(), square(1), path=tmp_path / "warm.h5")
    tracemalloc.start()
    result = carry_out(Toy(chunk=8192), design, path=tmp_path / "x.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    result.close()
    result.path.unlink()
    assert peak < result.nbytes / 4


def test_a_slow_chunk_holds_back_only_a_few_others():
    class Stalling(Toy):
        def __call__(self, rows, stop):
            if rows[0, 0] == 640:
                time.sleep(0.2)
                self.ahead = len(self.calls) - 10
            return super().__call__(rows, stop)

    task = Stalling(chunk=64)
    execute(task, sweep.grid({"a": range(6400), "b": [0]}))
    assert task.ahead < execution.AHEAD * task.threads


def test_only_a_divisible_worker_gets_uneven_chunks():
    whole, divisible = Toy(chunk=1000), Toy(chunk=1000, divisible=True)
    for task in (whole, divisible):
        execute(task, square(9500))
    assert sorted(whole.calls) == [500] + [1000] * 9
    assert (
        sum(divisible.calls) == 9500 and divisible.calls[0] < 100 and max(divisible.calls) <= 1000
    )


def test_an_error_in_a_worker_stops_the_others():
    class Breaking(Toy):
        def __call__(self, rows, stop):
            self.stop = stop
            raise SweepError("broken")

    task = Breaking()
    with pytest.raises(SweepError, match="broken"):
        execute(task, square(1000))
    assert task.stop.flag.value


def test_a_file_is_made_and_summarised_without_the_slow_imports(tmp_path):
    code = f"""if True:
        import sys
        from sweep.cli.results import summary
        from sweep.runner import carry_out
        from tests.runner.toys import Toy, square
        summary(carry_out(Toy(), square(9), path={str(tmp_path / "x.h5")!r}))
        assert not {{"xarray", "pandas", "scipy", "jax", "distributed"}} & sys.modules.keys()
    """
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("stream", [Terminal, Notebook, io.StringIO])
def test_progress(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setenv("COLUMNS", "80")
    for name in ("LOG_SECONDS", "_FIRST_LOG_SECONDS", "_LIVE_SECONDS", "_QUIET_SECONDS"):
        monkeypatch.setattr(progress, name, 0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        execute(Toy(limit=3.5), DESIGNS["grid"], progress=False)
        execute(Toy(()), sweep.grid({}))
        assert sys.stderr.getvalue() == ""
        execute(Toy(limit=3.5), DESIGNS["grid"], progress=True)
    text = sys.stderr.getvalue()
    lines = text.splitlines()
    assert any("16/111" in line and "runs/s" in line and " left" in line for line in lines)
    assert "100% 111/111" in lines[-1] and "18 failed" in lines[-1] and max(map(len, lines)) < 80
    assert text.count("\n") == 1 if stream is not io.StringIO else "\r" not in text


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.123, "0.12 s"), (42, "42 s"), (59.9, "1 min 0 s"), (7500, "2 h 5 min")]
)
def test_durations(seconds, text):
    assert progress.duration(seconds) == text


def test_values_from_a_mapped_file_of_another_type(tmp_path):
    np.save(tmp_path / "a.npy", np.array([4, 5, 6], np.int16))
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    for make in (sweep.grid, sweep.table):
        result = execute(Toy(("a",)), make({"a": mapped}), path=tmp_path / "x.h5", force=True)
        assert list(result.a) == list(result.total) == [4, 5, 6]


def test_slow_rows_in_small_chunks_come_back_one_at_a_time(monkeypatch):
    monkeypatch.setattr("sweep.runner.pieces.SECONDS", 0.001)
    task = Toy(chunk=8, divisible=True, pause=0.002)
    execute(task, square(20))
    assert task.calls == [1] * 20
