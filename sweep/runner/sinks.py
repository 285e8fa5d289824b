"""Where the pieces go: into arrays, or into a file that a later run can resume."""

import json
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from sweep._background import import_meanwhile
from sweep.errors import SweepError, warn
from sweep.runner.pieces import Piece
from sweep.store import provenance, space
from sweep.store.files import Files
from sweep.store.overlay import recover
from sweep.store.reader import check, read_file
from sweep.store.result import Result
from sweep.store.variables import Pending

if TYPE_CHECKING:
    from sweep.store.writer import Writer

Finish = Callable[[Any], Any]


class Sink(Protocol):
    def open(self, attrs: Mapping[str, Any]) -> None:
        """Get ready for the pieces, now that the engine is known."""

    def accept(self, piece: Piece) -> Piece:
        """Do what can be done with a piece on the thread that computed it."""

    def commit(self, piece: Piece) -> None:
        """Take the next piece in order, on the main thread."""

    def tick(self) -> None: ...

    def finish(self, attrs: Mapping[str, Any], finish: Finish | None) -> Result: ...


class Memory:
    def __init__(self, layout: Result, runs: int) -> None:
        space.check_memory(layout.nbytes)
        self.result, self.by_row = layout, {}
        rank = len(layout.variables["status"].dims)
        try:
            for name, variable in layout.variables.items():
                if isinstance(data := variable.data, Pending) and data.values:
                    variable.data = data.values(0, data.shape[0])
                elif isinstance(data, Pending):
                    variable.data = np.empty(data.shape, data.dtype)
                    self.by_row[name] = variable.data.reshape(runs, *data.shape[rank:])
        except MemoryError:
            raise space.too_large(layout.nbytes) from None

    def open(self, attrs: Mapping[str, Any]) -> None:
        self.result.attrs.update(attrs)

    def accept(self, piece: Piece) -> Piece:
        for name, array in piece.arrays.items():
            self.by_row[name][piece.start : piece.stop] = array
        piece.arrays = {}
        return piece

    def commit(self, piece: Piece) -> None:
        """`accept` has put it in place."""

    def tick(self) -> None:
        """There is nothing to keep safe."""

    def finish(self, attrs: Mapping[str, Any], finish: Finish | None) -> Result:
        self.result.attrs.update(attrs)
        return _with_additions(self.result, finish)


class Disk:
    """Needs the lock of `files`. `earlier` is a file of this very experiment, if there is one."""

    def __init__(
        self, layout: Result, files: Files, identity: Mapping[str, str], force: bool
    ) -> None:
        import_meanwhile("sweep.store.writer")  # h5py is slow to import
        self.layout, self.files, self.identity = layout, files, identity
        self.writer: Writer | None = None
        self.earlier: Result | None = None
        self.resumed: dict[str, str] = {}
        with files.explained():
            if force or not files.finished.exists():
                files.check_replaceable()
            recover(files)
            if files.finished.exists() and not force:
                self.earlier = self._same(files.finished, "holds a different experiment", force)
            elif files.partial.exists():
                self.earlier = self._same(files.partial, "cannot be resumed", force)
                if self.earlier and self.earlier.attrs["complete"]:  # only the renaming was left
                    self.earlier.close()
                    target = self._target(self.earlier.attrs)
                    files.publish(files.partial, target)
                    self.earlier = read_file(target, files.given)
            if not (self.earlier and self.earlier.attrs["complete"]):
                space.check_disk(files.partial if self.earlier else files.draft, layout.nbytes)

    def open(self, attrs: Mapping[str, Any]) -> None:
        from sweep.store.writer import Writer

        if self.earlier:
            self.earlier.close()
            self.layout.attrs = self.earlier.attrs
            self.resumed = _resumed_with(self.earlier.attrs, attrs)
        else:
            self.layout.attrs.update(attrs, **provenance.dated())
        with self.files.explained():
            self.writer = Writer(self.files, self.layout, resume=self.earlier is not None)

    def accept(self, piece: Piece) -> Piece:
        piece.arrays = {k: np.ascontiguousarray(array) for k, array in piece.arrays.items()}
        assert self.writer
        piece.sums = self.writer.sums(piece.start, piece.arrays)
        return piece

    def commit(self, piece: Piece) -> None:
        assert self.writer and piece.sums is not None
        with self.files.explained():
            self.writer.write(piece.start, piece.arrays, piece.sums)
            self.writer.tick()

    def tick(self) -> None:
        if self.writer:
            with self.files.explained():
                self.writer.tick()

    def finish(self, attrs: Mapping[str, Any], finish: Finish | None) -> Result:
        assert self.writer
        additions = Result({}, {**attrs, **self.resumed})
        if finish:
            with self.files.explained():
                self.writer.checkpoint()
            with closing(read_file(self.files.partial, self.files.given)) as whole:
                whole.attrs |= additions.attrs
                additions = _with_additions(whole, finish)
        with self.files.explained():
            target = self._target(attrs)
            self.writer.finish(additions, target)
        return read_file(target, self.files.given, fresh=True)

    def abandon(self) -> int:
        """Save what can be saved, and say how many rows that is."""
        if not self.writer:
            return 0
        try:
            with suppress(OSError):
                self.writer.checkpoint()
            return self.writer.safe
        finally:
            self.writer.close()

    def _same(self, path: Path, problem: str, force: bool) -> Result | None:
        try:
            old = provenance.existing(path, self.files)
            if path == self.files.finished and not old.attrs["complete"]:
                old.close()
                raise SweepError(
                    f"{self.files.given} is an unfinished result. To resume it, rename it to "
                    f"{self.files.partial.name}."
                )
            if changes := provenance.changes(old.attrs, self.identity):
                old.close()
                raise SweepError(f"{self.files.given} {problem}: {changes}. {provenance.REPLACE}")
        except SweepError:
            if force:
                return None
            raise
        try:
            check(old, self.files.given if path == self.files.finished else path)
        except SweepError as error:
            if not force:
                raise
            warn(f"{str(error).partition('. ')[0]}. Starting again from the first run.")
            return None
        return old

    def _target(self, attrs: Mapping[str, Any]) -> Path:
        """Where the finished file goes: a result with no good run never replaces another."""
        finished = self.files.finished
        if attrs["runs_failed"] < self.layout.attrs["runs"] or not finished.exists():
            return finished
        return finished.with_name(f"{finished.stem}.failed{finished.suffix}")


def _with_additions(result: Result, finish: Finish | None) -> Result:
    if finish is None:
        return result
    from sweep.store.result import from_dataset

    extra = from_dataset(finish(result.to_dataset()))
    for name, variable in extra.variables.items():
        old = result.variables.get(name)
        if old and not (variable.is_coord and old.is_coord and old.dims == variable.dims):
            raise SweepError(f'The result has "{name}" already. Give that output another name.')
    variables = result.variables | {
        name: variable for name, variable in extra.variables.items() if name not in result.variables
    }
    return Result(variables, result.attrs | extra.attrs)


def _resumed_with(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, str]:
    """A record of whatever is different now that may change the last digits."""
    before, after = (
        json.loads(versions) | {"device": attrs["device"]}
        for versions, attrs in ((old["versions"], old), (provenance.versions(), new))
    )
    changed = {key: value for key, value in after.items() if before.get(key) != value}
    if not changed:
        return {}
    now = ", ".join(f"{key} {value} (was {before.get(key)})" for key, value in changed.items())
    warn(f"Resuming with {now}. The last digits may differ from those of an unbroken run.")
    return {"resumed_with": json.dumps(changed)}
