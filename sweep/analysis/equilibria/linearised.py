"""The Jacobian at an equilibrium that need not be isolated, in arithmetic that can be flattened.

Conserved totals and lines of end states make the Jacobian J singular. Let L be the idempotent
whose rows span its left null space. Then U = J - s L is regular, has the eigenvalues of J with -s
in place of each zero, and gives the group inverse U^-2 J (Puystjens and Hartwig, 1997).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Mask
from sweep.numerics.abscissa import abscissa
from sweep.numerics.elimination import row_reduce

# A pivot this much smaller than the terms that made it is rounding error.
_CANCELLED = 1e-12


def irregular(size: int) -> np.ndarray:
    """Weights near 1 that no symmetry of a model is likely to cancel."""
    return 0.5 + (np.arange(1, size + 1) * 0.6180339887498949) % 1


def fastest_rate(jacobian: jax.Array) -> jax.Array:
    """A rate of the model that does not depend on the units of its states; never 0."""
    rate = jnp.sqrt(jnp.max(jnp.abs(jacobian * jacobian.T), initial=0.0))
    return jnp.where(rate > 0, rate, 1.0)


class Linearised:
    """`field` near `y`. States outside `present` are taken to decay on their own.

    Nothing here carries a derivative. The matrices are (n, n).

    Attributes:
        jacobian, left, regular: J, L and U.
        gross: the size of each entry of J before its terms cancel.
        singular, null: whether any eigenvalue of J is 0, and whether all are.
    """

    def __init__(
        self, field: Callable[[jax.Array], jax.Array], y: jax.Array, present: Mask = True
    ) -> None:
        n, self._field, self._y = len(y), field, y
        jacobian, change = jax.lax.stop_gradient(
            jax.jvp(jax.jacfwd(field), (y,), (y * irregular(n),))
        )
        kept = jnp.broadcast_to(present, n)[:, None] & present
        jacobian, change = jnp.where(kept, jacobian, 0.0), jnp.where(kept, change, 0.0)
        self.rate = fastest_rate(jacobian)
        self.jacobian = jnp.where(kept, jacobian, -self.rate * jnp.eye(n))
        change = jnp.where(jnp.isfinite(change), change, 0.0)
        self.gross = jnp.abs(self.jacobian) + jnp.abs(change) + self.rate * jnp.eye(n)
        shift = (n + 1) * self.rate

        def factorise(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            done, unpivoted, left = state[:3]
            cancelled = jnp.where(done > 0, 0.0, _CANCELLED)
            _, _, operations, pivots = row_reduce(
                self.jacobian - shift * left, self.gross, cancelled
            )
            unpivoted = jnp.where(done > 0, unpivoted, pivots.sum(axis=0) == 0)
            left = jnp.where(done > 0, left, jnp.where(unpivoted[:, None], operations, 0.0))
            return done + 1, unpivoted, left, operations, pivots

        # J first, and then U if J is singular. As a loop, the elimination is compiled only once.
        start = (jnp.zeros(()), jnp.ones(n, dtype=bool), *jnp.zeros((3, n, n)))
        _, unpivoted, self.left, self._operations, self._pivots = jax.lax.while_loop(
            lambda state: (state[0] < 2) & jnp.any(state[1]), factorise, start
        )
        self.singular, self.null = jnp.any(unpivoted), jnp.all(unpivoted)
        self.regular = self.jacobian - shift * self.left

    def solve(self, b: jax.Array) -> jax.Array:
        """U^-1 b: Newton's step, with nothing added to a conserved total."""
        return self._pivots @ (self._operations @ b)

    def decaying(self, x: jax.Array) -> jax.Array:
        """The part of the displacement `x` that dies away, or grows."""
        return jnp.where(self.singular, self.solve(self.jacobian @ x), x)

    def lasting(self, x: jax.Array) -> jax.Array:
        """The part of the displacement `x` that leads to a neighbouring equilibrium."""
        return x - self.decaying(x)

    def inverse(self, b: jax.Array) -> jax.Array:
        """The group inverse of J times `b`, refined once for the sake of very small states."""
        b = self.decaying(b)
        x = self.solve(b)
        return x + self.solve(b - self.regular @ x)

    def response(self, displacement: jax.Array, push: jax.Array) -> jax.Array:
        """How far the equilibrium moves after a displacement, and under a `push` on the rates.

        A state that is 0, and that neither can raise, gets exactly 0 and not a rounding error.
        """
        absent = self._y == 0
        fed = jnp.any(absent[:, None] & ~absent & (self.jacobian != 0))
        unmoved = absent & ~fed & ~jnp.any(absent & (push != 0))
        unmoved &= jnp.abs(self.lasting(absent * irregular(len(absent)))) < 1e-7
        return jnp.where(unmoved, 0.0, self.lasting(displacement) - self.inverse(push))

    def bends(self) -> jax.Array:
        """Whether a zero eigenvalue belongs to no family of equilibria, as at R0 = 1."""
        along = self.lasting(irregular(len(self._y)) * jnp.max(jnp.abs(self._y)))

        def slope(y: jax.Array) -> jax.Array:
            return jax.jvp(self._field, (y,), (along,))[1]

        bend = jax.jvp(slope, (self._y,), (along,))[1]
        noise = jnp.abs(self.left) @ (jnp.abs(bend) + self.gross @ jnp.abs(along))
        return jnp.any(jnp.abs(self.left @ bend) > 1e-7 * noise)

    def growth(self, wanted: Mask = True) -> tuple[jax.Array, jax.Array]:
        """`abscissa` of J without its zero eigenvalues."""
        value, projector = abscissa(self.regular, wanted)
        return jnp.where(self.null, 0.0, value), projector
