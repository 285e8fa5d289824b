import jax.numpy as jnp

import sweep


def seir(t, y, p):
    infection = jnp.where(t < p.holiday, p.beta, 0.7 * p.beta) * y.S * y.I
    return {"S": -infection, "E": infection - p.sigma * y.E, "I": p.sigma * y.E - p.gamma * y.I}


model = sweep.Model(
    seir,
    initial={"S": "1 - I(0)", "E": 0, "I": 0.01},
    parameters={"beta": 0.8, "sigma": 0.5, "gamma": 0.25, "holiday": 15},
    infected=["E", "I"],
    events=[{"at": 8, "set": {"S": lambda t, y, p: 0.9 * y.S}}],
    time=50,
)
