"""Ranges of plus or minus a percentage around a model's own values."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real

from sweep.compiler import Unsupported, order
from sweep.errors import SweepError, located
from sweep.files.text import number
from sweep.model import Address, Flat, Inputs
from sweep.system.graph import ModelGraph


def fraction(spread: object) -> float:
    """From `"20%"` or `0.2`."""
    if isinstance(spread, str) and spread.strip().endswith("%"):
        percent = number(spread.strip().removeprefix("±").removesuffix("%").strip(), "spread")
        if 0 < percent <= 100:
            return percent / 100
    elif isinstance(spread, Real) and 0 < float(spread) < 1:
        return float(spread)
    raise SweepError(
        f'spread is {spread!r}. Give a percentage up to 100, as in "20%", or a fraction under 1.'
    )


def around(
    flat: Flat,
    spread: float,
    *,
    parameters: Sequence[str] | None = None,
    initial: bool = False,
    skip: Collection[str] = (),
) -> tuple[dict[str, dict[str, float]], list[str]]:
    """A uniform range for each number, and the names of those that are 0 and so have none.

    A value given as a formula follows the others, unless `parameters` names it.
    """
    inputs = Inputs(flat)
    numbers = [key for key, start in flat.starts.items() if not callable(start)]
    if parameters is None:
        parameters = [key for key in numbers if not key.endswith("(0)")]
    names = [*parameters, *(key for key in numbers if initial and key.endswith("(0)"))]
    with located("parameters"):
        addresses = dict.fromkeys(address for name in names for address in inputs.elements(name))
    skipped = set(map(Address.parse, skip))
    values = {
        str(a): float(inputs.fixed[inputs.position(a)]) for a in addresses if a not in skipped
    }
    ranges = {
        name: {"from": value - spread * abs(value), "to": value + spread * abs(value)}
        for name, value in values.items()
        if value
    }
    return ranges, [name for name in values if name not in ranges]


def shares_past_one(flat: Flat, ranges: Mapping[str, Mapping[str, float]]) -> list[str]:
    """The parameters p whose range crosses 1, although the equations have `1 - p`."""
    crossing = [name for name, ends in ranges.items() if ends["from"] < 1 < ends["to"]]
    if not crossing:
        return []
    graph, labels = ModelGraph.of(flat), flat.parameters.labels
    shares = graph.kept(_shares, lambda: _shares(graph))
    return [labels[i] for i in shares if labels[i] in crossing]


def _shares(graph: ModelGraph) -> list[int]:
    """The positions of the parameters that the rates take from 1."""
    try:
        model = graph.nodes()
    except Unsupported:
        return []
    nodes = order(model.rates)
    taken = {node.args[1] for node in nodes if node.op == "sub" and node.args[0].equals(1)}
    return [i for i, node in enumerate(model.p) if node in taken]
