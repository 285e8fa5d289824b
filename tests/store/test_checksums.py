"""Damage to a file is noticed and placed, and never passed on."""

import json
import warnings
import zlib
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep import SweepError, SweepWarning
from sweep.cli import main
from sweep.runner import execute
from sweep.store import datasets, reader, save, summing
from sweep.store.checksums import Blocks
from sweep.store.variables import boxes_between
from tests.runner.toys import UNIT, Toy, square, with_mean

GRID = sweep.grid({"a": {**UNIT, "count": 10}, "b": [1, 2, 3]})


def flip(path, name, value=0, bit=0):
    with h5py.File(path) as file:
        offset = file[name].id.get_offset() + value * file[name].dtype.itemsize
    data = bytearray(Path(path).read_bytes())
    data[offset + bit // 8] ^= 1 << bit % 8
    Path(path).write_bytes(data)


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def interrupted(path, after=32):
    with pytest.raises(KeyboardInterrupt):
        execute(Toy(threads=1, interrupt_after=after), square(80), path=path)
    return Path(f"{path}.partial")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.h5"


@pytest.mark.parametrize("dtype", ["u8", "u2"])
def test_the_sums_are_those_of_the_formula_however_the_values_are_cut(dtype):
    values = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, 70_000, dtype)
    blocks, expected = Blocks((1000, 70), 1), [0] * 250
    for i, x in enumerate(values.tolist()):
        q, r = divmod(i, 32768)
        expected[i // 280] = (
            expected[i // 280] + (2 * q + 1) * (2 * r + 1) * (x ^ x >> 32)
        ) % 2**64
    assert blocks.sums(0, values).tolist() == expected
    assert (blocks.sums(333, values[333:]) + blocks.sums(0, values[:333])).tolist() == expected
    assert Blocks((1,), 1).sums(0, np.array(["é"], object))[0] == zlib.crc32("é".encode())


def test_swapped_or_negated_values_change_the_sum():
    blocks, values = Blocks((1, 4), 1), np.arange(1.0, 5)
    assert len({blocks.sums(0, x)[0] for x in (values, values[::-1], -values, 0 * values)}) == 4


@given(st.lists(st.integers(1, 5), max_size=4), st.integers(1, 40), st.data())
def test_boxes_cover_a_stretch_once_and_in_order(shape, most, data):
    array = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    start = data.draw(st.integers(0, array.size))
    stop = data.draw(st.integers(start, array.size))
    parts = [np.ravel(array[box]).tolist() for box in boxes_between(array.shape, start, stop, most)]
    assert sum(parts, []) == list(range(start, stop))
    assert all(len(part) <= most for part in parts)


@pytest.mark.parametrize(
    "design, name, value, place",
    [
        (GRID, "total", 17, "total at run 17"),
        (GRID, "growth", 3 * 17 + 2, "growth at run 17"),
        (GRID, "status", 29, "status at run 29"),
        (GRID, "large", 0, "large at run 0"),
        (GRID, "b", 2, "b at entry 2"),
        (GRID, "time", 1, "time at entry 1"),
        (GRID, "means", 1, "means at entry 1"),
        (square(40), "a", 5, "a at run 5"),
        (square(1000), "total", 501, "total within runs 500 to 503"),
    ],
)
def test_a_flipped_bit_is_placed_by_all_that_read_the_file(path, design, name, value, place):
    execute(Toy(), design, path=path, finish=with_mean)
    assert json.loads(command("show", path, "--json").stdout)["checksums"] == "match"
    flip(path, name, value)
    for words in (["show"], ["show", "--json"], ["export"], ["plot"], ["report"], ["verify"]):
        outcome = command(*words, path)
        assert outcome.exit_code == 2 and place in outcome.stderr and "--force" in outcome.stderr
    assert json.loads(command("show", path, "--json").stdout)["damage"][0]["variable"] == name
    with pytest.raises(SweepError, match=place):
        execute(Toy(), design, path=path, finish=with_mean)
    execute(Toy(), design, path=path, finish=with_mean, force=True)
    assert command("show", path).exit_code == 0


@pytest.mark.parametrize(
    "old, new, place",
    [
        (b"Oslo", b"Osmo", "town at run"),
        (b"people", b"peopme", '"units" of total'),
        (b'"gain": 1.0', b'"gain": 3.0', 'attribute "fixed"'),
        (b'"sums"', b'"sumt"', "list of checksums"),
    ],
)
def test_changed_text_is_noticed(path, old, new, place):
    design = sweep.table({"a": [1, 3], "b": [2, 4]}, labels={"town": ["Αθήνα", "Oslo"]})
    execute(Toy(), design, path=path)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(SweepError, match=place):
        sweep.open_result(path)


def test_a_heap_of_texts_that_hdf5_would_walk_for_ever_is_refused(path):
    execute(Toy(), GRID, path=path).close()
    data = bytearray(path.read_bytes())
    first = data.index(b"GCOL") + 16
    data[first : first + 16] = bytes(16)
    path.write_bytes(data)
    with pytest.raises(SweepError, match="damaged.*has no end"):
        sweep.open_result(path)


def test_a_saved_dataset_has_checksums(path):
    dataset = xr.Dataset({"z": ("point", [1j, 2]), "one": 1.0}, attrs={"kind": "bifurcation"})
    for name, place in {"z": "z at entry 0", "one": "for one"}.items():
        save(dataset, path, force=True)
        flip(path, name, bit=63)
        for action in (sweep.open_result, lambda path: save(dataset, path)):
            with pytest.raises(SweepError, match=place):
                action(path)


@pytest.mark.parametrize("name", ["total", "a", "status", "_progress/rows"])
def test_a_damaged_unfinished_file_is_not_resumed(path, name):
    flip(interrupted(path), name)
    with pytest.raises(SweepError, match="damaged"):
        execute(Toy(), square(80), path=path)
    assert command("show", path).exit_code == 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepWarning)
        execute(Toy(), square(80), path=path, force=True)
    xr.testing.assert_equal(sweep.open_result(path), execute(Toy(), square(80)))


