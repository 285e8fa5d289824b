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
    block = graph.op("philox", *key, *counter)
    # The block's numbers are from 1 to below 2.
    return [x - (1 - 2.0**-53) for x in graph.results(block, [False, False])]


def instructions(let: Callable[[str], str], width: int, words: Sequence[str]) -> list[str]:
    """The LLVM code of a block, from the key's and the counter's `words` as vectors of doubles.

    A word lies in the low half of a 64-bit lane, so that one instruction gives both halves of a
    product. What gathers in the high half is never read.
    """
    real, whole = f"<{width} x double>", f"<{width} x i64>"

    def op(name: str, a: str, b: str | int) -> str:
        return let(f"{name} {whole} {a}, {b if isinstance(b, str) else f'splat (i64 {b})'}")

    def integer(word: str) -> str:
        # Adding 2^52 leaves a whole number in the low bits.
        shifted = let(f"fadd {real} {word}, splat (double 0x4330000000000000)")
        return let(f"bitcast {real} {shifted} to {whole}")

    def number(high: str, low: str) -> str:
        high, low = (op("and", word, WORD - 1) for word in (high, low))
        bits = op("or", op("or", op("shl", high, 20), op("lshr", low, 12)), 1023 << 52)
        return let(f"bitcast {whole} {bits} to {real}")

    k0, k1, c0, c1, c2, c3 = map(integer, words)
    for i in range(_ROUNDS):
        p0 = op("mul", op("and", c0, WORD - 1), _MULTIPLIERS[0])
        p1 = op("mul", op("and", c2, WORD - 1), _MULTIPLIERS[1])
        c0 = op("xor", op("lshr", p1, 32), op("xor", c1, op("add", k0, i * _KEY_STEPS[0])))
        c2 = op("xor", op("lshr", p0, 32), op("xor", c3, op("add", k1, i * _KEY_STEPS[1])))
        c1, c3 = p1, p0
    return [number(c0, c1), number(c2, c3)]
