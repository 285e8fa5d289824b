import warnings

import numpy as np
from scipy.integrate import solve_ivp

import sweep

TIGHT = {"rtol": 1e-9, "atol": 1e-12}
ENGINES = ["simd", "diffrax"]


def model(equations, initial, parameters=None, **options):
    return sweep.Model(equations, initial=initial, parameters=parameters or {}, **options)


def sir(**options):
    def equations(t, y, p):
        infection = p.beta * y.S * y.I
        return {"S": -infection, "I": infection - p.gamma * y.I, "R": p.gamma * y.I}

    parameters = {"beta": 0.5, "gamma": 0.25} | options.pop("parameters", {})
    return model(equations, {"S": 0.99, "I": 0.01, "R": 0}, parameters, infected=["I"], **options)


def run(*args, **options):
    """`sweep.run`, which must not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return sweep.run(*args, progress=False, **options)


def scipy_solve(field, span, start, method="DOP853", **options):
    options = {"rtol": 1e-12, "atol": 1e-14, "dense_output": True} | options
    return solve_ivp(field, span, np.array(start, float), method=method, **options)


def central(function, x, step=1e-5):
    """The elasticity of `function` at `x`, by finite differences."""
    return (function(x * (1 + step)) - function(x * (1 - step))) / (2 * step * function(x))
