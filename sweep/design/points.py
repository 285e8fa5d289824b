"""Points in the open unit cube, where any range of rows is made without the rows before it.

A seed must mean the same in every release, so all randomness comes from the integer arithmetic
here. Changing any constant or order of operations changes users' samples.
"""

import math
from typing import Protocol

import numpy as np

from sweep.errors import SweepError

_GOLDEN = 0x9E3779B97F4A7C15
_MOST_RUNS = 2**40
_UNIFORM, _ROUNDS, _SCRAMBLE = range(3)


class Points(Protocol):
    def column(self, j: int, start: int, stop: int) -> np.ndarray:
        """Coordinate `j` of the points from `start` to `stop`, strictly between 0 and 1."""


def random_bits(key: int, start: int, stop: int) -> np.ndarray:
    """A stretch of the SplitMix64 stream (Steele, Lea and Flood 2014) whose state is `key`."""
    x = np.arange(start + 1, stop + 1, dtype=np.uint64)
    x *= np.uint64(_GOLDEN)
    x += np.uint64(key)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    x ^= x >> np.uint64(31)
    return x


def _key(seed: int, *path: int) -> int:
    for step in (0, *path):
        seed = int(random_bits(seed, step, step + 1)[0])
    return seed


def _unit(bits: np.ndarray, kept: int = 52) -> np.ndarray:
    """The middle of the cell that the top `kept` bits pick."""
    unit = (bits >> np.uint64(64 - kept)).view(np.int64).astype(np.float64)
    unit += 0.5
    unit *= 2.0**-kept
    return unit


class Random:
    """Independent uniform points."""

    def __init__(self, dimensions: int, runs: int, seed: int) -> None:
        self.keys = [_key(seed, _UNIFORM, j) for j in range(dimensions)]

    def column(self, j: int, start: int, stop: int) -> np.ndarray:
        return _unit(random_bits(self.keys[j], start, stop))


class LatinHypercube:
    """Each coordinate visits each of `runs` equal strata once, at a random place inside it."""

    def __init__(self, dimensions: int, runs: int, seed: int) -> None:
        _check_runs(runs, _MOST_RUNS, "A Latin hypercube")
        self.runs = runs
        self.keys = [_key(seed, _UNIFORM, j) for j in range(dimensions)]
        self.side = math.isqrt(runs - 1) + 1
        # Narrow halves mix slowly, but then more rounds cost nothing.
        rounds = 4 if self.side >= 256 else 12
        self.tables = [
            (random_bits(_key(seed, _ROUNDS, j), 0, rounds * self.side) % np.uint64(self.side))
            .astype(np.int64)
            .reshape(rounds, self.side)
            for j in range(dimensions)
        ]

    def column(self, j: int, start: int, stop: int) -> np.ndarray:
        strata = self._shuffled(j, np.arange(start, stop, dtype=np.int64))
        # The square is a little larger than the design: walk on until back inside.
        while (outside := np.flatnonzero(strata >= self.runs)).size:
            strata[outside] = self._shuffled(j, strata[outside])
        # With few enough bits the sum is exact, and no point rounds into the next stratum.
        unit = _unit(random_bits(self.keys[j], start, stop), 50 - self.runs.bit_length())
        unit += strata
        unit /= self.runs
        return unit

    def _shuffled(self, j: int, x: np.ndarray) -> np.ndarray:
        """A keyed permutation of range(side ** 2): a Feistel network with tabulated rounds."""
        left = x // self.side
        right = x - left * self.side
        for table in self.tables[j]:
            left += table.take(right, mode="clip")
            # Unsigned subtraction wraps round, so the smaller of the two is the remainder.
            unsigned = left.view(np.uint64)
            np.minimum(unsigned, unsigned - np.uint64(self.side), out=unsigned)
            left, right = right, left
        left *= self.side
        left += right
        return left


class SobolSequence:
    """The Sobol sequence of Joe and Kuo, with a linear matrix scramble and a digital shift."""

    def __init__(self, dimensions: int, runs: int, seed: int) -> None:
        _check_runs(runs, 2**32, "A Sobol sample")
        plain = _directions(dimensions, (runs - 1).bit_length())
        noise = np.stack([random_bits(_key(seed, _SCRAMBLE, j), 0, 33) for j in range(dimensions)])
        self.shifts = noise[:, 32]
        self.directions = np.zeros_like(plain)
        for digit in range(32):
            # A digit keeps its own place, and flips the later ones at random.
            place = np.uint64(1 << (63 - digit))
            flips = place | (noise[:, digit] & (place - np.uint64(1)))
            self.directions ^= np.where(plain & place, flips[:, None], np.uint64(0))
        self.block = min(1 << plain.shape[1], 1024)
        self.first_block = self._bits(self.directions, np.arange(self.block))

    def column(self, j: int, start: int, stop: int) -> np.ndarray:
        # A point is linear in the bits of its number, so blocks differ by one exclusive or.
        skip = start % self.block
        heads = self._bits(self.directions[j], np.arange(start - skip, stop, self.block))
        bits = (heads ^ self.shifts[j])[:, None] ^ self.first_block[j]
        return _unit(bits.reshape(-1)[skip : skip + stop - start])

    @staticmethod
    def _bits(directions: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        gray = numbers ^ (numbers >> 1)
        chosen = (gray[:, None] >> np.arange(directions.shape[-1])) & 1
        return np.bitwise_xor.reduce(chosen.astype(np.uint64) * directions[..., None, :], axis=-1)


def _directions(dimensions: int, count: int) -> np.ndarray:
    """The first direction numbers, as fractions of 2^64, read off SciPy's unscrambled points."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    directions = np.empty((dimensions, count), dtype=np.uint64)
    engine.random(1)
    for k in range(count):
        # In Gray-code order, point 2^(k+1) - 1 is direction k alone.
        engine.fast_forward(2**k - 1)
        directions[:, k] = (engine.random(1)[0] * 2.0**32).astype(np.uint64) << np.uint64(32)
    return directions


def _check_runs(runs: int, most: int, design: str) -> None:
    if runs > most:
        raise SweepError(f"{design} can have {most:,} runs, not {runs:,}. Ask for fewer.")
