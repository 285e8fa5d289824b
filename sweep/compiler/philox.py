"""The counter-based generator Philox4x32-10, as an operation of the graph.

It scrambles a counter of four 32-bit words under a key of two (Salmon, Moraes, Dror and Shaw,
Parallel random numbers: as easy as 1, 2, 3, 2011). It has no state, so a number depends on its
key and its counter alone: not on the lane, the thread or the operating system.
"""

from collections.abc import Callable, Sequence

from sweep.compiler.graph import Node

_MULTIPLIERS, _KEY_STEPS, _ROUNDS = (0xD2511F53, 0xCD9E8D57), (0x9E3779B9, 0xBB67AE85), 10
# Each word of a key or a counter is a whole number below this.
WORD = 2**32


def uniforms(key: Sequence[Node], counter: Sequence[Node | float]) -> list[Node]:
    """Two independent numbers of 52 random bits, uniform between 0 and 1, and never either."""
    graph = key[0].graph
    # As nodes of their own, the keys of the rounds are worked out once for all runs.
    keys = [k + float(i * x) for i in range(_ROUNDS) for k, x in zip(key, _KEY_STEPS, strict=True)]
    # Adding 2^52 leaves a whole number in the low bits.
    block = graph.op("philox", *(word + 2.0**52 for word in (*counter, *keys)))
    # The block's numbers are from 1 to below 2.
    return [x - (1 - 2.0**-53) for x in graph.results(block, [False, False])]


def instructions(let: Callable[[str], str], width: int, words: Sequence[str]) -> list[str]:
    """The LLVM code of a block, from the `words` of the counter and then of each round's key.

    A word lies in the low half of a 64-bit lane, so that one instruction gives both halves of a
    product. What gathers in the high half is never read.
    """
    real, whole = f"<{width} x double>", f"<{width} x i64>"

    def op(name: str, a: str, b: str | int) -> str:
        return let(f"{name} {whole} {a}, {b if isinstance(b, str) else f'splat (i64 {b})'}")

    def number(high: str, low: str) -> str:
        bits = op("lshr", op("or", op("shl", high, 32), op("and", low, WORD - 1)), 12)
        return let(f"bitcast {whole} {op('or', bits, 1023 << 52)} to {real}")

    c0, c1, c2, c3, *keys = (let(f"bitcast {real} {word} to {whole}") for word in words)
    for k0, k1 in zip(keys[::2], keys[1::2], strict=True):
        p0 = op("mul", op("and", c0, WORD - 1), _MULTIPLIERS[0])
        p1 = op("mul", op("and", c2, WORD - 1), _MULTIPLIERS[1])
        c0 = op("xor", op("lshr", p1, 32), op("xor", c1, k0))
        c2 = op("xor", op("lshr", p0, 32), op("xor", c3, k1))
        c1, c3 = p1, p0
    return [number(c0, c1), number(c2, c3)]
