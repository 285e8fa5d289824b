"""Reading output formulas: what each one needs computed, and the shape of its result."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from sweep.arrays import Array, Parameters, Scalar, State
from sweep.errors import SweepError, located, suggest
from sweep.expression import FUNCTIONS, Call, Expr, Name, Number, check, evaluate, parse, text, walk
from sweep.expression.tree import children
from sweep.model import Address, Flat, Inputs
from sweep.model.events import check_condition
from sweep.outputs.rt import with_rt
from sweep.system.graph import ModelGraph
from sweep.system.request import SERIES

# Output formulas by name, a list of them, or one.
Formulas = Mapping[str, str] | Sequence[str] | str

R0 = Call("R0", ())
ALONG_RUN = ("final", "peak", "peak_time", "integral", "series", "at", "per_interval", "first_time")
AT_EQUILIBRIUM = ("equilibrium", "dominant_eigenvalue")
# Each of these is a source of its own, which needs no run.
EXTINCTION, PERIODIC = "extinction_probability", "periodic_R0"
AT_INVASION = ("R0", EXTINCTION, PERIODIC)
SLOPES = ("elasticity", "derivative")
_REDUCTIONS = ("sum", "min", "max")
_EXAMPLES = {name: f"{name}(I)" for name in (*ALONG_RUN, "equilibrium")} | {
    "at": "at(I, 30)",
    "integral": "integral(I), or integral(I, 7, 14) from one time to another",
    "first_time": "first_time(I > 100)",
    "per_interval": "per_interval(beta*S*I/N)",
    "dominant_eigenvalue": "dominant_eigenvalue()",
    "R0": "R0 or R0(malaria)",
    PERIODIC: "periodic_R0(365) or periodic_R0(365, malaria)",
    EXTINCTION: "extinction_probability()",
    "elasticity": "elasticity(R0, beta)",
    "derivative": "derivative(R0, beta)",
}
_ARGUMENTS = {
    "at": (2,),
    "integral": (1, 3),
    "dominant_eigenvalue": (0,),
    "R0": (0, 1),
    PERIODIC: (1, 2),
    EXTINCTION: (0,),
} | dict.fromkeys(SLOPES, (1, 2))


def named(outputs: Formulas) -> dict[str, str]:
    """Formulas by name. One without a name gets a plain one, such as `peak_I`."""
    outputs = [outputs] if isinstance(outputs, str) else outputs
    formulas = list(outputs.values() if isinstance(outputs, Mapping) else outputs or ())
    if not formulas or not all(isinstance(formula, str) for formula in formulas):
        raise SweepError('Give outputs as formulas in quotes, such as {"peak": "peak(I)"}.')
    if isinstance(outputs, Mapping):
        return dict(outputs)
    result: dict[str, str] = {}
    for formula in dict.fromkeys(formulas):
        words = re.findall(r"\w+", text(parse(formula, f'The output "{formula}"')))
        name = stem = "_".join(words if words[0][0].isalpha() else ["output", *words])[:60]
        while name in result:
            name = f"{stem}_{int(name[len(stem) + 1 :] or 1) + 1}"
        result[name] = formula
    return result


@dataclass(frozen=True)
class Derivative:
    """`elasticity(of, ...)` or `derivative(of, ...)`, by `addresses` arranged in `shape`."""

    of: Expr
    items: Mapping[Expr, Call]
    addresses: tuple[Address, ...]
    shape: tuple[int, ...]


class Output:
    """One checked formula. An item is a part of it that a run must supply, such as `peak(I)`.

    Attributes:
        items, slopes: the items and the derivatives, by their nodes in `tree`.
        shapes: the shape of each item, also of those within derivatives.
        shape, dims: of its value for one run, without the axis of time that a series has.
    """

    def __init__(self, flat: Flat, name: str, formula: str, everything: Sequence[Address]) -> None:
        self._everything = tuple(everything)
        self.flat, self.name, self.formula = flat, name, formula
        self._place = f"outputs.{name}"
        self.tree = with_rt(parse(formula, self._place), flat, self._place)
        self.slopes: dict[Expr, Derivative] = {}
        self.shapes: dict[Call, tuple[int, ...]] = {}
        self.items = self._items(self.tree, within_slope=False)
        self.is_series = any(item.name in SERIES for item in self.shapes)
        self._shapes = {node: self.shapes[item] for node, item in self.items.items()}
        for node, slope in self.slopes.items():
            parts = {part: self.shapes[item] for part, item in slope.items.items()}
            self._shapes |= parts | {node: self._shape(slope.of, parts) + slope.shape}
        self._check_reductions()
        self.shape = self._shape(self.tree, self._shapes)
        self.dims = distinct(self._axes(self.tree, self.shape), self.shape)

    def _items(self, tree: Expr, within_slope: bool) -> dict[Expr, Call]:
        items, stack = {}, [tree]
        while stack:
            node = stack.pop()
            call = R0 if node == Name("R0") and "R0" not in self.flat.names else node
            if not (isinstance(call, Call) and call.name in _EXAMPLES):
                self._check_fixed(node)
                stack += reversed(children(node))
            elif len(call.args) not in _ARGUMENTS.get(call.name, (1,)):
                raise self._error(f'has "{text(call)}". Write it as {_EXAMPLES[call.name]}.')
            elif call.name not in SLOPES:
                items[node], self.shapes[call] = call, self._item_shape(call)
            elif within_slope:
                raise self._error("has a derivative of a derivative, which is not offered.")
            else:
                self.slopes[node] = self._slope(call)
        return items

    def _check_fixed(self, node: Expr) -> None:
        """Outside an item, a formula may use only what does not change during a run."""
        flat, label = self.flat, text(node) if not children(node) else ""
        if isinstance(node, Call) and children(node):
            if node.name not in FUNCTIONS and text(node) not in flat.names:
                raise self._error(
                    f'calls "{node.name}", which is not an output or a function. '
                    + suggest(node.name, [*_EXAMPLES, *FUNCTIONS])
                )
        elif label and not isinstance(node, Number) and label not in flat.shapes:
            check(node, [*flat.names, "R0"], self._place)
            if ModelGraph.of(flat).varies(node):
                raise self._error(
                    f'uses "{label}", which changes during a run. Say which value you want: '
                    f"final({label}), peak({label}), series({label}) or at({label}, 30)."
                )

    def _check_reductions(self) -> None:
        """A formula is worked out at each time of its series, so it cannot sum over time."""
        for node in walk(self.tree):
            parts = children(node)
            reduces = isinstance(node, Call) and node.name in _REDUCTIONS and len(parts) == 1
            if reduces or getattr(node, "op", "") == "@":
                series = [axes for part in parts for axes in self._series_axes(part)]
                if series and not any(series):
                    raise self._error(
                        f'has "{text(node)}", but a series cannot be reduced over time. Write '
                        "integral(x) for a total, peak(x) for the highest value, -peak(-x) for the "
                        "lowest, or at(x, 30) for one reading. Or keep the series, and reduce it "
                        "in the result."
                    )

    def _series_axes(self, tree: Expr) -> Iterator[bool]:
        """For each series in `tree`: whether it has an axis besides time, such as that of ages."""
        if isinstance(tree, Call) and tree.name in SERIES:
            yield bool(self.shapes.get(tree))
        for part in children(tree):
            for has_axes in self._series_axes(part):
                if tree in self.slopes:
                    yield has_axes or bool(self.slopes[tree].shape)
                else:
                    yield has_axes and bool(self._shape(tree, self._shapes))

    def _item_shape(self, call: Call) -> tuple[int, ...]:
        flat = self.flat
        if call.name == PERIODIC:
            check(period := call.args[0], flat.names, self._place)
            if self._shape(period, {}) or ModelGraph.of(flat).varies(period):
                raise self._error(
                    "needs one period for periodic_R0(): a number, or a formula in the parameters."
                )
        if call.name in AT_INVASION:
            for pathogen in map(text, call.args[call.name == PERIODIC :]):
                if pathogen not in flat.pathogens:
                    hint = suggest(pathogen, flat.pathogens)
                    raise self._error(f'asks for R0 of "{pathogen}", which is no pathogen. {hint}')
            return ()
        for node in (node for arg in call.args for node in walk(arg)):
            if isinstance(node, Call) and node.name in _EXAMPLES:
                raise self._error(
                    f"has {node.name}() inside {call.name}(). Combine outputs by arithmetic "
                    "instead, as in peak(I) / final(N)."
                )
        for arg in call.args:
            check(arg, flat.names, self._place)
        shapes = [self._shape(arg, {}) for arg in call.args] or [()]
        if call.name == "first_time":
            check_condition(call.args[0], flat.names, self._place)
        if any(shapes[1:]) or any(map(ModelGraph.of(flat).varies, call.args[1:])):
            times = "one time" if call.name == "at" else "one time at each end"
            raise self._error(
                f"needs {times} for {call.name}(): a number, or a formula in the parameters."
            )
        return shapes[0]

    def _slope(self, call: Call) -> Derivative:
        inputs, items = Inputs(self.flat), self._items(call.args[0], within_slope=True)
        if len(call.args) == 1:
            return Derivative(call.args[0], items, self._everything, (len(self._everything),))
        with located(self._place):
            name = text(call.args[1])
            shape = Address.parse(name).shape_in(self.flat.shapes)
        return Derivative(call.args[0], items, tuple(inputs.elements(name)), shape)

    def _shape(self, tree: Expr, parts: Mapping[Expr, tuple[int, ...]]) -> tuple[int, ...]:
        if tree in parts:
            return parts[tree]
        if isinstance(tree, Name) and tree.name in self.flat.names:
            return self.flat.names[tree.name]

        def value(t: Scalar, y: State, p: Parameters, *given: Array) -> Array:
            return evaluate(
                tree, self.flat.scope(t, y, p, y), t, dict(zip(parts, given, strict=True))
            )

        with located(self._place):
            given = map(np.zeros, parts.values())
            return jax.eval_shape(value, 0.0, self.flat.y0, self.flat.p, *given).shape

    def _axes(self, tree: Expr, shape: tuple[int, ...]) -> tuple[str, ...]:
        """The names that the arrays in `tree` agree on for axes of `shape`; "" where none."""
        if slope := self.slopes.get(tree):
            whole = children(tree)[1:]
            last = self._axes(whole[0], slope.shape) if whole else ("parameter",)
            return self._axes(slope.of, shape[: len(shape) - len(slope.shape)]) + last
        found = set(self._candidates(tree, shape)) if shape else set()
        return found.pop() if len(found) == 1 else ("",) * len(shape)

    def _candidates(self, tree: Expr, shape: tuple[int, ...]) -> Iterator[tuple[str, ...]]:
        stack = [tree]
        while stack:
            node = stack.pop()
            name = getattr(node, "name", "") if not children(node) else ""
            if node in self.slopes:
                yield from [self._axes(node, shape)] if self._shapes[node] == shape else []
            elif isinstance(node, Call) and node.name == "transpose":
                yield from (axes[::-1] for axes in self._candidates(node.args[0], shape[::-1]))
            elif name in self.flat.dims and self.flat.names[name] == shape:
                yield self.flat.dims[name]
            else:
                stack += children(node)

    def _error(self, message: str) -> SweepError:
        return SweepError(f"{self._place} {message}")


def distinct(axes: tuple[str, ...], shape: tuple[int, ...]) -> tuple[str, ...]:
    """Names for an array's axes. Those with none share one by length, so that outputs line up."""
    names = [axis or f"axis{length}" for axis, length in zip(axes, shape, strict=True)]
    counts = [names[: i + 1].count(name) for i, name in enumerate(names)]
    return tuple(name if n == 1 else f"{name}_{n}" for name, n in zip(names, counts, strict=True))
