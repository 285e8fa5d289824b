"""Random variates as nodes of a graph, each made from uniform numbers that have an address."""

import math
from collections.abc import Callable

import numpy as np

from sweep.compiler import Node
from sweep.lookup import Entry

# From the number of an attempt, counted from 0, to two uniform numbers that are its own.
Uniforms = Callable[[Node], list[Node]]

# With so many trials, a binomial differs from a Poisson variate by less than rounding does.
ENDLESS = 2.0**52
# No variate takes more attempts. Each fails less than three times in ten.
MOST_ATTEMPTS = 256
# Below this mean, inversion is the quicker, and the rejection method does not hold.
_FEW = 10.0
# log(k!) less Stirling's formula, for the k at which its series is not good enough.
_STIRLING = Entry(
    np.array(
        [
            math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + (k + 1) - math.log(2 * math.pi) / 2
            for k in range(16)
        ]
    )
)


def exponential(uniform: Node) -> Node:
    """-log(uniform), an exponential variate with the mean 1: positive, and good to 1e-13.

    With uniform = 2^e m and s = (m - sqrt 2)/(m + sqrt 2), the logarithm is (e + 1/2) log 2 +
    2 artanh(s). A jump waits for this, so the series is summed in pairs, which overlap.
    """
    g = uniform.graph
    m = g.op("mantissa", uniform)
    s = (m - math.sqrt(2)) / (m + math.sqrt(2))
    terms, power = [g.const(-2 / (2 * n + 1)) for n in range(8)], s * s
    while len(terms) > 1:
        terms = [a + b * power for a, b in zip(terms[::2], terms[1::2], strict=True)]
        power = power * power
    return s * terms[0] + (g.op("exponent", uniform) * -math.log(2) + (2e-14 - math.log(2) / 2))


def binomial(trials: Node, chance: Node, uniforms: Uniforms) -> Node:
    """The successes in a whole number of `trials`. It is 0 if `chance` is NaN."""
    g = trials.graph
    mirrored = chance > 0.5
    p = g.select(mirrored, 1.0 - chance, chance)
    is_large = trials * p >= _FEW
    few = _by_inversion(trials, p, uniforms(g.const(0.0))[0], ~is_large)
    count = g.select(is_large, _by_rejection(trials, p, uniforms, is_large), few)
    return g.select(mirrored, trials - count, count)


def _by_inversion(n: Node, p: Node, uniform: Node, wanted: Node) -> Node:
    """Take the chance of 0, 1, 2, ... successes from `uniform`, until nothing of it is left."""
    g, odds = n.graph, p / (1.0 - p)

    def goes_on(carries: list[Node]) -> Node:
        k, chance, left = carries
        # Rounding may leave a little over, when the chances have long been negligible.
        return wanted & (left > chance) & (k < n) & (chance > 1e-18)

    def step(carries: list[Node]) -> list[Node]:
        k, chance, left = carries
        return [k + 1.0, chance * odds * (n - k) / (k + 1.0), left - chance]

    return g.loop([g.const(0.0), g.op("exp", n * g.op("log1p", -p)), uniform], goes_on, step)[0]


def _by_rejection(n: Node, p: Node, uniforms: Uniforms, wanted: Node) -> Node:
    """Transformed rejection, for p <= 1/2 and np >= 10.

    This is BTRS of Hörmann (The generation of binomial random variates, 1993), with its constants.
    A candidate k is tested against log(f(k)/f(m)), where m is the mode, by Stirling's series.
    """
    g = n.graph
    sd, odds, m = g.op("sqrt", n * p * (1.0 - p)), p / (1.0 - p), g.op("floor", (n + 1.0) * p)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p

    def log(x: Node) -> Node:
        return g.op("ordinary_log", x)

    def attempt(carries: list[Node]) -> list[Node]:
        u, v = uniforms(carries[1])
        u = u - 0.5
        edge = 0.5 - abs(u)
        k = g.op("floor", (2.0 * a / edge + b) * u + (n * p + 0.5))
        height = log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b))
        ratio = (
            (m + 0.5) * log((m + 1.0) / (odds * (n - m + 1.0)))
            + (n + 1.0) * g.op("log1p", (k - m) / (n - k + 1.0))
            + (k + 0.5) * log(odds * (n - k + 1.0) / (k + 1.0))
            + (_series(m) + _series(n - m) - _correction(k) - _correction(n - k))
        )
        return [~((k >= 0.0) & (k <= n) & (height <= ratio)), carries[1] + 1.0, k]

    def goes_on(carries: list[Node]) -> Node:
        return carries[0] & (carries[1] < float(MOST_ATTEMPTS))

    return g.loop([wanted, g.const(0.0), m], goes_on, attempt)[2]


def _series(k: Node) -> Node:
    """log(k!) less Stirling's formula in k + 1, to 1e-12 from k = 10 on."""
    x = 1.0 / (k + 1.0)
    z = x * x
    return x * (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * (1 / 1680))))


def _correction(k: Node) -> Node:
    g = k.graph
    return g.select(k < float(len(_STIRLING.table)), g.op(_STIRLING, k), _series(k))
