"""Comparing a file with its checksums, and saying where they differ."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.errors import SweepError
from sweep.store.checksums import SUM
from sweep.store.manifest import Manifest, ManifestEntry, text_crcs
from sweep.store.result import Damage, Result
from sweep.store.variables import BLOCK, boxes_between

if TYPE_CHECKING:
    import h5py

CURE = "Copy it again from where it was made, or run the experiment again with --force."
_MOST_NAMED = 5


def described(shown: Path | str, damage: Sequence[Damage]) -> str:
    """One sentence that says where the damage is."""
    places = "; ".join(map(str, damage[:_MOST_NAMED]))
    if len(damage) > _MOST_NAMED:
        places += f"; and {len(damage) - _MOST_NAMED:,} more places"
    counting = " (counting from 0)" * any(part.along for part in damage)
    return f"{shown} is damaged: the checksums do not match for {places}{counting}."


def refuse(shown: Path | str, damage: Sequence[Damage]) -> None:
    if damage:
        raise SweepError(f"{described(shown, damage)} {CURE}")


def in_description(file: "h5py.File", result: Result, manifest: Manifest) -> list[Damage]:
    """The damage to all but the values."""

    def texts(name: str | None, owner: "h5py.HLObject", crcs: dict[str, int]) -> list[Damage]:
        now = text_crcs(owner, crcs)
        return [Damage(name, key) for key in crcs if now.get(key) != crcs[key]]

    found = texts(None, file, manifest.attributes)
    for name, entry in manifest.variables.items():
        variable = result.variables.get(name)
        if variable and (variable.dims, variable.data.shape) == (entry.dims, entry.blocks.shape):
            found += texts(name, file[name], entry.attributes)
        else:
            found.append(Damage(name))
    return found


class ChecksumCheck:
    """Compares the first `done` values of a variable with its checksums, each block only once."""

    def __init__(
        self, dataset: "h5py.Dataset", entry: ManifestEntry, along: str | None, done: int
    ) -> None:
        self.dataset, self.entry, self.along, self.done = dataset, entry, along, done
        self.sound = np.zeros(entry.blocks.count, bool)

    def __call__(self, key: tuple[Any, ...] = ()) -> list[Damage]:
        """The damage in the blocks from the first to the last that `key` reads from."""
        if self.sound.all():
            return []
        blocks, (first, last) = self.entry.blocks, self._rows(key)
        wanted = np.zeros_like(self.sound)
        wanted[first // blocks.length : last // blocks.length + 1] = True
        size = blocks.length * blocks.width
        for start, stop in _stretches(wanted & ~self.sound):
            sums, at = np.zeros(blocks.count, SUM), start * size
            for box in boxes_between(blocks.shape, at, min(stop * size, self.done), BLOCK):
                values = np.asarray(self.dataset[box], self.dataset.dtype)
                sums += blocks.sums(at, values)
                at += values.size
            self.sound[start:stop] = (sums == self.entry.sums)[start:stop]
        name, rows = self.dataset.name[1:], -(-self.done // max(blocks.width, 1))
        return [
            Damage(name, None, self.along, a * blocks.length, min(b * blocks.length, rows) - 1)
            if self.along and a * blocks.length < rows
            else Damage(name)
            for a, b in _stretches(wanted & ~self.sound)
        ]

    def _rows(self, key: tuple[Any, ...]) -> tuple[int, int]:
        """The first and last row that `key` reads from."""
        blocks, first, last = self.entry.blocks, 0, 0
        parts = [*key, *[slice(None)] * blocks.rank]
        for length, part in zip(blocks.shape[: blocks.rank], parts, strict=False):
            if isinstance(part, slice):
                picked = range(length)[part]
                part = [*picked[:1], *picked[-1:]]
            if not np.size(part):
                return 0, -1
            index = np.asarray(part) % length
            first, last = first * length + int(index.min()), last * length + int(index.max())
        return first, last


def _stretches(marked: np.ndarray) -> Iterator[tuple[int, int]]:
    """The start and stop of each unbroken stretch of true values."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)
