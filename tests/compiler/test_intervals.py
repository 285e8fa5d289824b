import jax.numpy as jnp
import numpy as np
import pytest

from sweep.compiler import Graph, Unsupported, flatten, nodes_of
from sweep.compiler.functions import NodeFunction
from sweep.compiler.intervals import enclose
from sweep.lookup import Entry, Interval

KNOTS = np.array([-3.0, 0.5, 1, 4])
FORMULAS = [
    lambda t: 1 + 0.8 * jnp.cos(2 * t) * jnp.sin(t / 3),
    lambda t: jnp.exp(-(((t - 1) / 0.01) ** 2)),
    lambda t: t * (3 - t) / (1 + t * t),
    lambda t: jnp.where((t > 1) & ~(t >= 1.1), 40.0, jnp.abs(t)),
    lambda t: t % 2.5 - jnp.floor(t),
    lambda t: jnp.abs(t) ** 1.5 + 0.5**t + t**10.0 * 1e-9,
    lambda t: jnp.maximum(jnp.tanh(t), jnp.sqrt(jnp.abs(t))) - jnp.log(jnp.cosh(t)),
    lambda t: jnp.tan(t) + 1 / t,
    lambda t: Entry(np.array([1.0, 9, -2, 3, 5]))(Interval(KNOTS)(t)),
]


def bounds_of(formula):
    g = Graph()
    t, low, high = g.inputs("x", 3)
    (bounds,) = enclose(nodes_of(flatten(g, formula, t)), t, low, high)
    return lambda ranges: NodeFunction(g.array(bounds), [low, high], [])(ranges, np.zeros(0)).T


@pytest.mark.parametrize("formula", FORMULAS)
def test_bounds_hold_every_value_and_close_in(formula):
    random = np.random.default_rng(0)
    starts, lengths = random.uniform(-6, 6, 400), 10 ** random.uniform(-9, 1, 400)
    low, high = bounds_of(formula)(np.stack([starts, starts + lengths], 1))
    values = np.asarray(formula(starts + np.linspace(0, 1, 500)[:, None] * lengths))
    rounding = 1e-12 * (1 + abs(values))
    assert (low <= values + rounding).all() and (values - rounding <= high).all()
    assert np.median((high - low)[lengths < 1e-7]) < 1e-6


def test_an_operation_without_a_rule_is_named():
    with pytest.raises(Unsupported, match="atan2"):
        bounds_of(lambda t: jnp.arctan2(t, 1 - t))
