"""Conserved totals: the weighted sums of the states that never change."""

import itertools
from collections.abc import Sequence

import numpy as np

from sweep.analysis.equilibria.dynamics import MANY_STATES, Dynamics, Local, quietly, rate_of
from sweep.numerics.patterns import irreducible_blocks

# Every combination of up to this many conserved sums is tried for a plain total.
_MOST_COMBINED = 10


@quietly
def conserved(
    dynamics: Dynamics, among: np.ndarray | bool = True, present: np.ndarray | bool = True
) -> np.ndarray:
    """Rows of weights, on the states `among`, whose sums never change.

    They span the left null space of the rates and the Jacobians at scattered states. That depends
    on the values too: a rate of 0 may close a population. With `present`, they need hold only while
    the other states are 0.
    """
    among = np.broadcast_to(among, dynamics.size)
    points = dynamics.scattered(dynamics.typical(), 16, (-3, 3)) * present
    jacobians = dynamics(points[: 16 if dynamics.size <= MANY_STATES else 2]).jacobian
    columns = np.concatenate([dynamics.rates(points).T, *(jacobians * present)], axis=1)
    columns = columns[among][:, np.isfinite(columns).all(axis=0)]
    weights = np.zeros((0, dynamics.size))
    if not columns.size:
        return weights
    sizes = np.abs(columns).max(axis=0)
    columns = columns / np.where(sizes > 0, sizes, 1.0)
    # Rates are compared on their own scales, so that a slow leak is not taken for none.
    scales = np.abs(columns).max(axis=1)
    scales = np.where(scales > 0, scales, 1.0)
    triangle = np.asarray(np.linalg.qr((columns / scales[:, None]).T, mode="r"))
    basis, singular, _ = np.linalg.svd(triangle.T, full_matrices=False)
    null = _echelon(basis[:, singular <= 1e-12 * singular[0]].T) / scales
    weights = np.zeros((len(null), dynamics.size))
    weights[:, among] = null
    for row in weights:
        row /= row[np.flatnonzero(row)[0]]
    return _plainest(weights)


def _plainest(rows: np.ndarray) -> np.ndarray:
    """A basis of the same sums with as many plain totals as there are, such as S + I + R.

    Each row of the echelon form has 1 at its own pivot and 0 at the others', so a plain total is a
    sum of some rows. Rows that share no state are treated apart.
    """
    found, support = list[np.ndarray](), (rows != 0).astype(float)
    for block in irreducible_blocks(support @ support.T > 0) if len(rows) else ():
        own = rows[np.sort(block)]
        if len(own) <= _MOST_COMBINED:
            choices = np.array(list(itertools.product([0.0, 1.0], repeat=len(own)))[1:])
        else:
            choices = np.vstack([np.eye(len(own)), np.ones(len(own))])
        sums = _rounded(choices @ own)
        sums[np.abs(sums) < 1e-10 * (choices @ np.abs(own))] = 0.0
        is_plain = np.isin(sums, [0, 1]).all(axis=1)
        kept: list[int] = []
        for i in np.lexsort((choices.sum(axis=1), (sums < 0).any(axis=1), ~is_plain)):
            if len(kept) < len(own) and np.linalg.matrix_rank(choices[[*kept, i]]) > len(kept):
                kept.append(i)
        found += list(sums[kept])
    return np.reshape(sorted(found, key=lambda row: (row == 0).tolist()), rows.shape)


def _rounded(weights: np.ndarray) -> np.ndarray:
    """A tiny weight may be real, where the states have different units."""
    return np.where(_is_whole(weights) & (np.abs(weights) > 0.5), np.round(weights), weights)


def _is_whole(weights: np.ndarray) -> np.ndarray:
    return np.abs(weights - np.round(weights)) < 1e-10


def _echelon(rows: np.ndarray) -> np.ndarray:
    """The reduced row echelon form of orthonormal rows."""
    rows, done = rows.copy(), 0
    for j in range(rows.shape[1]):
        if done == len(rows):
            break
        best = done + int(np.argmax(np.abs(rows[done:, j])))
        if abs(rows[best, j]) > 1e-8:
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, j]
            rows -= np.outer(rows[:, j], pivot)
            rows[done], done = pivot, done + 1
    return np.where(np.abs(rows) > 1e-10, rows, 0.0)


def held(dynamics: Dynamics, states: np.ndarray, totals: np.ndarray) -> Local:
    """The `Local` with a pull towards the starting totals, which makes an equilibrium isolated.

    With the totals T, and D = diag(y), the rates gain -r D T' (T D T')^+ T (y - start), where r is
    the fastest rate. The pull on each state is in proportion to it, so absent states stay absent.
    """
    local = dynamics(states)
    if not len(totals):
        return local
    spread = np.abs(states)[..., None] * totals.T
    if (totals != 0).sum(axis=0).max() == 1:
        # No state is in two totals, so T D T' is diagonal.
        sizes = (np.abs(states) @ totals.T**2)[..., None, :]
        pull = (spread / np.where(sizes > 0, sizes, np.inf)) @ totals
    else:
        pull = spread @ np.linalg.pinv(totals @ spread, hermitian=True) @ totals
    pull *= rate_of(np.where(np.isfinite(local.jacobian), local.jacobian, 0.0))[..., None, None]
    return Local(
        local.rates - (pull @ (states - dynamics.start)[..., None])[..., 0],
        local.jacobian - pull,
        local.slope + pull @ dynamics.start_slope,
        local.gross,
    )


def sum_text(weights: np.ndarray, labels: Sequence[str]) -> str:
    """`S + I - 0.5*R`."""
    terms = [
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):.10g}*'}{label}"
        for w, label in zip(weights, labels, strict=True)
        if w
    ]
    return " ".join(terms).removeprefix("+ ")
