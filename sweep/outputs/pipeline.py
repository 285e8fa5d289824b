"""All the outputs of a plan as one function of rows, on one back end."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np

from sweep.arrays import Array, Row, Rows, Shared
from sweep.engines.base import Arguments, Backend, Sizes
from sweep.engines.choice import Computation
from sweep.expression import Call, text
from sweep.outputs.combination import Need, combiner, needs
from sweep.outputs.formulas import ALONG_RUN, AT_INVASION, Output
from sweep.status import Status
from sweep.system.request import Request
from sweep.task import NEGATIVE, Stop

# A kind of source, and whether it gives derivatives.
Key = tuple[str, bool]
# Each item as `(runs, *shape)`, with time last for a series. With derivatives it is
# `(runs, 1 + addresses, *shape)`: its value, then a derivative for each address.
Items = dict[Call, Array]
# A source computes the items of one request, and the runs' status. It may add the item
# `negative(S)`, which marks the runs in which S went below 0.
Source = Callable[[Rows, Arguments], tuple[Items, Array]]


def _key(need: Need) -> Key:
    name = need[0].name
    return "run" if name in ALONG_RUN else name if name in AT_INVASION else "equilibrium", need[1]


def requests_of(outputs: Sequence[Output], base: Request) -> dict[Key, Request]:
    """What each source must supply for all of `outputs`."""
    requests: dict[Key, Request] = {}
    for output in outputs:
        wanted = [(item, ()) for item in output.items.values()]
        wanted += [(i, s.addresses) for s in output.slopes.values() for i in s.items.values()]  # type: ignore[misc]
        for item, addresses in wanted:
            key = _key((item, bool(addresses)))
            old = requests.get(key, base)
            requests[key] = replace(
                old,
                shapes={**old.shapes, item: output.shapes[item]},
                addresses=tuple(dict.fromkeys((*old.addresses, *addresses))),
            )
    return requests


class Pipeline:
    """A `Computation`: it calls each source, combines their items, and marks what has failed."""

    def __init__(
        self,
        outputs: Sequence[Output],
        base: Request,
        make_source: Callable[[str, Request], Source],
        backend: Backend,
        points: int,
    ) -> None:
        self._outputs, self._xp = outputs, backend.xp
        requests = requests_of(outputs, base)
        self._sources = {key: make_source(key[0], request) for key, request in requests.items()}
        by_need = {need: requests[_key(need)] for output in outputs for need in needs(output)}
        # An output that is just an item is passed on as it is.
        groups = [
            [o for o in outputs if o.tree not in o.items and o.is_series == series]
            for series in (False, True)
        ]
        self._combiners = [combiner(g, by_need, base, backend, points) for g in groups if g]

    def __call__(self, rows: Rows, arguments: Arguments) -> tuple[dict[str, Array], Array]:
        xp, statuses = self._xp, {}
        found: dict[Need, Array] = {}
        for key, source in self._sources.items():
            items, statuses[key] = source(rows, arguments)
            found |= {(item, key[1]): value for item, value in items.items()}
        values = {o.name: found[o.items[o.tree], False] for o in self._outputs if o.tree in o.items}
        for combine in self._combiners:
            values |= combine(rows, found, arguments)
        good = xp.zeros(len(rows), "int32")
        status, results = _union(good, statuses), {}
        for output in self._outputs:
            failed = _union(good, {_key(need): statuses[_key(need)] for need in needs(output)}) != 0
            may_be_never = any(item.name == "first_time" for item in output.items.values())
            results[output.name], undefined = _marked(xp, values[output.name], failed, may_be_never)
            status = status | undefined * np.int32(Status.UNDEFINED_OUTPUT)
        for (item, _), runs in found.items():
            if item.name == "negative":
                name = NEGATIVE + text(item.args[0])
                results[name] = runs | results.get(name, False)
        return results, status


def fused(pure: Computation, sizes: Sizes, backend: Backend, unroll: bool) -> Computation:
    """A pipeline that integrates nothing, as one pass: that spares copies between its parts."""

    def one(row: Row, shared: Shared) -> tuple[dict[str, Array], Array]:
        values, status = pure(row[None], Arguments(shared, np.zeros(0), np.zeros(0), Stop()))
        return {name: value[0] for name, value in values.items()}, status[0].astype(float)

    mapped = backend.map(one, sizes, unroll)

    def compute(rows: Rows, arguments: Arguments) -> tuple[dict[str, Array], Array]:
        values, status = mapped(rows, arguments)
        return values, status.astype("int32")

    return compute


def _union(good: Array, statuses: Mapping[Key, Array]) -> Array:
    return functools.reduce(lambda a, b: a | b, statuses.values(), good)


def _marked(xp: ModuleType, value: Array, failed: Array, may_be_never: bool) -> tuple[Array, Array]:
    """`value` with NaN where it failed or is infinite, and which other runs have any NaN.

    Infinity is an answer for a time that `may_be_never`.
    """
    finite = ~xp.isnan(value) if may_be_never else xp.isfinite(value)
    if xp is np and finite.all() and not failed.any():
        return value, failed
    undefined = ~finite.reshape(len(value), -1).all(axis=1) & ~failed
    bad = ~finite | failed.reshape(-1, *(1,) * (value.ndim - 1))
    # The factor makes the derivatives NaN too.
    factor = 1.0 if xp is np else xp.where(bad, np.nan, 1.0)
    return xp.where(bad, np.nan, value) * factor, undefined
