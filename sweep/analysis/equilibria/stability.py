"""What the eigenvalues at an equilibrium say about it."""

import decimal
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from sweep.analysis.equilibria.dynamics import Dynamics, quietly, rate_of
from sweep.numerics.newton import EPSILON

# The cost of the determinants grows as the fourth power of their number.
_MOST_DETERMINANTS = 400


def spectrum(dynamics: Dynamics, jacobian: np.ndarray, neutral: int) -> np.ndarray:
    """The core's eigenvalues, largest real part first, without the `neutral` zeros of a family."""
    values = np.linalg.eigvals(jacobian[np.ix_(dynamics.in_core, dynamics.in_core)]).astype(complex)
    values = values[np.argsort(np.abs(values), kind="stable")[neutral:]]
    return values[np.lexsort((-values.imag, -values.real))]


@quietly
def resolution(dynamics: Dynamics, state: np.ndarray) -> float:
    """The least real part that rounding lets us tell from 0."""
    nudge = 1e-3 * np.linspace(0.5, 1.5, len(state))
    jacobian, nearby = dynamics(np.array([state, state * (1 + nudge)])).jacobian
    # The change shows the size of terms that cancel, as those of beta*S - gamma do.
    gross = np.abs(jacobian) + 1e3 * np.abs(np.nan_to_num(nearby - jacobian))
    return 32 * EPSILON * float(rate_of(gross))


def verdict(eigenvalues: np.ndarray, tolerance: np.ndarray | float) -> tuple[str, str]:
    """Stability and type. They come from the eigenvalues, never from the determinants."""
    growing, decaying = eigenvalues.real > tolerance, eigenvalues.real < -tolerance
    # Rounding splits a repeated real eigenvalue into a slightly complex pair.
    turning = np.abs(eigenvalues.imag) > 1e-5 * np.abs(eigenvalues) + tolerance
    if not (growing.any() or decaying.all()):
        return "marginal", "centre" if turning[~decaying].all() else "degenerate"
    if growing.any() and decaying.any():
        return "unstable", "saddle"
    return "unstable" if growing.any() else "stable", "spiral" if turning.any() else "node"


def routh_hurwitz(eigenvalues: np.ndarray) -> tuple[tuple[Decimal, ...], tuple[Decimal, ...]]:
    """The monic polynomial with these roots, highest power first, and its Hurwitz determinants.

    Both are worked out in long decimals: in floats the determinants cancel, overflow and underflow.
    For very many roots, both are empty.
    """
    if len(eigenvalues) > _MOST_DETERMINANTS:
        return (), ()
    with decimal.localcontext(prec=60 + 4 * len(eigenvalues)):
        polynomial = np.array([Decimal(1)])
        for value in eigenvalues:
            real, imaginary = Decimal(value.real), Decimal(value.imag)
            if imaginary >= 0:
                factor = [1, -2 * real, real**2 + imaginary**2] if imaginary else [1, -real]
                polynomial = np.convolve(polynomial, np.array(factor, dtype=object))
        minors = _leading_minors(list(polynomial))
    rounded = decimal.Context(prec=12)
    return (
        # `plus` takes the sign off a zero.
        tuple(rounded.normalize(rounded.plus(x)) for x in polynomial),
        tuple(rounded.normalize(rounded.plus(x)) for x in minors),
    )


def _leading_minors(polynomial: Sequence[Decimal]) -> list[Decimal]:
    """By Routh's table, whose first column holds the ratios of successive determinants."""
    upper, lower = list(polynomial[::2]), [*polynomial[1::2], Decimal(0)]
    minors = [Decimal(1)]
    while len(minors) < len(polynomial):
        minors.append(minors[-1] * lower[0])
        if not lower[0]:
            return minors[1:] + [
                _determinant(polynomial, k) for k in range(len(minors), len(polynomial))
            ]
        ratio = upper[0] / lower[0]
        row = [a - ratio * b for a, b in zip(upper[1:], lower[1:], strict=False)]
        upper, lower = lower, [*row, Decimal(0), Decimal(0)]
    return minors[1:]


def _determinant(polynomial: Sequence[Decimal], size: int) -> Decimal:
    """One Hurwitz determinant by elimination, for where a zero stops the table."""
    terms = dict(enumerate(polynomial))
    rows = np.array(
        [[terms.get(2 * j - i + 1, Decimal(0)) for j in range(size)] for i in range(size)]
    )
    product = Decimal(1)
    while len(rows) and product:
        k = int(np.argmax(np.abs(rows[:, 0])))
        product *= rows[k, 0] * (-1) ** k
        others = np.delete(rows, k, axis=0)
        rows = others[:, 1:] - np.outer(others[:, 0], rows[k, 1:]) / (rows[k, 0] or 1)
    return product
