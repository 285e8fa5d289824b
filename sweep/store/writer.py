"""Streaming rows into a result file, so that a crash at any moment loses only the last seconds.

The structure is laid out once, with every variable contiguous; after that, rows are plain writes at
known offsets. A checkpoint syncs the data, then writes their statuses and the checksums, then
the count of rows. Checksums come from the values in memory, never from what the disk gives back.
The file is a *draft* until its first checkpoint, *partial* from then on, and takes the user's name
only when it is finished.
"""

import json
import math
import os
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sweep.store import hdf5
from sweep.store.checksums import SUM
from sweep.store.files import Files, move
from sweep.store.manifest import RUNNING, Manifest
from sweep.store.overlay import Overlay, write_at
from sweep.store.reader import unfinished_manifest
from sweep.store.result import PROGRESS, Result, blank
from sweep.store.variables import BLOCK, Pending

CHECKPOINT_SECONDS = 1.0
# Beyond this size, filling a file with NaN first would double a long job's writing.
BLANKED_BYTES = 2**27
_EAGER_BYTES = 2**18
_COUNT, _SUMS = f"{PROGRESS}/rows", f"{PROGRESS}/{RUNNING}"
# The first row of a piece, its statuses, and `Writer.running` after it.
_Unsynced = tuple[int, np.ndarray, np.ndarray]