def test_damage_during_a_resumed_run_is_not_taken_into_the_checksums(path):
    partial = interrupted(path)
    with h5py.File(partial) as file:
        offset = file["total"].id.get_offset()

    class Damaging(Toy):
        def start(self, runs, engine=None):
            with open(partial, "r+b") as file:
                file.seek(offset + 8 * 3)
                file.write(bytes(8))
            return self

    execute(Damaging(), square(80), path=path)
    with pytest.raises(SweepError, match="total at run 3 "):
        sweep.open_result(path)


def test_rows_that_are_not_done_may_hold_anything(path):
    flip(interrupted(path), "total", 70)
    execute(Toy(), square(80), path=path)
    xr.testing.assert_equal(sweep.open_result(path), execute(Toy(), square(80)))


def test_an_unfinished_file_without_checksums_is_finished_without_them(path):
    with h5py.File(interrupted(path), "r+") as file:
        del file["_progress"].attrs["_checksums"], file["_progress/checksums"]
    task = Toy()
    execute(task, square(80), path=path)
    assert sum(task.calls) == 48
    assert json.loads(command("show", path, "--json").stdout)["checksums"] == "none"


def test_runs_that_were_added_without_checksums_are_done_again(path):
    with h5py.File(interrupted(path), "r+") as file:
        file["status"][32:48], file["_progress/rows"][0] = 0, 48
    execute(Toy(), square(80), path=path)
    xr.testing.assert_equal(sweep.open_result(path), execute(Toy(), square(80)))


def test_a_large_file_is_checked_where_it_is_read(path, monkeypatch):
    execute(Toy(), GRID, path=path)
    flip(path, "total", 17)
    for module in (datasets, reader):
        monkeypatch.setattr(module, "LOADED_BYTES", 100)
    with sweep.open_result(path) as result:
        assert result.total[0].values.tolist() == [1, 2, 3]
        with pytest.raises(SweepError, match="total at run 17"):
            result.total[[4, 5], 2].load()
    assert command("show", path).exit_code == 2


def test_other_readers_see_no_new_variable_and_may_write_a_changed_copy(path):
    expected = execute(Toy(), GRID, path=path)
    with xr.open_dataset(path, engine="h5netcdf") as plain:
        xr.testing.assert_equal(plain, expected)
        plain.isel(a=[1, 2]).to_netcdf(copy := path.with_name("part.h5"), engine="h5netcdf")
    assert sweep.open_result(copy).total.shape == (2, 3)
    assert "_checksums" not in expected.attrs


@given(st.integers(1, 40), st.integers(0, 600_000), st.integers(1, 70_000))
def test_machine_code_gives_the_sums_that_numpy_does(width, first, count):
    values = np.random.default_rng(count).integers(0, 2**64 - 1, count, "u8")
    blocks = Blocks((-(-670_000 // width), width), 1)
    assert summing.compiled()
    found = blocks.sums(first, values)
    with mock.patch.object(summing, "compiled", lambda: None):
        assert found.tolist() == blocks.sums(first, values).tolist()
