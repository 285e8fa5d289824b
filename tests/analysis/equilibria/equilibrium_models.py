"""Models of other kinds than the built-in ones, whose equilibria are known another way."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import sweep
from sweep.model import Flat


def integrated(model, end):
    flat = Flat(model)
    field = jax.jit(flat.field)
    run = solve_ivp(field, (0, end), flat.y0, "LSODA", args=(flat.p,), rtol=1e-11, atol=1e-14)
    return run.y[:, -1]


def closed_sir():
    def sir(t, y, p):
        infection = p.beta * y.S * y.I
        return {"S": -infection, "I": infection - p.gamma * y.I, "R": p.gamma * y.I}

    return sweep.Model(
        sir,
        initial={"S": 0.99, "I": 0.01, "R": 0.0},
        parameters={"beta": 0.5, "gamma": 0.25},
        infected=["I"],
    )


def saturated_treatment():
    """A backward bifurcation, with a counter of all cases."""

    def treatment(t, y, p):
        infection = p.beta * y.S * y.I
        return {
            "S": 10 - infection - 0.1 * y.S,
            "I": infection - 0.2 * y.I - y.I / (1 + p.delay * y.I),
            "cases": infection,
        }

    return sweep.Model(
        treatment,
        initial={"S": 100.0, "I": 5.0, "cases": 0.0},
        parameters={"beta": 0.009, "delay": 0.5},
        infected=["I"],
    )


def treatment_levels(beta, delay=0.5):
    """The endemic I of `saturated_treatment`, from its quadratic."""
    force = np.polymul([beta, 0.1], [0.2 * delay, 1.2])
    roots = np.roots(np.polysub(force, [10 * beta * delay, 10 * beta]))
    return np.sort(roots[np.isreal(roots) & (roots.real > 0)].real)


def vector_borne():
    """Latent stages in both hosts and vectors, and deaths that rise with density."""

    def bites(t, y, p):
        hosts, vectors = y.S + y.E + y.I + y.R, y.Sv + y.Ev + y.Iv
        mu, nu = p.mu1 + p.mu2 * hosts, p.nu1 + p.nu2 * vectors
        to_host, to_vector = p.a * p.b * y.Iv / hosts * y.S, p.a * p.c * y.I / hosts * y.Sv
        return {
            "S": p.immigration + p.births * hosts + p.rho * y.R - to_host - mu * y.S,
            "E": to_host - (p.sigma + mu) * y.E,
            "I": p.sigma * y.E - (p.gamma + p.delta + mu) * y.I,
            "R": p.gamma * y.I - (p.rho + mu) * y.R,
            "Sv": p.eggs * vectors - to_vector - nu * y.Sv,
            "Ev": to_vector - (p.tau + nu) * y.Ev,
            "Iv": p.tau * y.Ev - nu * y.Iv,
        }

    return sweep.Model(
        bites,
        initial={"S": 400.0, "E": 10.0, "I": 30.0, "R": 0.0, "Sv": 1000.0, "Ev": 100.0, "Iv": 50.0},
        parameters={"a": 0.4, "b": 0.02, "c": 0.3, "immigration": 0.03, "births": 8e-5}
        | {"mu1": 4e-5, "mu2": 1e-7, "sigma": 0.08, "gamma": 0.004, "delta": 3e-4, "rho": 0.01}
        | {"eggs": 0.13, "nu1": 0.033, "nu2": 4e-5, "tau": 0.09},
        infected=["E", "I", "Ev", "Iv"],
    )


def closed_with_deaths():
    """No births; immunity wanes at `omega`; the dead leave the mixing population."""

    def sird(t, y, p):
        infection = p.beta * y.S * y.I / (y.S + y.I + y.R)
        return {
            "S": p.omega * y.R - infection,
            "I": infection - (p.gamma + p.delta) * y.I,
            "R": p.gamma * y.I - p.omega * y.R,
            "D": p.delta * y.I,
        }

    return sweep.Model(
        sird,
        initial={"S": 990.0, "I": 10.0, "R": 0.0, "D": 0.0},
        parameters={"beta": 0.6, "gamma": 0.2, "delta": 0.05, "omega": 0.0},
        infected=["I"],
    )


CONTACTS = np.array([[6.0, 2.0, 0.5], [2.0, 4.0, 1.0], [0.5, 1.0, 2.0]])
GROUPS = np.array([2e5, 5e5, 3e5])


def age_structured():
    """SIRS in three groups, each of constant size."""

    def ages(t, y, p):
        infection = p.q * y.S * (p.C @ (y.I / (y.S + y.I + y.R)))
        return {
            "S": p.omega * y.R - infection,
            "I": infection - p.gamma * y.I,
            "R": p.gamma * y.I - p.omega * y.R,
        }

    seed = np.array([10.0, 0.0, 0.0])
    return sweep.Model(
        ages,
        initial={"S": GROUPS - seed, "I": seed, "R": np.zeros(3)},
        parameters={"q": 0.06, "gamma": 0.2, "omega": 0.01, "C": CONTACTS},
        infected=["I"],
    )


def age_prevalence(q=0.06, gamma=0.2, omega=0.01):
    """The endemic I of `age_structured`, by iterating on the force of infection."""
    share = np.full(3, 0.1)
    for _ in range(2000):
        force = q * CONTACTS @ share
        share = force / (gamma + force * (1 + gamma / omega))
    return share * GROUPS


def cycling():
    """Logistic hosts and saturating incidence: a Hopf point at K = 3, and a cycle beyond it."""

    def hosts(t, y, p):
        infection = p.beta * y.S * y.I / (1 + y.S)
        return {"S": y.S * (1 - y.S / p.K) - infection, "I": infection - y.I}

    return sweep.Model(
        hosts, initial={"S": 1.5, "I": 0.2}, parameters={"beta": 2.0, "K": 2.0}, infected=["I"]
    )


def forced():
    """Open SIR with seasons of strength `swing`, and transmission cut by `cut` from day 400."""

    def seasons(t, y, p):
        beta = p.beta * (1 + p.swing * jnp.cos(2 * jnp.pi * t / 365))
        infection = jnp.where(t < 400, beta, beta * (1 - p.cut)) * y.S * y.I
        return {"S": p.mu - infection - p.mu * y.S, "I": infection - (p.gamma + p.mu) * y.I}

    return sweep.Model(
        seasons,
        initial={"S": 0.9, "I": 0.1},
        parameters={"beta": 0.9, "gamma": 0.2, "mu": 0.1, "swing": 0.0, "cut": 0.0},
        infected=["I"],
    )
