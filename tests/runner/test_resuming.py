import json
from contextlib import suppress

import h5py
import numpy as np
import pytest
import xarray as xr

import sweep
from sweep import Status, SweepError, SweepWarning
from sweep.runner import execute
from sweep.store import datasets, provenance, writer
from sweep.task import Field
from tests.runner.toys import UNIT, Toy, square

GRID = sweep.grid({"a": [1, 2, 3, 4, 5], "b": {**UNIT, "count": 20}})


def interrupt(path, design=GRID, force=False, **options):
    """Leave 48 rows done."""
    with pytest.raises(KeyboardInterrupt):
        execute(Toy(threads=1, interrupt_after=48, **options), design, path=path, force=force)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out.h5"


def test_a_resumed_run_keeps_its_engine_and_chunk(path, capsys):
    interrupt(path, limit=1.5)
    assert "48 of 100 runs are saved" in capsys.readouterr().err
    task = Toy(chunk=7, limit=1.5)
    with pytest.warns(SweepWarning, match="90 of 100 runs failed"):
        resumed = execute(task, GRID, path=path)
    assert task.started == ["numpy"] and sum(task.calls) == 52
    assert "Resuming" in capsys.readouterr().err
    with pytest.warns(SweepWarning):
        xr.testing.assert_equal(resumed, execute(Toy(limit=1.5), GRID))


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("design", [GRID, square(100)])
def test_an_unfinished_result_can_be_read_and_says_what_it_is(path, monkeypatch, design, large):
    if large:
        monkeypatch.setattr(writer, "BLANKED_BYTES", 0)
        monkeypatch.setattr(datasets, "LOADED_BYTES", 0)
    interrupt(path, design)
    assert not path.exists()
    with pytest.warns(SweepWarning, match="unfinished: 48 of 100 runs"):
        partial = sweep.open_result(path)
    whole = execute(Toy(), design)
    done = xr.DataArray(np.arange(100).reshape(whole.status.shape) < 48, dims=whole.status.dims)
    assert (partial.complete, partial.runs_done) == (0, 48)
    first = whole.status.dims[0]
    for key in [2, slice(1, None, 2), [4, 0, 2], slice(None, None, -1), -1, slice(None)]:
        got, wanted = partial.growth.isel({first: key}), whole.growth.where(done).isel({first: key})
        np.testing.assert_array_equal(got, wanted)
    assert np.array_equal(partial.status, np.where(done, 0, Status.NOT_COMPUTED))
    partial.close()
    with xr.open_dataset(f"{path}.partial", engine="h5netcdf") as plain:
        assert plain.complete == 0 and np.array_equal(plain.status != 0, ~done)
        assert large or np.array_equal(plain.total.isnull(), ~done)


CHANGES = [
    (Toy(gain=2.0), GRID, r"fixed\.gain was 1.0, now 2.0"),
    (Toy(changes={"model_hash": "4567"}), GRID, "the model's equations changed"),
    (Toy(changes={"solver": {"rtol": 1e-8}}), GRID, r"solver\.rtol was 1e-06, now 1e-08"),
    (Toy(changes={"time": [0, 3]}), GRID, r"time was \[0, 2.5\], now \[0, 3\]"),
    (Toy(fields={"peak": Field()}), GRID, "outputs.total was removed.*outputs.peak was added"),
    (Toy(), sweep.grid({"a": [1, 2, 3, 4, 5], "b": {**UNIT, "count": 21}}), "b.count was 20"),
    (Toy(), sweep.grid({"a": [1, 2, 3.5, 4, 5], "b": {**UNIT, "count": 20}}), "design's values"),
    (Toy(), sweep.grid({"b": {**UNIT, "count": 20}, "a": [1, 2, 3, 4, 5]}), "order of the varied"),
    (Toy(), square(100), 'design.kind was "grid", now "lhs"'),
]


@pytest.mark.parametrize(("task", "design", "message"), CHANGES)
def test_another_experiment_is_refused_by_what_changed(path, task, design, message):
    interrupt(path)
    with pytest.raises(SweepError, match=f"cannot be resumed: .*{message}.*--force"):
        execute(task, design, path=path)
    execute(Toy(), GRID, path=path)
    before = path.read_bytes()
    with pytest.raises(SweepError, match=f"different experiment: .*{message}.*--force"):
        execute(task, design, path=path)
    assert not task.started and path.read_bytes() == before


