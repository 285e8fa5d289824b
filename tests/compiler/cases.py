"""JAX functions of a vector of six numbers, covering what the compiler flattens."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

M = np.arange(36.0).reshape(6, 6) / 7


def index(x):
    return jnp.argmax(x)


def newton(x):
    def halve(v):
        return lax.while_loop(lambda u: u > 0.1, lambda u: u / 2, v)

    def step(c):
        return c[0] + 1, c[1] + halve(jnp.abs(c[1]) + c[0])

    return lax.while_loop(lambda c: c[0] < 3 + 4 * x[1], step, (0, x[0]))[1]


CASES = {
    "products": lambda x: M @ x + jnp.einsum("bi,bi->b", x.reshape(2, 3), M[:2, :3]).sum(),
    "stacking": lambda x: jnp.stack([x[::-1], jnp.roll(x, 2), jnp.tile(x[:3], 2)]).T,
    "padding": lambda x: jnp.pad(jnp.diff(x[::2]), (1, 2)) + jnp.concatenate(jnp.split(x, 2))[1:],
    "reductions": lambda x: jnp.array([x.max(), x.min(), x.prod(), x.mean(), x.argmin()]),
    "running": lambda x: jnp.cumsum(x) + lax.cummax(x, reverse=True) + jnp.cumprod(x),
    "platforms": lambda x: (
        lax.platform_dependent(x, cuda=jnp.cos, cpu=jnp.sin, default=jnp.exp)
        + lax.platform_dependent(x, cuda=jnp.cos, default=jnp.tanh)
    ),
    "gather": lambda x: x[np.array([4, 0, 0])] + jnp.diag(jnp.outer(x, x))[:3],
    "scatter": lambda x: x.at[np.array([1, 1, 3])].add(x[:3]).at[0].set(2.0).at[4:].mul(x[:2]),
    "moving index": lambda x: x.at[index(x)].set(x[index(-x)]) + jnp.asarray(M)[index(x)],
    "moving block": lambda x: lax.dynamic_update_slice(x, 2 * x[:2], (index(x),)),
    "out of range": lambda x: x.at[index(x) + 3].get(mode="fill", fill_value=7.0),
    "interp": lambda x: jnp.interp(x, jnp.array([-1.0, 0.0, 0.5, 2.0]), x[:4]),
    "logic": lambda x: jnp.where((x > 0) ^ (x < 0.5) | ~(x != 1), x, -1.0) * (x >= 0).any(),
    "rounding": lambda x: (
        jnp.round(4 * x) + lax.round(3 * x) + jnp.ceil(x) + (9 * x).astype(int) // 2
    ),
    "flags": lambda x: (9 * x).astype(jnp.int32) | (5 * x[0]).astype(jnp.int32),
    "remainder": lambda x: x % 0.3 + x // 0.4 + jnp.sign(x) + jnp.clip(x, -0.2, 0.3),
    "powers": lambda x: x**3 + x**-2 + jnp.abs(x) ** 0.7 + 2.0**x + lax.rsqrt(x * x),
    "library": lambda x: jax.nn.softplus(x) + jax.nn.sigmoid(x) + jax.nn.softmax(x) + jnp.tanh(x),
    "angles": lambda x: jnp.tan(x) + jnp.arctan(x) + jnp.cosh(x) + jnp.arctan2(x, x[0]),
    "cond": lambda x: (
        lax.cond(x[0] > 0, jnp.sin, jnp.cos, x)
        + lax.switch(index(x) % 3, [jnp.sum, jnp.max, jnp.min], x)
    ),
    "scan": lambda x: lax.scan(lambda c, v: (c * v + x[0], c), 1.0, x, reverse=True)[1],
    "while": newton,
    "batched while": jax.vmap(
        lambda v: lax.while_loop(lambda u: u < 9, lambda u: 2 * u, v * v + 0.1)
    ),
    "jacobian": jax.jacfwd(lambda x: jnp.tanh(x) * x.sum() / (1 + x**2)),
    "gradient": jax.grad(lambda x: (x[np.array([1, 2])] ** 2).sum() * jnp.maximum(x[0], x[5])),
    "constant solve": lambda x: jnp.linalg.inv(M + 9 * np.eye(6)) @ x,
}
