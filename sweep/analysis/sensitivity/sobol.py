"""Sobol' first-order and total indices.

With outputs a and b on two independent samples, and c on the first with one input taken from the
second, S1 = mean(b (c - a)) / V and ST = mean((c - a)^2) / 2V (Saltelli et al. 2010).
Each is a ratio of means, so the delta method gives the interval that a bootstrap would, in one
pass. `scipy.stats.sobol_indices` has the same estimators, but takes only samples of 2^m, which a
failed run breaks.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from sweep.analysis.sensitivity.estimate import Estimate, constant, extent

# The fewest base rows that give an index.
FEWEST = 8


class Sobol(NamedTuple):
    first: Estimate
    total: Estimate
    used: np.ndarray


def sobol(y: np.ndarray, inputs: int, confidence: float) -> Sobol:
    """Indices of each column of `y`, whose runs come in groups: a, c for each input, b.

    A group in which any run failed is left out whole, so that every difference stays paired.
    """
    groups = y.reshape(-1, inputs + 2, y.shape[1])
    whole = np.isfinite(groups).all(axis=1)
    indices = np.full((2, 3, inputs, y.shape[1]), np.nan)
    for column in range(y.shape[1]):
        kept = groups[whole[:, column], :, column]
        if len(kept) >= FEWEST and not constant(kept[:, [0, -1]].reshape(-1)):
            indices[..., column] = _indices(kept, ndtri(0.5 + confidence / 2))
    return Sobol(Estimate(*indices[0]), Estimate(*indices[1]), whole.sum(axis=0) * (inputs + 2))


def _indices(groups: np.ndarray, z: float) -> list[Estimate]:
    ends = groups[:, [0, -1]].reshape(-1)
    # Centring lowers the variance of S1, and scaling keeps fourth powers in range.
    groups = (groups - ends.mean()) / extent(ends)[0]
    a, b = groups[:, :1], groups[:, -1:]
    change = groups[:, 1:-1] - a
    variance = (a**2 + b**2) / 2

    def ratio(terms: np.ndarray) -> Estimate:
        index = terms.mean(axis=0) / variance.mean()
        error = (terms - index * variance).std(axis=0, ddof=1) / variance.mean()
        margin = z * error / np.sqrt(len(terms))
        return Estimate(index, index - margin, index + margin)

    return [ratio(b * change), ratio(change**2 / 2)]
