"""Cost-effectiveness of strategies, against the first, which is the run without control."""

import itertools

import numpy as np

# Differences below this share of the largest value are ties, however accurate the solutions.
_LEAST_TIE = 1e-6
# The errors of a solution are estimates, so they are allowed for this many times over.
_SAFETY = 5.0


def compare(
    cost: np.ndarray, effect: np.ndarray, tolerance: float = 0.0, error: np.ndarray | float = 0.0
) -> dict[str, np.ndarray]:
    """The table of cost-effectiveness, from a cost and an effect for each strategy.

    `effect` is a harm, such as cases. A strategy without a finite cost and effect takes no part.
    A strategy is dominated if another costs no more and averts no less, and extendedly dominated
    if a mixture of two others does. Incremental ratios run along the strategies that remain.

    Values that differ by no more than their uncertainty are equal. That follows from the relative
    `tolerance` of the controls, and from the relative `error` of each strategy's solution.
    """
    usable = np.isfinite(cost) & np.isfinite(effect)
    cost, effect = np.where(usable & usable[0], [cost, effect], np.nan)
    extra, averted = cost - cost[0], effect[0] - effect
    known = np.flatnonzero(np.isfinite(extra)).tolist()
    cost_error, effect_error = (_uncertainty(x, tolerance, error) for x in (cost, effect))
    price, benefit = _ranks(extra, cost_error), _ranks(averted, effect_error)

    def beats(i: int, j: int) -> bool:
        # Of equals the first stands, which in the usual order has the fewest controls.
        if price[i] == price[j] and benefit[i] == benefit[j]:
            return i < j
        return bool(price[i] <= price[j] and benefit[i] >= benefit[j])

    def ratio(i: int, j: int) -> float:
        return (extra[j] - extra[i]) / (averted[j] - averted[i])

    def mixture_beats(i: int, k: int, j: int) -> bool:
        """Whether the mixture of `i` and `k` that averts as much as `j` is cheaper."""
        share = (averted[j] - averted[i]) / (averted[k] - averted[i])
        weights, three = np.array([share - 1, 1, -share]), [i, j, k]
        doubt = np.abs(weights) @ (cost_error[three] + ratio(i, k) * effect_error[three])
        return bool(weights @ extra[three] > doubt)

    dominated, extended = np.zeros((2, len(cost)), dtype=bool)
    dominated[known] = [any(beats(i, j) for i in known) for j in known]
    frontier: list[int] = []
    for j in sorted((j for j in known if not dominated[j]), key=lambda j: averted[j]):
        while len(frontier) > 1 and mixture_beats(frontier[-2], j, frontier[-1]):
            extended[frontier.pop()] = True
        frontier.append(j)
    acer, icer = np.full((2, len(cost)), np.nan)
    np.divide(extra, averted, out=acer, where=benefit > benefit[0])
    icer[frontier[1:]] = [ratio(i, j) for i, j in itertools.pairwise(frontier)]
    return {
        "averted": averted,
        "acer": acer,
        "icer": icer,
        "dominated": dominated,
        "extendedly_dominated": extended,
    }


def _uncertainty(values: np.ndarray, tolerance: float, error: np.ndarray | float) -> np.ndarray:
    """How far each strategy's cost, or its effect, may be from that of the exact optimum."""
    size = np.abs(values)
    # An error in the control is an error in what the control changes, or in what it leaves.
    controlled = np.minimum(np.abs(values - values[0]), size)
    least = _LEAST_TIE / 2 * np.nan_to_num(size).max()
    return np.maximum(_SAFETY * (tolerance * controlled + error * size), least)


def _ranks(values: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """The rank of each value, or NaN. Neighbours whose uncertainties overlap share a rank.

    Unlike "nearly equal", a shared rank is transitive, so dominance cannot run in a circle.
    """
    order = np.argsort(values)
    apart = np.diff(values[order]) > uncertainty[order][:-1] + uncertainty[order][1:]
    ranks = np.append(0, np.cumsum(apart))[np.argsort(order)]
    return np.where(np.isnan(values), np.nan, ranks)
