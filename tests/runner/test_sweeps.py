"""`sweep.run` and `sweep.simulate`, from a model to a file."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from sweep import Status, SweepError, SweepWarning
from sweep.engines.options import Solver
from sweep.runner import sinks
from sweep.studies.options import RunOptions
from sweep.studies.sweep.compute import task_of


def decay(sign=-1):
    return sweep.Model(
        lambda t, y, p: {"x": sign * p.k * y.x, "z": p.k * y.x},
        initial={"x": 2.0, "z": 0.0},
        parameters={"k": 0.5, "spare": 1.0},
        time=3,
    )


def test_a_mapping_is_a_grid_and_the_default_outputs_are_the_final_states():
    result = sweep.run(decay(), {"k": [0.1, 0.2, 0.9], "x(0)": [1, 5]}, rtol=1e-9)
    assert list(result.data_vars) == ["final_x", "final_z", "status"]
    np.testing.assert_allclose(result.final_x, np.exp(-3 * result.k) * result["x(0)"], 1e-7)


def test_simulate(tmp_path):
    result = sweep.simulate(decay(), time=(1, 2), points=5, path=tmp_path / "x.h5", rtol=1e-9)
    assert result.x.dims == ("time",) and list(result.time) == [1, 1.25, 1.5, 1.75, 2]
    np.testing.assert_allclose(result.x, 2 * np.exp(-0.5 * (result.time - 1)), 1e-7)
    xr.testing.assert_identical(sweep.open_result(tmp_path / "x.h5"), result)


def test_an_r0_axis_with_an_r0_output():
    axis = {"R0": {"from": 0.5, "to": 4, "count": 3, "by": "beta"}}
    result = sweep.run("diarrhoea", axis, "R0")
    solved = [sweep.r0(sweep.load("diarrhoea", set={"beta": float(b)})) for b in result.beta]
    np.testing.assert_allclose(solved, [0.5, 2.25, 4], 1e-9)


def test_a_failed_run_spoils_no_other():
    with pytest.warns(SweepWarning, match="1 of 3 runs failed"):
        result = sweep.run(decay(), sweep.table({"k": [0.1, -1e4, 0.2]}), "final(x)")
    assert list(result.status != 0) == list(result.final_x.isnull()) == [False, True, False]
    assert not int(result.status[1]) & Status.NOT_COMPUTED


@pytest.mark.parametrize(
    ("design", "outputs", "options", "message"),
    [
        ([0.1], "final(x)", {}, "Make one with sweep.grid"),
        ({"kk": [1]}, "final(x)", {}, 'Did you mean "k"'),
        ({"R0": [1]}, "final(x)", {}, 'needs "by"'),
        ({"k": [1]}, {"k": "final(x)"}, {}, "same name"),
        ({"k": [1]}, "final(x)", {"rtoll": 1}, 'Did you mean "rtol"'),
    ],
)
def test_mistakes(design, outputs, options, message):
    with pytest.raises(SweepError, match=message):
        sweep.run(decay(), design, outputs, **options)


@pytest.mark.parametrize("engine", ["simd", "diffrax"])
def test_a_resumed_sweep_has_the_bits_of_an_unbroken_one(tmp_path, monkeypatch, engine):
    design = sweep.sample({"k": {"from": 0.1, "to": 3}}, 20_000)
    options = {"outputs": ["final(x)", "peak(x*z)"], "engine": engine, "path": tmp_path / "x.h5"}
    commit = sinks.Disk.commit

    def commit_once(self, piece):
        commit(self, piece)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sinks.Disk, "commit", commit_once)
        sweep.run(decay(), design, **options)
    with pytest.warns(SweepWarning, match="unfinished"):
        assert 0 < sweep.open_result(options["path"]).runs_done < design.size

    for model, changes, message in [
        (decay(sign=1), {}, "equations changed"),
        (decay().with_values({"x(0)": 3}), {}, r"x\(0\) was 2"),
        (decay(), {"atol": 1e-5}, "atol was"),
        (decay(), {"time": 4}, "time"),
        (decay(), {"outputs": ["final(x)", "peak(z)"]}, "outputs"),
    ]:
        with pytest.raises(SweepError, match=f"cannot be resumed: .*{message}"):
            sweep.run(model, design, **options | changes)
    resumed = sweep.run(decay(), design, threads=1, **options)
    assert resumed.engine == engine and json.loads(resumed.solver)["rtol"] == 1e-6
    xr.testing.assert_equal(resumed, sweep.run(decay(), design, **options | {"path": None}))


def test_a_file_on_another_engine_is_not_passed_off_as_the_one_asked_for(tmp_path):
    options = {"design": {"k": [0.1, 0.2]}, "path": tmp_path / "x.h5"}
    sweep.run(decay(), **options)
    sweep.run(decay(), engine="simd", **options)
    with pytest.warns(SweepWarning, match="begun on: simd, not diffrax"):
        sweep.run(decay(), engine="diffrax", **options)


def test_a_diffrax_chunk_shrinks_for_long_runs_and_ignores_the_threads():
    def chunk(runs=10**6, k=0.5, **solver):
        model, design = decay().with_values({"k": k}), sweep.grid({"x(0)": [1]})
        options = RunOptions(solver=Solver(engine="diffrax", **solver))
        return task_of(model, design, "final(x)", options).start(runs).chunk

    assert chunk() == 32 * 520
    assert chunk(max_step=1e-4) == chunk(k=1e6) == 520
    assert chunk(20_000, threads=1) == chunk(20_000, threads=64) == 4 * 520


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 1}, "with_values"),
        ({"set": {"k": 1}}, "with_values"),
        ({"path": "x.csv"}, "End the name in .h5"),
        ({"design": sweep.table(pd.DataFrame({"k": [1, "?"], "spare": [1, 2]}))}, "holds text"),
    ],
)
def test_options_that_would_mislead_are_refused(options, message):
    with pytest.raises(SweepError, match=message):
        sweep.run(decay(), **options)
