"""The steps of the two searches for a periodic threshold, each a JAX function of one run.

A search keeps a vector of numbers. The first is `GOING`, or else the status with which it ended,
and the second counts the steps.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.periodic.cycle import CycleResults
from sweep.analysis.periodic.forced import ForcedModel
from sweep.arrays import Array, Scalar
from sweep.numerics.elimination import grows, inverse, linear_limit, negligible
from sweep.numerics.perron import spectral_radius
from sweep.numerics.roots import Bracket, newton_in_bracket
from sweep.status import Status

GOING = -1.0
_MOST_STEPS = 100
# A step changes the scale of the new cases by at most this factor, and stays within this reach.
_STRIDE, _REACH = 10.0, 1e12
# The search for the scale starts with these: the scale, its bracket, and the last scale and growth.
FIRST_SCALE = np.array([GOING, 0.0, 1.0, 0.0, np.inf, np.nan, np.nan])


def towards_cycle(model: ForcedModel, search: Array, blocks: Array, tolerance: Scalar) -> jax.Array:
    """Newton's step for P(z) = z, where P carries z over one period (the shooting method).

    `search` ends in z (n,). `blocks` has a row of `CycleResults`, then their derivatives by z.
    Newton's step would lead to an unstable cycle, such as the empty population, where that is the
    nearest. So while something grows, the step follows the run instead, and faster if it is slow.
    """
    found, multipliers = CycleResults.of(blocks[0]), CycleResults.of(blocks[1:]).after.T
    z = jnp.where(jnp.isnan(search[2:]), found.arrived, search[2:])
    residual, eye = found.after - z, np.eye(len(z))
    size = jnp.maximum(jnp.abs(z), jnp.abs(found.after))
    size = size + 1e-13 * size.max()

    def is_population(x: Array) -> jax.Array:
        return jnp.all((x >= -tolerance * size) | (found.arrived < 0))

    # The Cayley transform takes the unit disc to the left half-plane.
    rates = 2 * eye - 4 * inverse(multipliers + eye, model.coupling)[0]
    is_unstable = grows(rates, _neutral(z, tolerance), model.coupling)
    newton = z + _settled(model, multipliers, 0 * z, residual, tolerance)
    pace = spectral_radius(jnp.abs(multipliers), model.coupling) - 1
    hastened = z + inverse((1 + 2 * pace) * eye - multipliers, model.coupling)[0] @ residual
    is_slow = (pace > tolerance) & (pace < 0.5) & is_population(hastened)
    new = jnp.where(is_slow, hastened, found.after)
    new = jnp.where(~is_unstable & is_population(newton), newton, new)
    new = jnp.where((new < 1e-3 * tolerance * size) & (found.arrived >= 0), 0.0, new)

    is_near = (jnp.abs(residual) <= tolerance * size) & (abs(newton - z) <= tolerance**0.5 * size)
    has_died = jnp.all(new == 0) & jnp.any(found.arrived != 0) & (not model.may_be_empty)
    is_lost = has_died | (search[1] >= _MOST_STEPS) | ~jnp.isfinite(new.sum())
    status = _first(
        (found.faults[0] != 0, Status.INFECTION_WITHOUT_INFECTED),
        (is_lost, Status.NO_DISEASE_FREE_STATE),
        (is_near.all() & is_unstable, Status.DISEASE_FREE_UNSTABLE),
        (jnp.all(is_near), 0),
    )
    return jnp.concatenate([jnp.stack([status, search[1] + 1]), new])


def towards_threshold(search: Array, values: Array, tolerance: Scalar) -> jax.Array:
    """A secant step for the scale s of the new cases at which the infection has no growth.

    The growth rises with s. If it stays below 0 for any s, s becomes infinite: the threshold is 0.
    """
    _, count, scale, low, high, last_scale, last_growth = search
    found = CycleResults.of(values)
    slope = (found.growth - last_growth) / (scale - last_scale)
    bracket, is_secant = newton_in_bracket(Bracket(low, high, scale), found.growth, slope)
    new = jnp.clip(bracket.x, scale / _STRIDE, scale * jnp.where(count == 0, 2.0, _STRIDE))
    is_near = (abs(new - scale) <= tolerance * scale) & (is_secant | (count > 0))
    new = jnp.where(found.growth == 0, scale, jnp.where(new > _REACH, jnp.inf, new))
    status = _first(
        (found.faults[0] != 0, Status.INFECTION_WITHOUT_INFECTED),
        (abs(found.faults[1]) > tolerance**2, Status.NEGATIVE_NEW_INFECTIONS),
        ((abs(found.faults[2]) > tolerance**2) | (new < 1 / _REACH), Status.INVALID_TRANSITIONS),
        (jnp.isnan(found.growth) | (count >= _MOST_STEPS), Status.NOT_FINITE),
        (is_near | (new == scale) | (new == jnp.inf), 0),
    )
    return jnp.stack([status, count + 1, new, bracket.low, bracket.high, scale, found.growth])


def threshold_slopes(model: ForcedModel, scale: Scalar, blocks: Array, tolerance: Scalar) -> Array:
    """The derivatives of the threshold 1/s, by the implicit function theorem.

    `blocks` has the derivatives of the `CycleResults` by each address, then by z, and then by s.
    """
    n = len(model.unknown)
    by_address, by_z, by_scale = map(
        CycleResults.of, (blocks[: -n - 1], blocks[-n - 1 : -1], blocks[-1])
    )
    growth = by_address.growth
    if n:
        moves = jax.vmap(lambda a, b: _settled(model, by_z.after.T, a, b, tolerance))
        growth += moves(by_address.arrived, by_address.after) @ by_z.growth
    return growth / (by_scale.growth * scale**2)


def _settled(
    model: ForcedModel, multipliers: Array, start: Array, inflow: Array, tolerance: Scalar
) -> Array:
    """The x with x = multipliers @ x + inflow, and the conserved totals that `start` has."""
    change = multipliers - np.eye(len(start))
    return linear_limit(change, _neutral(start, tolerance), start, inflow, model.coupling)


def _neutral(z: Array, tolerance: Scalar) -> jax.Array:
    """Gross sizes beside which a multiplier within `tolerance` of 1 is 1, but for rounding."""
    return jnp.full_like(z, tolerance / negligible(z))


def _first(*outcomes: tuple[Array, int]) -> jax.Array:
    """The status of the first outcome that has come about, or else `GOING`."""
    status = jnp.asarray(GOING)
    for condition, code in reversed(outcomes):
        status = jnp.where(condition, float(code), status)
    return status
