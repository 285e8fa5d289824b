"""Cost-effectiveness of strategies, against the first, which is the run without control."""

import numpy as np

# Differences below this share of the largest value are the solver's error, and count as ties.
_TIE = 1e-6


def compare(cost: np.ndarray, effect: np.ndarray) -> dict[str, np.ndarray]:
    """`effect` is a harm, such as cases. A strategy with NaN in either takes no part.

    A strategy is dominated if another costs no more and averts no less, and extendedly dominated
    if a mixture of two others does. Incremental ratios run along the strategies that remain.
    """
    extra, averted = cost - cost[0], effect[0] - effect
    known = np.flatnonzero(np.isfinite(extra) & np.isfinite(averted)).tolist()
    cost_tie, effect_tie = (_TIE * np.abs(x[known]).max(initial=0.0) for x in (cost, effect))

    def beats(i: int, j: int) -> bool:
        no_worse = extra[i] <= extra[j] + cost_tie and averted[i] >= averted[j] - effect_tie
        better = extra[i] < extra[j] - cost_tie or averted[i] > averted[j] + effect_tie
        # Of equals the first stands, which in the usual order has the fewest controls.
        return bool(no_worse and (better or i < j))

    def ratio(i: int, j: int) -> float:
        return (extra[j] - extra[i]) / (averted[j] - averted[i])

    dominated, extended = np.zeros((2, len(cost)), dtype=bool)
    dominated[known] = [any(beats(i, j) for i in known) for j in known]
    frontier: list[int] = []
    for j in sorted((j for j in known if not dominated[j]), key=lambda j: averted[j]):
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], j):
            extended[frontier.pop()] = True
        frontier.append(j)
    acer, icer = np.full((2, len(cost)), np.nan)
    np.divide(extra, averted, out=acer, where=averted > effect_tie)
    icer[frontier[1:]] = [ratio(i, j) for i, j in zip(frontier, frontier[1:], strict=False)]
    return {
        "averted": averted,
        "acer": acer,
        "icer": icer,
        "dominated": dominated,
        "extendedly_dominated": extended,
    }
