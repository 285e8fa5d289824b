"""Checks of the model itself: what it conserves, and whether its states stay non-negative."""

from collections.abc import Sequence

import numpy as np

from sweep.analysis.equilibria.dynamics import Dynamics, Local, rate_of


def conserved(
    dynamics: Dynamics, among: np.ndarray, present: np.ndarray | bool = True
) -> np.ndarray:
    """Rows of weights, on the states `among`, whose sums never change, in echelon form.

    With `present`, they need hold only while the other states are 0.
    """
    local = dynamics(dynamics.scattered(dynamics.typical(), 16, (-3, 3)) * present)
    columns = np.concatenate([local.rates.T, *(local.jacobian * present)], axis=1)
    columns = columns[among][:, np.isfinite(columns).all(axis=0)]
    weights = np.zeros((0, dynamics.size))
    if not columns.size:
        return weights
    sizes = np.abs(columns).max(axis=0)
    columns = columns / np.where(sizes > 0, sizes, 1.0)
    # Rates are compared on their own scales, so that a slow leak is not taken for none.
    scales = np.abs(columns).max(axis=1)
    scales = np.where(scales > 0, scales, 1.0)
    basis, singular, _ = np.linalg.svd(columns / scales[:, None], full_matrices=False)
    null = _echelon(basis[:, singular <= 1e-12 * singular[0]].T) / scales
    weights = np.zeros((len(null), dynamics.size))
    weights[:, among] = null
    for row in weights:
        row /= row[np.flatnonzero(row)[0]]
    # The echelon form can split a plain total among rows whose weights depend on the parameters.
    odd = np.flatnonzero(~_is_whole(weights).all(axis=1))
    if odd.size and _is_whole(total := weights[odd].sum(axis=0)).all():
        weights[odd[0]] = np.round(total)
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


def held(local: Local, states: np.ndarray, totals: np.ndarray) -> Local:
    """`local` with a pull towards the starting totals, which makes an equilibrium isolated.

    The pull on each state is in proportion to it, so that absent states stay absent.
    """
    if not len(totals):
        return local
    spread = np.abs(states)[..., None] * totals.T
    pull = spread @ np.linalg.pinv(totals @ spread, hermitian=True) @ totals
    pull *= rate_of(np.nan_to_num(local.jacobian))[..., None, None]
    return local._replace(
        rates=local.rates - (pull @ (states - local.start)[..., None])[..., 0],
        jacobian=local.jacobian - pull,
        slope=local.slope + (pull @ local.start_slope[..., None])[..., 0],
    )


def sum_text(weights: np.ndarray, labels: Sequence[str]) -> str:
    """`S + I - 0.5*R`."""
    terms = [
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):.10g}*'}{label}"
        for w, label in zip(weights, labels, strict=True)
        if w
    ]
    return " ".join(terms).removeprefix("+ ")


def negative_flows(dynamics: Dynamics, known: Sequence[np.ndarray]) -> list[str]:
    """A sentence for each state that still falls when it is 0, within the sizes of `known`."""
    labels, sentences = dynamics.flat.states.labels, []
    typical = dynamics.typical(known)
    points = dynamics.scattered(typical, 48, (-3, 0))
    # Each state also appears alone at its full size, where no inflow from another hides an outflow.
    points = np.vstack([0 * typical, np.diag(typical), points, points * (points > 0.03 * typical)])
    for i in np.flatnonzero(dynamics.flat.y0 >= 0):
        states = points * (np.arange(dynamics.size) != i)
        local = dynamics(states)
        rates, terms = local.rates[:, i], local.jacobian[:, i] * states
        for k in np.flatnonzero(rates < -1e-10 * np.abs(terms).sum(axis=1))[:1]:
            causes = [f"{labels[j]} = {states[k, j]:.3g}" for j in np.flatnonzero(terms[k] < 0)]
            where = " and ".join([f"{labels[i]} = 0", *causes])
            sentences.append(
                f"{labels[i]} can become negative: at {where} its rate is {rates[k]:.3g}. "
                f"Every flow out of {labels[i]} should vanish with it."
            )
    return sentences
