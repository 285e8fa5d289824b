"""What a file records about itself so that damage shows, and where it keeps that.

HDF5 has checksums of its own for a file's structure. They leave out the values, the text of
attributes, and the links from variables to their dimensions, so the manifest covers those.

A finished file has its manifest in an attribute. An unfinished one has it in the group of progress,
which every release removes at the finish: one that knows no checksums leaves no stale ones behind.
"""

import base64
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sweep.store.checksums import SUM, Blocks, crc
from sweep.store.result import Result

if TYPE_CHECKING:
    import h5py

ATTRIBUTE = "_checksums"
# In the record of progress: two rows, each a count of runs and then the checksums of those runs.
# A checkpoint writes over the one that is not in use, so a crash always leaves the other whole.
RUNNING = "checksums"


@dataclass
class ManifestEntry:
    """One variable. `attributes` has the CRC-32 of each of its texts."""

    dims: tuple[str, ...]
    blocks: Blocks
    attributes: dict[str, int]
    sums: np.ndarray


@dataclass
class Manifest:
    attributes: dict[str, int] = field(default_factory=dict)
    variables: dict[str, ManifestEntry] = field(default_factory=dict)

    def add(self, file: "h5py.File", result: Result, written: Mapping[str, np.ndarray]) -> None:
        """Enter what `hdf5.add` has just put in `file`, given the values that it has `written`."""
        self.attributes |= text_crcs(file, result.attrs)
        for name, values in written.items():
            dataset, blocks = file[name], blocks_of(result, name)
            texts = text_crcs(dataset, dataset.attrs)
            dims = result.variables[name].dims
            self.variables[name] = ManifestEntry(dims, blocks, texts, blocks.sums(0, values))

    def joined(self, names: Iterable[str]) -> np.ndarray:
        """The checksums of these variables, end to end."""
        return np.concatenate([self.variables[name].sums for name in names])

    def restore(self, names: Iterable[str], joined: np.ndarray) -> None:
        for name in names:
            entry = self.variables[name]
            entry.sums, joined = np.split(joined, [entry.blocks.count])

    def store(self, owner: "h5py.Group") -> None:
        variables = {
            name: {
                "dims": entry.dims,
                "shape": entry.blocks.shape,
                "rank": entry.blocks.rank,
                "attributes": entry.attributes,
                "sums": base64.b64encode(entry.sums.tobytes()).decode(),
            }
            for name, entry in self.variables.items()
        }
        text = json.dumps({"attributes": self.attributes, "variables": variables})
        owner.attrs[ATTRIBUTE] = f"{crc(text):08x} {text}"

    @classmethod
    def load(cls, owner: "h5py.Group") -> Manifest | None:
        # A netCDF library's mark: the file is a copy, whose values may be changed on purpose.
        if ATTRIBUTE not in owner.attrs or "_NCProperties" in owner.attrs:
            return None
        stored = owner.attrs[ATTRIBUTE]
        stored = stored.decode() if isinstance(stored, bytes) else str(stored)
        check, _, text = stored.partition(" ")
        if check != f"{crc(text):08x}":
            raise ValueError("its list of checksums has changed")
        record = json.loads(text)
        variables = {
            name: ManifestEntry(
                tuple(about["dims"]),
                Blocks(tuple(about["shape"]), about["rank"]),
                about["attributes"],
                np.frombuffer(base64.b64decode(about["sums"]), SUM).copy(),
            )
            for name, about in record["variables"].items()
        }
        return cls(record["attributes"], variables)


def blocks_of(result: Result, name: str) -> Blocks:
    variable, status = result.variables[name], result.variables.get("status")
    along_runs = status and status.dims and variable.dims[: len(status.dims)] == status.dims
    rank = len(status.dims) if status and along_runs else min(len(variable.dims), 1)
    return Blocks(tuple(map(int, variable.data.shape)), rank)


def text_crcs(owner: "h5py.HLObject", keys: Iterable[str]) -> dict[str, int]:
    """The CRC-32 of each of these attributes that is text."""
    values = {
        key: owner.attrs.get(key)
        for key in keys
        if not key.startswith("_") and key not in ("DIMENSION_LIST", "REFERENCE_LIST")
    }
    return {key: crc(value) for key, value in values.items() if isinstance(value, str)}