def test_another_seed_or_one_other_row_is_refused(path):
    interrupt(path, square(100, seed=1))
    with pytest.raises(SweepError, match="design.seed was 1, now 2"):
        execute(Toy(), square(100, seed=2), path=path)
    a = np.arange(100.0)
    interrupt(path, sweep.table({"a": a, "b": a}), force=True)
    with pytest.raises(SweepError, match="design's values changed"):
        execute(Toy(), sweep.table({"a": a, "b": np.where(a == 70, 0, a)}), path=path)


def test_a_finished_result_is_computed_again_only_by_force(path, capsys):
    first, task = execute(Toy(), GRID, path=path), Toy(threads=1)
    xr.testing.assert_identical(execute(task, GRID, path=path), first)
    assert not task.started and "finished already" in capsys.readouterr().err
    execute(task, GRID, path=path, force=True)
    assert sum(task.calls) == 100


def test_an_interrupted_forced_run_keeps_the_old_result_and_resumes(path):
    execute(Toy(), GRID, path=path)
    interrupt(path, force=True, gain=2.0)
    with pytest.warns(SweepWarning, match="earlier result"):
        assert sweep.open_result(path).total[0, 0] == 1
    task = Toy(gain=2.0)
    assert execute(task, GRID, path=path, force=True).total[0, 0] == 2
    assert sum(task.calls) == 52 and list(path.parent.iterdir()) == [path]


def test_a_forced_run_that_does_nothing_keeps_an_unfinished_one(path):
    interrupt(path)
    with pytest.raises(KeyboardInterrupt):
        execute(Toy(gain=2.0, interrupt_after=0), GRID, path=path, force=True)
    execute(task := Toy(), GRID, path=path)
    assert sum(task.calls) == 52


def test_a_result_with_no_good_run_replaces_nothing(path):
    execute(Toy(), GRID, path=path)
    before = path.read_bytes()
    with pytest.warns(SweepWarning, match=r"100 of 100 runs failed.*is kept.*out\.failed\.h5"):
        assert execute(Toy(limit=0), GRID, path=path, force=True).status.all()
    assert path.read_bytes() == before


@pytest.mark.parametrize("suffix", ["", ".partial"])
def test_a_file_that_is_no_result_is_replaced_only_by_force(path, suffix):
    other = path.with_name(path.name + suffix)
    other.write_text("my thesis", "utf-8")
    with pytest.raises(SweepError, match="not an HDF5 file. Choose another file"):
        execute(Toy(), GRID, path=path)
    assert other.read_text("utf-8") == "my thesis"
    assert execute(Toy(), GRID, path=path, force=True).complete == 1


def test_an_unfinished_file_under_a_finished_name_is_not_taken_for_one(path):
    interrupt(path)
    path.with_name("out.h5.partial").rename(path)
    with pytest.raises(SweepError, match="unfinished.*rename it to out.h5.partial"):
        execute(Toy(), GRID, path=path)


def test_a_second_writer_is_refused_under_any_name(path):
    link = path.with_name("link.h5")
    with suppress(OSError):
        link.symlink_to(path)
    if not link.is_symlink():
        pytest.skip("Windows lets only some users make links")

    def finish(dataset):
        with pytest.raises(SweepError, match="being written by another run"):
            execute(Toy(), GRID, path=link)
        return xr.Dataset(attrs={"tried": 1})

    assert execute(Toy(), GRID, path=path, finish=finish).tried == 1


def test_resuming_with_other_versions_warns_and_is_recorded(path, monkeypatch):
    interrupt(path)
    versions = json.dumps(json.loads(provenance.versions()) | {"jax": "99"})
    monkeypatch.setattr(provenance, "versions", lambda: versions)
    with pytest.warns(SweepWarning, match="Resuming with jax 99"):
        execute(Toy(), GRID, path=path)
    with h5py.File(path) as file:
        assert json.loads(file.attrs["resumed_with"]) == {"jax": "99"}
