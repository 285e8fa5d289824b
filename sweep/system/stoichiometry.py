"""The one list of a model's flows, each with its rate and its change to each state."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from sweep.compiler import Node, Unsupported
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.system.graph import ModelGraph
from sweep.system.node_values import NodeValues
from sweep.system.pairing import Flow, inferred_flows


class Stoichiometry:
    """A model as flows: dy/dt is the sum of `flow.rate` times `flow.changes` over `flows`.

    Declared flows and SBML's reactions come first, as they were written, with one for each element
    of an array. The rest are inferred from the equations. Get one with `Stoichiometry.of`.

    Attributes:
        nodes: the copy of the model's graph that the rates and changes belong to.
        flows: the list. That of inferred flows may depend on the model's values.
    """

    @staticmethod
    def of(flat: Flat) -> Stoichiometry:
        """The flows of a view. Raises `SweepError` for a model that has no graph."""
        if Stoichiometry not in flat.derived:
            try:
                flat.derived[Stoichiometry] = Stoichiometry(flat)
            except Unsupported as reason:
                message = f"The flows of {flat.model.name} cannot be listed: the model {reason}."
                raise SweepError(message) from None
        return flat.derived[Stoichiometry]

    def __init__(self, flat: Flat) -> None:
        self._flat, graph = flat, ModelGraph.of(flat)
        self.nodes = nodes = graph.nodes()
        random = np.random.default_rng(0)

        def near(values: np.ndarray) -> np.ndarray:
            return np.where(values == 0, 0.3, values) * random.uniform(0.5, 1, values.shape)

        self._samples = [
            NodeValues(nodes, random.uniform(*flat.span()), near(flat.y0), near(flat.p))
            for _ in range(3)
        ]
        declared = [
            Flow(rate, changes, *_ends(changes, self._samples[0]), is_declared=True)
            for rate, changes in nodes.flows
        ]
        self.flows = inferred_flows(flat, nodes, declared, graph.counters.tolist(), self._samples)
        for state in self._unbalanced():
            doubt = f"the flows that were found do not add up to the equation of {state}"
            self.flows = [dataclasses.replace(flow, doubt=doubt) for flow in self.flows]

    @property
    def doubts(self) -> list[str]:
        """Why the inferred flows may not be the ones that were meant. Each is a clause."""
        return list(dict.fromkeys(flow.doubt for flow in self.flows if flow.doubt))

    def require_certain(self, purpose: str, among: Sequence[Flow] | None = None) -> None:
        """Refuse flows that are in doubt, for a `purpose` such as "A stochastic run".

        `among` are the flows that matter to it, if not all.
        """
        if unsure := [flow for flow in (self.flows if among is None else among) if flow.doubt]:
            doubts, example = list(dict.fromkeys(x.doubt for x in unsure)), self.name(unsure[0])
            raise SweepError(
                f"{purpose} needs the flows of {self._flat.model.name}, and its equations leave "
                f"them in doubt: {'; '.join(doubts[:3])}. Move those terms from [equations] to "
                f'[flows], each as a line such as "{example}" = "its rate".'
            )

    def name(self, flow: Flow) -> str:
        """A flow's ends as a key of `[flows]`, such as `S -> I`."""
        labels = self._flat.states.labels
        source, target = ("" if i is None else labels[i] for i in (flow.source, flow.target))
        return f"{source} -> {target}".strip()

    def _unbalanced(self) -> Iterator[str]:
        """The states whose flows do not add up to their equation, at a few random points."""
        for values in self._samples:
            net = -values(self.nodes.rates)
            gross = np.abs(net)
            for flow in self.flows:
                rate, *changes = values([flow.rate, *flow.changes.values()])
                with np.errstate(all="ignore"):
                    net[list(flow.changes)] += rate * np.array(changes)
                    gross[list(flow.changes)] += np.abs(rate * np.array(changes))
            yield from (
                self._flat.states.labels[i] for i in np.flatnonzero(abs(net) > 1e-8 * gross)
            )


def _ends(changes: dict[int, Node], values: NodeValues) -> tuple[int | None, int | None]:
    """The first state that a flow takes from, and the first that it adds to."""
    signs = dict(zip(changes, np.sign(values(list(changes.values()))), strict=True))
    source, target = (next((i for i in signs if signs[i] == s), None) for s in (-1, 1))
    return source, target
