"""Reading result files. They hold only numbers and text: nothing in them is ever run."""

import json
import math
import os
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.errors import SweepError, Unreadable, suggest, warn
from sweep.status import Status
from sweep.store.damage import CURE, ChecksumCheck, in_description, refuse
from sweep.store.files import PARTIAL, Files
from sweep.store.manifest import RUNNING, Manifest
from sweep.store.result import FORMAT, FORMAT_VERSION, PROGRESS, Damage, Result, blank
from sweep.store.variables import LOADED_BYTES, Variable

if TYPE_CHECKING:
    import h5py
    import xarray

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PLUMBING = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "coordinates", "dtype"}


def open_result(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Open a result file. One with more than 256 MiB of data is read on demand.

    An unfinished result opens with a warning. Its attribute `complete` is 0, and the rows that are
    not computed yet hold NaN and the status `NOT_COMPUTED`. Values that do not match the file's
    checksums raise a `SweepError`: at once, or if they are read on demand, when they are read.
    """
    return read(path).to_dataset()


def read(path: str | os.PathLike[str], *, guarded: bool = True) -> Result:
    """As `open_result`, but without xarray, and always on demand.

    Unless `guarded`, damage is not refused, and the caller must ask `Result.damage` for it.
    """
    files = Files(path)
    with _explained(files.given):
        unfinished = files.partial.is_file()
        if unfinished and not files.finished.exists():
            result = read_file(files.partial, files.given, guarded=guarded)
        else:
            result = read_file(files.finished, files.given, guarded=guarded)
            if unfinished:
                warn(f"{files.given} is an earlier result. A newer run is in {files.partial}.")
    if guarded and result.nbytes <= LOADED_BYTES:
        check(result, files.given)
    if not result.attrs["complete"]:
        warn(
            f"{files.given} is unfinished: {result.attrs['runs_done']:,} of "
            f"{result.attrs['runs']:,} runs are done. Run the same command again to resume."
        )
    return result


def check(result: Result, shown: Path) -> None:
    """Compare all of a result with its checksums; close it and refuse it if it is damaged."""
    try:
        refuse(shown, result.damage() if result.damage else [])
    except SweepError:
        result.close()
        raise


def unfinished_manifest(file: "h5py.File") -> tuple[int, Manifest | None]:
    """How many runs of an unfinished file are done, and the checksums as of those runs."""
    progress, status = file[PROGRESS], file["status"]
    manifest = Manifest.load(progress)
    while True:  # a sweep that is still running may pass a checkpoint between two reads
        done = int(progress["rows"][0])
        running = progress[RUNNING][()] if manifest else np.zeros(0)
        if done == progress["rows"][0]:
            break
    if not 0 <= done <= status.size:
        raise ValueError("its count of finished rows is impossible")
    if manifest:
        counts = running[:, 0].tolist()
        if done > max(counts):
            # A release that keeps no checksums may have gone on with it. Those runs are done again.
            last = status[np.unravel_index(done - 1, status.shape)]
            done = done if last & int(Status.NOT_COMPUTED) else max(counts)
        if done not in counts:
            raise ValueError("its count of finished rows does not match its checksums")
        manifest.restore(json.loads(progress.attrs["variables"]), running[counts.index(done), 1:])
    return done, manifest


def read_file(path: Path, shown: Path, *, guarded: bool = True, fresh: bool = False) -> Result:
    """A `fresh` file was written a moment ago, so checks would only test the system's cache."""
    from sweep.store import heaps

    with _explained(shown), ExitStack() as stack:
        _check_signature(path, shown)
        file = _open(path, stack)
        if not fresh:
            heaps.check(file, path)
        result, manifest = _contents(file, path, shown)
        if manifest and not fresh:
            _add_checks(file, result, manifest, shown, guarded)
        # The file stays open for as long as any variable may read from it, but not past exit.
        keeper = _Keeper()
        result.close = weakref.finalize(keeper, stack.pop_all().close)
        for variable in result.variables.values():
            variable.data.keeper = keeper
        return result


def _add_checks(
    file: "h5py.File", result: Result, manifest: Manifest, shown: Path, guarded: bool
) -> None:
    found, checks = in_description(file, result, manifest), []
    status = result.variables.get("status")
    for name, entry in manifest.variables.items():
        if Damage(name) in found:
            continue
        stored, rows = result.variables[name].data, entry.dims[: entry.blocks.rank]
        along = None if not rows else "run" if status and rows == status.dims else rows[0]
        values = math.prod(stored.shape)
        if stored.unfinished:
            shape, done = stored.unfinished
            values = values // math.prod(shape) * done
        checks.append(ChecksumCheck(stored.dataset, entry, along, values))
        stored.check = checks[-1] if guarded else None

    def damage() -> list[Damage]:
        with _explained(shown):
            return found + [part for check in checks for part in check()]

    result.damage = damage
    if guarded:
        refuse(shown, found)


class _Keeper:
    """Closes a file when it is dropped."""


def _open(path: Path, stack: ExitStack) -> "h5py.File":
    import h5py

    # HDF5 reads strides faster by itself. But it shares what it has read among all who open a file,
    # which is wrong for one that still changes, and its locks fail on some file systems.
    if path.suffix != PARTIAL:
        with suppress(OSError):
            return stack.enter_context(h5py.File(path, "r"))
    # The least buffer there is, since a buffer would give old bytes of a file that changes.
    return stack.enter_context(h5py.File(stack.enter_context(open(path, "rb", buffering=2)), "r"))


class StoredArray:
    """A variable on disk. Rows from `done` on are blank, whatever the file holds there."""

    def __init__(self, dataset: "h5py.Dataset", shown: Path) -> None:
        self.dataset, self.shown = dataset, shown
        self.shape, self.dtype = dataset.shape, dataset.dtype
        self.is_text = self.dtype.kind in "OS"
        if self.is_text:
            self.dtype = np.dtype(object)
        elif _plain(dataset.attrs.get("dtype")) == "bool":
            self.dtype = np.dtype(bool)
        self.keeper: _Keeper | None = None
        self.check: ChecksumCheck | None = None
        self.unfinished: tuple[tuple[int, ...], int] | None = None

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        if not self.dataset:
            raise SweepError(f"{self.shown} has been closed. Open it again to read from it.")
        with _explained(self.shown):
            if self.check:
                refuse(self.shown, self.check(key if isinstance(key, tuple) else (key,)))
            source = self.dataset.asstr(errors="replace") if self.is_text else self.dataset
            values = np.asarray(source[key], dtype=self.dtype)
        if self.unfinished:
            shape, done = self.unfinished
            row = np.zeros((), dtype=np.int64)
            for length, part in zip(shape, [*key, *[slice(None)] * len(shape)], strict=False):
                picked = np.arange(*part.indices(length)) if isinstance(part, slice) else part
                row = np.add.outer(row * length, picked)
            values[row >= done] = blank(self.dataset.name[1:], self.dtype)
        return values


def _contents(file: "h5py.File", path: Path, shown: Path) -> tuple[Result, Manifest | None]:
    import h5py

    from sweep.store.hdf5 import BARE_DIMENSION

    attrs = _attributes(file)
    _check_format(attrs, shown)
    variables = {}
    coords: set[str] = set()
    for name in file:
        # Links and external storage would read other files.
        if name == PROGRESS or not isinstance(file.get(name, getlink=True), h5py.HardLink):
            continue
        dataset = file[name]
        if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual:
            continue
        if BARE_DIMENSION not in str(dataset.attrs.get("NAME")):
            dims = (name,) if dataset.is_scale else tuple(d[0].name[1:] for d in dataset.dims)
            coords.update(dims, str(_plain(dataset.attrs.get("coordinates", ""))).split())
            variables[name] = Variable(dims, StoredArray(dataset, shown), _attributes(dataset))
    result = Result(variables, attrs, path)
    sizes = result.sizes
    for name, variable in variables.items():
        variable.is_coord = name in coords
        if variable.data.shape != tuple(sizes[dim] for dim in variable.dims):
            raise ValueError(f"the shape of {name} does not match its dimensions")
    needed = ["kind", "complete", "versions"]
    if "chunk" in attrs:  # the runner wrote it
        needed += ["status", "runs", "engine", "device"]
        needed += ["runs_done", "runs_failed"] if attrs.get("complete") else []
    for key in needed:
        if key not in (variables if key == "status" else attrs):
            raise ValueError(f"it has no {key}")
    if attrs["complete"]:
        return result, Manifest.load(file)
    attrs["runs_done"], manifest = unfinished_manifest(file)
    for name in json.loads(file[PROGRESS].attrs["variables"]):
        variables[name].data.unfinished = variables["status"].data.shape, attrs["runs_done"]
    return result, manifest


def _attributes(owner: "h5py.HLObject") -> dict[str, Any]:
    from sweep.store.hdf5 import OTHER_UNITS

    keys = [key for key in owner.attrs if key not in _PLUMBING and not key.startswith("_")]
    return {"units" if key == OTHER_UNITS else key: _plain(owner.attrs[key]) for key in keys}


def _plain(value: Any) -> Any:
    """An attribute as Python has it; netCDF tools store text as bytes, and a number as a list."""
    if isinstance(value, np.generic | np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _check_signature(path: Path, shown: Path) -> None:
    if not path.exists():
        others = [other.name for other in path.parent.glob("*.h5")]
        hint = suggest(path.name, sorted(others)) if others else "Check the name and the folder."
        raise SweepError(f"{shown} does not exist. {hint}")
    if path.is_file():
        with open(path, "rb") as file:
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return
    raise SweepError(f"{shown} is not an HDF5 file. Give the .h5 file that a run wrote.")


def _check_format(attrs: dict[str, Any], shown: Path) -> None:
    if attrs.get("format") != FORMAT:
        raise SweepError(
            f"{shown} is an HDF5 file, but not a result of sweep. Give the file that a run wrote."
        )
    if attrs["format_version"] > FORMAT_VERSION:
        raise SweepError(
            f"{shown} has format version {attrs['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade episweep to open it."
        )


@contextmanager
def _explained(shown: Path) -> Iterator[None]:
    try:
        yield
    except SweepError:
        raise
    except PermissionError:
        raise Unreadable.at(shown) from None
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise SweepError(f"{shown} is damaged or cut short. {CURE} ({error})") from error