class Writer:
    """Rows must come in order, from one thread."""

    def __init__(self, files: Files, layout: Result, resume: bool) -> None:
        self.files, self.layout = files, layout
        self.rows = math.prod(layout.variables["status"].data.shape)
        self.streamed = {
            name: variable
            for name, variable in layout.variables.items()
            if isinstance(variable.data, Pending) and variable.data.values is None
        }
        self.path = files.partial if resume else files.draft
        self.file: BinaryIO = open(self.path, "r+b" if resume else "w+b", buffering=0)  # noqa: SIM115
        self.blanked = resume
        self.done = self.safe = 0
        self.statuses: list[_Unsynced] = []
        # None in a file that was begun without checksums: nothing can vouch for its rows.
        self.manifest: Manifest | None = None
        # The count of rows written, and then their checksums. It is replaced, never changed.
        self.running = np.zeros(1, SUM)
        self.lock = threading.Lock()
        self.syncer = ThreadPoolExecutor(1, "sweep-sync")
        self.syncing: Future[None] | None = None
        self.due = time.monotonic() + CHECKPOINT_SECONDS
        try:
            self._resume() if resume else self._create()
        except BaseException:
            self.close()
            raise

    def sums(self, start: int, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        """What some rows add to `running`. Any thread may ask, in any order."""
        parts = [np.array([len(arrays["status"])], SUM)]
        if self.manifest:
            for name in self.streamed:
                array, blocks = arrays[name], self.manifest.variables[name].blocks
                parts.append(blocks.sums(start * (array.size // len(array)), array))
        return np.concatenate(parts)

    def write(self, start: int, arrays: Mapping[str, np.ndarray], sums: np.ndarray) -> None:
        """Add rows: a contiguous array of the variable's own type for each streamed variable."""
        for name, array in arrays.items():
            if name != "status":
                self._put(name, start, array)
        self.running = self.running + sums
        self.statuses.append((start, arrays["status"], self.running))
        self.done = start + len(arrays["status"])

    def tick(self) -> None:
        """Start a checkpoint if one is due. Waiting for the last keeps a slow disk in step."""
        if self.statuses and time.monotonic() >= self.due:
            self._wait()
            self._blank_the_rest()
            self.syncing = self.syncer.submit(self._checkpoint, list(self.statuses))
            self.due = time.monotonic() + CHECKPOINT_SECONDS

    def checkpoint(self) -> None:
        """Make every row so far safe."""
        self._wait()
        if self.statuses:
            self._blank_the_rest()
            self._checkpoint(list(self.statuses))

    def finish(self, additions: Result, target: Path) -> None:
        """Add variables and attributes, mark the file complete, and give it its name."""
        if self.syncing or self.path == self.files.partial:
            self.checkpoint()
        overlay = Overlay(self.file)
        with hdf5.edit(overlay) as file:
            written = hdf5.add(file, additions)
            if self.manifest:
                self.manifest.restore(self.streamed, self.running[1:])
                self.manifest.add(file, additions, written)
                self.manifest.store(file)
            del file[PROGRESS]
        if self.path == self.files.partial:
            overlay.save(self.files.draft)
            move(self.files.draft, self.files.journal)
        else:  # nothing depends on a draft, so one sync is enough
            for start, status, _ in self.statuses:
                self._put("status", start, status)
        self.statuses = []
        overlay.apply(self.file)
        os.fsync(self.file.fileno())
        self.close()
        self.files.journal.unlink(missing_ok=True)
        self.files.publish(self.path, target)
        self.files.partial.unlink(missing_ok=True)

    def close(self) -> None:
        self.syncer.shutdown()
        self.file.close()

    def _create(self) -> None:
        overlay, manifest = Overlay(), Manifest()
        with hdf5.edit(overlay) as file:
            manifest.add(file, self.layout, hdf5.add(file, self.layout))
            for name, start, values in self._axes():
                entry = manifest.variables[name]
                entry.sums += entry.blocks.sums(start, values)
            self.manifest = manifest
            self.running = np.zeros(1 + len(manifest.joined(self.streamed)), SUM)
            progress = file.create_group(PROGRESS)
            progress.attrs["variables"] = json.dumps(list(self.streamed))
            progress["rows"] = np.zeros(1, "<i8")
            progress[RUNNING] = np.stack([self.running] * 2)
            manifest.store(progress)
            self.offsets = hdf5.offsets(file, [*self.layout.variables, _COUNT, _SUMS])
        overlay.apply(self.file)
        for name, start, values in self._axes():
            self._write(self.offsets[name] + start * values.itemsize, values)
        if self.layout.nbytes > BLANKED_BYTES:
            self._blank_the_rest()

    def _axes(self) -> Iterator[tuple[str, int, np.ndarray]]:
        """The axes of a grid, a part at a time, since one may be larger than memory."""
        for name, variable in self.layout.variables.items():
            if isinstance(variable.data, Pending) and variable.data.values:
                (length,) = variable.data.shape
                for start in range(0, length, BLOCK):
                    yield name, start, variable.data.values(start, min(start + BLOCK, length))

    def _resume(self) -> None:
        with hdf5.edit(Overlay(self.file)) as file:
            self.done, self.manifest = unfinished_manifest(file)
            self.safe, self.running = self.done, np.array([self.done], SUM)
            self.offsets = hdf5.offsets(file, [*self.layout.variables, _COUNT])
            if self.manifest:
                self.offsets |= hdf5.offsets(file, [_SUMS])
                self.running = np.append(self.running, self.manifest.joined(self.streamed))
                if file[_COUNT][0] != self.done:
                    self._write(self.offsets[_COUNT], self.running[:1])

    def _blank_the_rest(self) -> None:
        """Mark the rows not yet done. A job that ends before its first checkpoint never has to."""
        if self.blanked:
            return
        small = self.layout.nbytes <= BLANKED_BYTES
        for name in self.streamed if small else ["status"]:
            variable = self.streamed[name]
            dtype, width = variable.data.dtype, variable.nbytes // self.rows
            filler = np.full(BLOCK, blank(name, dtype), dtype).view(np.uint8)
            first = 0 if name == "status" else self.done * width
            for at in range(first, variable.nbytes, len(filler)):
                self._write(self.offsets[name] + at, filler[: variable.nbytes - at])
        self.blanked = True

    def _checkpoint(self, statuses: list[_Unsynced]) -> None:
        os.fsync(self.file.fileno())
        for start, status, _ in statuses:
            self._put("status", start, status)
        if self.manifest:
            running, first = statuses[-1][2], self.offsets[_SUMS]
            in_use = self._word(first) == self._word(self.offsets[_COUNT])
            self._write(first + running.nbytes * in_use, running)
        os.fsync(self.file.fileno())
        count = np.array([start + len(status)], "<i8")
        self._write(self.offsets[_COUNT], count)
        os.fsync(self.file.fileno())
        del self.statuses[: len(statuses)]
        if self.path == self.files.draft:
            with self.lock:  # Windows cannot rename an open file
                self.file.close()
                move(self.path, self.files.partial)
                self.path = self.files.partial
                self.file = open(self.path, "r+b", buffering=0)  # noqa: SIM115
        self.safe = int(count[0])

    def _wait(self) -> None:
        # After a failed sync nothing unsynced can be trusted, so its error is raised every time.
        if self.syncing:
            self.syncing.result()

    def _put(self, name: str, start: int, array: np.ndarray) -> None:
        offset = self.offsets[name] + start * (array.nbytes // len(array))
        self._write(offset, array)
        if array.nbytes >= _EAGER_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the disk's work now, beside the computing, so that little waits at a sync.
            with self.lock, suppress(OSError):
                os.posix_fadvise(self.file.fileno(), offset, array.nbytes, os.POSIX_FADV_DONTNEED)

    def _word(self, offset: int) -> bytes:
        with self.lock:
            self.file.seek(offset)
            return self.file.read(SUM.itemsize)

    def _write(self, offset: int, array: np.ndarray) -> None:
        with self.lock:
            write_at(self.file, offset, np.ascontiguousarray(array).reshape(-1).view(np.uint8))
