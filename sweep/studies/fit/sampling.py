"""Draws from the posterior, by an ensemble of walkers whose runs are one batch.

The moves are emcee's: differential evolution (ter Braak 2006), sometimes at full length to jump
between modes, and the stretch move (Goodman and Weare 2010). Each walker is a chain. R-hat and the
effective sizes are the rank-normalised ones of Vehtari et al. (2021), from arviz-stats.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep.numerics.trust_region import Quadratic, minimise
from sweep.studies.fit.likelihood import Likelihood

MOST_RHAT = 1.01
_WARM_UP = 200
# The steps between two draws that are kept. Each try is the warm-up of the next.
_THINNINGS = (4, 8, 16, 32, 64)


class Chains(NamedTuple):
    """The draws as `(chain, draw, ...)`: in x, and as values with the outputs after them."""

    x: np.ndarray
    draws: np.ndarray
    rhat: np.ndarray
    ess: np.ndarray
    converged: bool


def chain_shape(free: int, draws: int) -> tuple[int, int]:
    """How many chains there are, and how many draws each keeps."""
    chains = max(32, 4 * free)
    return chains, max(250, math.ceil(4 * draws / chains))


def sample_posterior(
    likelihood: Likelihood,
    maxima: np.ndarray,
    reported: Callable[[np.ndarray], np.ndarray],
    draws: int,
    seed: int,
) -> Chains:
    """Sample until all that is `reported` of x has `draws` effective draws, or give up.

    `maxima` are where the starts ended, as `(n, k)`.
    """
    import emcee

    free, random = likelihood.free, np.random.default_rng(seed)
    count = len(free.names)
    chains, length = chain_shape(count, draws)

    def log_posterior(x: np.ndarray) -> np.ndarray:
        found, inside = np.full(len(x), -np.inf), ((free.lower < x) & (x < free.upper)).all(1)
        if inside.any():
            found[inside] = likelihood(x[inside]) + free.log_prior(x[inside]).sum(1)
        return np.where(np.isfinite(found), found, -np.inf)

    class Sampler(emcee.EnsembleSampler):
        # emcee's own method prints the walkers and a traceback at any exception, even at Ctrl-C.
        def compute_log_prob(self, coords: np.ndarray) -> tuple[np.ndarray, None]:
            return log_posterior(coords), None

    moves = emcee.moves
    mixture = [(moves.DEMove(), 0.75), (moves.DEMove(gamma0=1.0), 0.1), (moves.StretchMove(), 0.15)]
    sampler = Sampler(chains, count, log_posterior, moves=mixture)
    stream = np.random.RandomState(random.integers(2**32)).get_state()
    state = emcee.State(
        _walkers(likelihood, maxima, log_posterior, chains, random), random_state=stream
    )
    for thinning in _THINNINGS:
        state = sampler.run_mcmc(state, _WARM_UP, store=False, skip_initial_state_check=True)
        # A walker alone on a mode of no weight cannot leave it, so it joins another.
        lost = state.log_prob < np.median(state.log_prob) - 10 - count
        others = random.choice(np.flatnonzero(~lost), lost.sum())
        state.coords[lost], state.log_prob[lost] = state.coords[others], state.log_prob[others]
        state = sampler.run_mcmc(state, _WARM_UP // 2, store=False, skip_initial_state_check=True)
        sampler.reset()
        state = sampler.run_mcmc(state, length, thin_by=thinning, skip_initial_state_check=True)
        x = sampler.get_chain().swapaxes(0, 1)
        found = _judged(x, reported(x.reshape(-1, count)).reshape(chains, length, -1), draws)
        if found.converged:
            break
    return found


def _judged(x: np.ndarray, values: np.ndarray, draws: int) -> Chains:
    from arviz_stats.base import array_stats

    rhat, ess = np.full((2, values.shape[2]), np.nan)
    # An output that is constant or undefined has no diagnostics, and a free value must have them.
    judged = np.ptp(values, axis=(0, 1)) > 1e-12 * abs(values).max((0, 1))
    for j in np.flatnonzero(judged):
        rhat[j], ess[j] = array_stats.rhat(values[..., j]), array_stats.ess(values[..., j])
    judged[: x.shape[2]] = True
    return Chains(x, values, rhat, ess, bool(((rhat < MOST_RHAT) & (ess >= draws))[judged].all()))


def _walkers(
    likelihood: Likelihood,
    maxima: np.ndarray,
    log_posterior: Callable[[np.ndarray], np.ndarray],
    chains: int,
    random: np.random.Generator,
) -> np.ndarray:
    """First positions, spread around the modes of the posterior as their curvature suggests."""
    free = likelihood.free
    # A prior's density may be 0 on a bound.
    step = 1e-7
    lower, upper = free.lower + 2 * step, free.upper - 2 * step

    def objective(x: np.ndarray, _: np.ndarray) -> Quadratic:
        value, gradient, hessian = likelihood.objective(x)
        wide = np.minimum(np.minimum(x - free.lower, free.upper - x) / 2, 1e-4)
        below, here, above = (free.log_prior(x + sign * wide) for sign in (-1, 0, 1))
        curvature = np.maximum(2 * here - below - above, 0) / wide**2
        return Quadratic(
            value - here.sum(1),
            gradient - (above - below) / (2 * wide),
            hessian + curvature[:, :, None] * np.eye(x.shape[1]),
        )

    modes, at, _ = minimise(objective, maxima, lower, upper, iterations=50, tolerance=1e-3)
    weights = np.exp((at.value.min() - at.value) / 2)
    chosen = random.choice(len(modes), chains, p=weights / weights.sum())
    # A uniform prior on a range of 1 has the precision 12.
    curvatures, axes = np.linalg.eigh(at.hessian[chosen])
    spreads = axes / np.sqrt(np.maximum(curvatures, 0) + 12)[:, None, :]
    walkers, waiting = modes[chosen], np.ones(chains, bool)
    for shrinking in 0.7 ** np.arange(40):
        moves = (spreads @ random.standard_normal((*walkers.shape, 1)))[..., 0]
        trial = modes[chosen] + shrinking * moves
        good = waiting & (log_posterior(trial) > -at.value[chosen] - 10 - walkers.shape[1])
        walkers[good], waiting = trial[good], waiting & ~good
        if not waiting.any():
            break
    return walkers
