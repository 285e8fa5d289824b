import gc
import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep import SweepError, SweepWarning
from sweep.runner import execute
from sweep.store import datasets, reader, save
from sweep.store.variables import blocks
from tests.runner.toys import UNIT, Toy, square

VERSION_1 = Path(__file__).with_name("data") / "format-1.h5"


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copy(VERSION_1, tmp_path / "result.h5"))


@pytest.fixture
def lazy(monkeypatch):
    monkeypatch.setattr(datasets, "LOADED_BYTES", 100)


def test_a_file_of_format_version_1_opens_whole():
    result = sweep.open_result(VERSION_1)
    total = np.array([0.5, 1.25, np.nan])
    expected = xr.Dataset(
        {
            "total": ("run", total, {"formula": "a + b", "units": "people"}),
            "growth": (("run", "time"), total[:, None] * [0, 1, 2.5]),
            "large": ("run", [False, True, False]),
            "place": ("run", [0, 1, 2]),
            "status": ("run", [0, 0, 4]),
            "means": ("parameter", [1.5, 0.25]),
        },
        {
            "a": ("run", [0.5, 1, 3]),
            "b": ("run", [0, 0.25, 0.5]),
            "case": ("run", ["low", "=1+1", 'très, "haut"']),
            "time": [0, 1, 2.5],
            "parameter": ["a", "b"],
        },
    )
    xr.testing.assert_equal(result, expected)
    assert result.total.attrs == expected.total.attrs and result.time.units == "days"
    assert (result.format_version, result.complete, result.runs, result.runs_failed) == (1, 1, 3, 1)
    assert json.loads(result.design)["kind"] == "table" and result.experiment == "a fixture"
    flags = dict(zip(result.status.flag_meanings.split(), result.status.flag_masks, strict=True))
    assert all(sweep.Status[name] == mask for name, mask in flags.items())


def test_a_newer_format_is_refused(copy):
    with h5py.File(copy, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(SweepError, match="format version 2.*Upgrade"):
        sweep.open_result(copy)


def test_a_file_that_is_not_a_result(tmp_path, copy):
    (tmp_path / "empty.h5").touch()
    (tmp_path / "table.csv").write_text("beta,peak\n", "utf-8")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name, message in {
        "reslut.h5": 'does not exist. Did you mean "result.h5"',
        "nowhere/x.h5": "does not exist",
        "empty.h5": "not an HDF5 file",
        "table.csv": "not an HDF5 file",
        ".": "not an HDF5 file",
        "other.nc": "not a result of sweep",
    }.items():
        with pytest.raises(SweepError, match=message):
            sweep.open_result(tmp_path / name)


def test_a_file_cut_short_or_with_a_damaged_header(copy):
    whole = copy.read_bytes()
    damaged = [whole[:length] for length in (8, 100, len(whole) // 2, len(whole) - 1)]
    at = whole.rindex(b"OHDR") + 20
    for content in [*damaged, whole[:at] + b"\xff\xff" + whole[at + 2 :]]:
        copy.write_bytes(content)
        with pytest.raises(SweepError, match="damaged or cut short"):
            sweep.open_result(copy)


@pytest.mark.parametrize("key", ["status", "kind", "complete", "runs_done"])
def test_a_file_that_lacks_a_part(copy, key):
    with h5py.File(copy, "r+") as file:
        del (file if key == "status" else file.attrs)[key]
    with pytest.raises(SweepError, match=f"damaged.*{key}"):
        sweep.open_result(copy)


def test_links_to_other_files_are_not_followed(copy):
    with h5py.File(copy, "r+") as file:
        file["linked"] = h5py.ExternalLink(str(VERSION_1), "total")
        file.create_dataset("outside", (3,), "u1", external=[(__file__, 0, 3)])
    assert not {"linked", "outside"} & sweep.open_result(copy).variables.keys()


def test_a_result_that_xarray_wrote_again_compressed(tmp_path):
    result = sweep.open_result(VERSION_1)
    result.to_netcdf(tmp_path / "x.h5", engine="h5netcdf", encoding={"growth": {"zlib": True}})
    xr.testing.assert_equal(sweep.open_result(tmp_path / "x.h5"), result)


def test_a_large_result_reads_only_what_is_asked_for(tmp_path, lazy, monkeypatch):
    design = sweep.grid({"a": {**UNIT, "count": 50}, "b": [1, 2]})
    execute(Toy(), design, path=tmp_path / "x.h5").close()
    read, real = [], reader.StoredArray.__getitem__
    monkeypatch.setattr(
        reader.StoredArray, "__getitem__", lambda *a: read.append(real(*a)) or read[-1]
    )
    growth = sweep.open_result(tmp_path / "x.h5").growth
    gc.collect()
    assert growth.sel(b=2, time=2.5)[::49].values.tolist() == [5, 7.5]
    assert max(array.size for array in read) <= 3


def test_an_open_result_keeps_its_numbers_when_the_file_is_replaced(tmp_path, lazy):
    first = execute(Toy(), square(50), path=tmp_path / "x.h5")
    with xr.open_dataset(tmp_path / "x.h5", engine="h5netcdf") as plain:
        assert plain.runs == 50
    name = "x.h5"
    if sys.platform == "win32":
        with pytest.raises(SweepError, match="is open"):
            execute(Toy(gain=2), square(50), path=tmp_path / name, force=True)
        name = "other.h5"
    second = execute(Toy(gain=2), square(50), path=tmp_path / name, force=True)
    assert np.array_equal(2 * first.total, second.total)
    first.close()
    with pytest.raises(SweepError, match="has been closed"):
        first.growth.load()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot rename an open file")
def test_a_run_can_be_resumed_while_it_is_open(tmp_path, lazy):
    with pytest.raises(KeyboardInterrupt):
        execute(Toy(threads=1, interrupt_after=16), square(50), path=tmp_path / "x.h5")
    with pytest.warns(SweepWarning):
        partial = sweep.open_result(tmp_path / "x.h5")
    assert execute(Toy(), square(50), path=tmp_path / "x.h5").total.notnull().all()
    assert partial.total.count() == 16


def test_saving_a_dataset(tmp_path):
    dataset = xr.Dataset(
        {
            "eigenvalue": (("point", "state"), [[1j, -2], [3, np.nan]]),
            "stable": ("point", [True, False]),
            "label": ("fold", np.array([], dtype=str)),
            "age": ((), 3.0, {"units": "days since infection"}),
        },
        {"state": ["S", "Ï"], "beta": ("point", [0.1, 0.2])},
        {"kind": "bifurcation", "fixed": {"gamma": 1}, "backward": True},
    )
    path = tmp_path / "x.h5"
    for _ in range(2):
        save(dataset, path)
    result = sweep.open_result(path)
    xr.testing.assert_equal(result, dataset)
    assert (result.kind, result.fixed, result.backward) == ("bifurcation", '{"gamma": 1}', 1)
    with xr.open_dataset(path, engine="h5netcdf") as plain:
        xr.testing.assert_equal(plain, dataset)
    with pytest.raises(SweepError, match="different result.*--force"):
        save(dataset.assign(age=4.0), path)
    save(dataset.assign(age=4.0), path, force=True)
    assert sweep.open_result(path).age == 4 and list(tmp_path.iterdir()) == [path]


@given(st.lists(st.integers(0, 5), max_size=4), st.integers(1, 40))
def test_blocks_cover_an_array_once_and_in_order(shape, most):
    array = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    parts = [array[box].reshape(-1) for box in blocks(array.shape, most)]
    assert np.array_equal(np.concatenate(parts), array.reshape(-1))
    assert max(map(len, parts)) <= most
