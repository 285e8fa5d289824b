import functools

import numpy as np
import pytest
from scipy import stats

from sweep.compiler import Graph
from sweep.compiler.functions import NodeFunction
from sweep.compiler.philox import uniforms
from sweep.numerics.random import ENDLESS, binomial, exponential

DRAWS = 200_000
# The known answers of the generator's authors: the key and the counter, and the block.
KNOWN = [
    ([0] * 6, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 6, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0xA4093822, 0x299F31D0, 0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


def test_philox_gives_its_known_answers():
    g = Graph()
    words = g.inputs("word", 6)
    function = NodeFunction(g.array(uniforms(words[:2], words[2:])), words, [])
    found = function(np.array([given for given, _ in KNOWN], float), np.zeros(0))
    for pair, (_, (a, b, c, d)) in zip(found, KNOWN, strict=True):
        assert (pair * 2**52 - 0.5).tolist() == [(a << 32 | b) >> 12, (c << 32 | d) >> 12]


@functools.cache
def sampler():
    g = Graph()
    (i,), (n, p, seed) = g.inputs("i", 1), g.inputs("shared", 3)

    def own(attempt):
        return uniforms([seed, seed], [i, attempt, 0, 0])

    variates = g.array([binomial(n, p, own), exponential(own(0)[1])])
    function = NodeFunction(variates, [i], [n, p, seed])
    return lambda n, p: function(np.arange(DRAWS)[:, None], np.array([n, p, 1])).T


def assert_follows(values, law):
    edges = np.unique(law.ppf(np.linspace(0.0005, 0.9995, 60)))
    expected = DRAWS * np.diff([0, *law.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert not seen[expected == 0].any()
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (19, 0.5), (20, 0.5), (100, 0.95), (50, 0.7), (1e6, 1e-5), (1e9, 0.2)]
)
def test_binomial_variates(n, p):
    assert_follows(sampler()(n, p)[0], stats.binom(int(n), p))


@pytest.mark.parametrize("mean", [0.01, 9.9, 10, 300, 1e8])
def test_endless_trials_give_poisson_variates(mean):
    assert_follows(sampler()(ENDLESS, mean / ENDLESS)[0], stats.poisson(mean))


@pytest.mark.parametrize(("n", "p", "sure"), [(0, 0.4, 0), (7, 0, 0), (7, 1, 7), (7, np.nan, 0)])
def test_sure_outcomes(n, p, sure):
    assert (sampler()(n, p)[0] == sure).all()


def test_exponential_variates():
    assert_follows(sampler()(1, 0.5)[1], stats.expon())
