"""Partial rank correlation coefficients (Marino et al. 2008), and whether they can be trusted.

One regression of the output's ranks on all the inputs' ranks gives every coefficient: with slopes
b, unexplained share u and the inputs' correlation matrix C, r_j = b_j / sqrt(b_j^2 + u inv(C)_jj).
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from sweep.analysis.sensitivity.estimate import Estimate, constant

# How many more runs than inputs a coefficient and its interval need.
SPARE_RUNS = 4
# An input's mean effect is far from monotone if the part that no monotone curve follows is this
# share of that effect, this share of the output's variance, and this unlikely to be noise.
SHARE_OF_EFFECT, SHARE_OF_VARIANCE, CHANCE = 0.1, 0.01, 1e-4


class Prcc(NamedTuple):
    coefficient: Estimate
    pvalue: np.ndarray
    # The share of the variance of each column's ranks that rises and falls along each input.
    reversing: np.ndarray
    # The share that the regression explains.
    explained: np.ndarray
    used: np.ndarray


def prcc(x: np.ndarray, y: np.ndarray, confidence: float) -> Prcc:
    """Coefficients of each column of `y`. Ties share their mean rank; failed runs are left out."""
    finite = np.isfinite(y)
    used, inputs = finite.sum(axis=0), x.shape[1]
    found = np.full((5, inputs, y.shape[1]), np.nan)
    explained = np.full(y.shape[1], np.nan)
    alike: dict[bytes, list[int]] = {}
    for column in np.flatnonzero((used >= inputs + SPARE_RUNS) & ~constant(y)):
        alike.setdefault(finite[:, column].tobytes(), []).append(int(column))
    for columns in alike.values():
        rows = finite[:, columns[0]]
        # Failures can leave an input with one value, or two inputs in step.
        moving = np.flatnonzero(np.ptp(x[rows], axis=0) > 0)
        ranks = _ranks(x[rows][:, moving])
        if moving.size and np.linalg.matrix_rank(ranks.T @ ranks, tol=1e-10) == moving.size:
            part, explained[columns] = _fit(ranks, _ranks(y[rows][:, columns]), confidence)
            found[:, moving[:, None], columns] = part
    return Prcc(Estimate(*found[:3]), found[3], found[4], explained, used)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Each column's ranks, with mean 0 and length 1."""
    centred = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    return centred / np.linalg.norm(centred, axis=0)


def _fit(x: np.ndarray, y: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    inverse = np.linalg.inv(x.T @ x)
    slopes = inverse @ (x.T @ y)
    residuals = y - x @ slopes
    unexplained = (residuals**2).sum(axis=0)
    # Where one input fixes the ranks, the others' slopes are rounding, and their coefficients 0.
    exact = unexplained < 1e-24
    slopes[exact & (np.abs(slopes) < 1e-9)] = 0
    noise = np.sqrt(np.maximum(unexplained, 1e-300) * np.diag(inverse)[:, None])
    freedom = len(x) - x.shape[1] - 1
    pvalue = 2 * special.stdtr(freedom, -np.abs(slopes) / noise * np.sqrt(freedom))
    # Fisher's z, which is arctanh(r).
    z = np.arcsinh(slopes / noise)
    margin = special.ndtri(0.5 + confidence / 2) / np.sqrt(freedom - 1)
    reversing = [_reversing(x[:, j], slopes[j], residuals) for j in range(x.shape[1])]
    estimate = np.tanh([z, z - margin, z + margin])
    return np.array([*estimate, pvalue, reversing]), 1 - unexplained


def _reversing(x: np.ndarray, slopes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The share of variance in the mean effect of `x` that no monotone curve follows, or 0."""
    edges = np.quantile(x, np.linspace(0, 1, int(np.clip(len(x) // 16, 4, 12)) + 1)[1:-1])
    _, bins, counts = np.unique(np.searchsorted(edges, x), return_inverse=True, return_counts=True)
    member = (bins == np.arange(len(counts))[:, None]) / counts[:, None]
    shifts = member @ residuals
    means = shifts + np.outer(member @ x, slopes)
    scatter = ((residuals**2).sum(axis=0) - counts @ shifts**2) / max(len(x) - len(counts), 1)
    least = np.maximum(SHARE_OF_EFFECT * (counts @ means**2), SHARE_OF_VARIANCE)
    least = np.maximum(least, special.chdtri(max(len(counts) - 1, 1), CHANCE) * scatter)

    def misfit(mean: np.ndarray, rising: bool) -> float:
        curve = optimize.isotonic_regression(mean, weights=counts, increasing=rising).x
        return counts @ (mean - curve) ** 2

    share = np.zeros(len(slopes))
    # The straight line is one monotone curve, so its misfit bounds the best one's.
    for column in np.flatnonzero(counts @ shifts**2 > least):
        share[column] = min(misfit(means[:, column], rising) for rising in (True, False))
    return np.where(share > least, share, 0)
