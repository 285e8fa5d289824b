"""The checksums of a variable: one for each of up to 256 blocks of its rows.

A row is a run, or for a variable that does not lie along the runs, an entry of its first axis.
Numbers are taken as unsigned words x[i] of their own width, 64 bits at most, in the order of the
file. With i = 32768 q + r, the checksum of a block is

    sum of (2q + 1) (2r + 1) (x[i] xor (x[i] >> 32)), modulo 2^64.

The factors are odd, so any change to one word changes the sum. They differ, so it shows words that
change places. The shift keeps two changes of sign from cancelling. Unlike a CRC, such a sum can be
added up from pieces that were computed in any order, and NumPy does it faster.
A text counts as one word, its CRC-32.
"""

import math
import zlib
from dataclasses import dataclass

import numpy as np

MOST_BLOCKS = 256
SUM = np.dtype("<u8")
# So many words stay in the processor's cache from one pass to the next.
_STRETCH = 2**15
_FACTORS = np.arange(1, 2 * _STRETCH, 2, dtype=np.uint64)
_HALF = np.uint64(32)
# The words of a variable that repay loading machine code.
_MANY = 2**19


@dataclass(frozen=True)
class Blocks:
    """How a variable is divided. Its first `rank` axes count the rows."""

    shape: tuple[int, ...]
    rank: int

    @property
    def rows(self) -> int:
        return math.prod(self.shape[: self.rank])

    @property
    def width(self) -> int:
        """The values in a row."""
        return math.prod(self.shape[self.rank :])

    @property
    def length(self) -> int:
        """The rows in a block."""
        return max(-(-self.rows // MOST_BLOCKS), 1)

    @property
    def count(self) -> int:
        return -(-self.rows // self.length)

    def sums(self, first: int, values: np.ndarray) -> np.ndarray:
        """What `values` add to each block's checksum, from value number `first` of the variable."""
        totals = np.zeros(self.count, SUM)
        if not values.size:
            return totals
        words = _words(values)
        if words.itemsize < 8 and not words.max():  # as the statuses of good runs are
            return totals
        each = len(words) // values.size
        start, length = first * each, self.length * self.width * each
        if words.itemsize == 8 and length * self.count >= _MANY:
            from sweep.store import summing

            if add := summing.compiled():
                add(words, int(start), length, _STRETCH, totals)
                return totals
        stop, at = start + len(words), start
        scratch = np.empty(min(len(words), _STRETCH), np.uint64)
        while at < stop:
            q, r = divmod(at, _STRETCH)
            size = min(_STRETCH - r, stop - at)
            x, y = words[at - start : at - start + size], scratch[:size]
            if x.itemsize == 8:
                x = np.bitwise_xor(x, np.right_shift(x, _HALF, out=y), out=y)
            np.multiply(x, _FACTORS[r : r + size], out=y)
            block, into = divmod(at, length)
            parts = np.add.reduceat(y, [0, *range(length - into, size, length)])
            totals[block : block + len(parts)] += parts * np.uint64(2 * q + 1)
            at += size
        return totals


def crc(text: str | bytes) -> int:
    return zlib.crc32(text.encode(errors="backslashreplace") if isinstance(text, str) else text)


def _words(values: np.ndarray) -> np.ndarray:
    values = np.ascontiguousarray(values).reshape(-1)
    if values.dtype.kind == "O":
        return np.fromiter(map(crc, values), np.uint32, len(values))
    return values.view(f"<u{math.gcd(values.itemsize, 8)}")
