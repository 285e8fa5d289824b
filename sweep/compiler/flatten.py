"""From a jaxpr to the scalar graph, by interpreting it over NumPy arrays of nodes."""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sweep.compiler.graph import Graph, Node, Unsupported
from sweep.compiler.indexing import INDEXING
from sweep.compiler.primitives import choose, rule_for
from sweep.compiler.tensors import LEAST_BLOCK, Tensor, Value, as_nodes, on_blocks

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

Arrays = list[np.ndarray]
Argument = Value | Node | Sequence
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


class Trace:
    """A JAX function traced for float64 arguments of `shapes`, ready to be put on any graph.

    Attributes:
        tree: the structure of its result.
        shapes: of the leaves of its result.
    """

    def __init__(self, function: Callable[..., Any], *shapes: tuple[int, ...]) -> None:
        arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        # A new function each time: JAX would otherwise reuse a trace whose globals have changed.
        with jax.enable_x64(True), np.errstate(all="ignore"):
            traced = jax.jit(lambda *a: function(*a)).trace(*arguments)
            self.jaxpr, self.tree = traced.lojax.jaxpr, traced.out_tree
        self.shapes = [leaf.shape for leaf in jax.tree.leaves(traced.out_info)]

    @property
    def signature(self) -> Hashable:
        """Equal for two traces that compute the same."""
        return _signature(self.jaxpr)

    @property
    def has_own_derivatives(self) -> bool:
        """Whether its derivatives may be other than those of the values that it computes."""
        return _has_own_derivatives(self.jaxpr)

    def __call__(self, graph: Graph, *args: Argument) -> Any:
        """The function's pytree, of object arrays of nodes; or of tensors, with blocks."""
        with jax.enable_x64(True), np.errstate(all="ignore"):
            outputs = _interpret(graph, self.jaxpr, [_value(graph, arg) for arg in args])
        return jax.tree.unflatten(self.tree, outputs)


def flatten(graph: Graph, function: Callable[..., Any], *args: Argument) -> Any:
    """A JAX function of nodes, or of arrays of them. See `Trace` for its results."""
    values = [_value(graph, arg) for arg in args]
    return Trace(function, *(value.shape for value in values))(graph, *values)


def _signature(closed: Any) -> Hashable:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers = {variable: i for i, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def of_array(value: Any) -> Hashable:
        return np.shape(value), hashlib.blake2b(np.asarray(value).tobytes()).digest()

    def of_atom(atom: Any) -> Hashable:
        return (atom.aval, of_array(atom.val)) if _is_literal(atom) else numbers[atom]

    def of_setting(value: Any) -> Hashable:
        if isinstance(value, tuple):
            return tuple(map(of_setting, value))
        if hasattr(value, "eqns"):
            return _signature(value)
        return value if isinstance(value, Hashable) else object()

    parts: list[Hashable] = [tuple(variable.aval for variable in numbers)]
    parts += map(of_array, getattr(closed, "consts", ()))
    for eqn in jaxpr.eqns:
        # Of a call, the graph takes only what it computes.
        settings = (_called(eqn),) if eqn.primitive.name in _CALLS else tuple(eqn.params.items())
        parts.append((eqn.primitive, *map(of_atom, eqn.invars), of_setting(settings)))
        numbers |= {variable: len(numbers) + i for i, variable in enumerate(eqn.outvars)}
    return *parts, *map(of_atom, jaxpr.outvars)


def _has_own_derivatives(value: Any) -> bool:
    """Of a jaxpr, or of the settings of an operation, which may hold some."""
    if isinstance(value, tuple):
        return any(map(_has_own_derivatives, value))
    return hasattr(value, "eqns") and any(
        eqn.primitive.name.startswith(("custom_", "stop_gradient"))
        or _has_own_derivatives(tuple(eqn.params.values()))
        for eqn in getattr(value, "jaxpr", value).eqns
    )


def _is_literal(atom: object) -> bool:
    # Not by its class, since `jax.extend` is slow to import.
    return hasattr(atom, "val")


def _called(eqn: "JaxprEqn") -> Any:
    return eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]


def _value(graph: Graph, given: Argument) -> Value:
    if isinstance(given, Tensor):
        return given
    array = np.asarray(given)
    if array.dtype == jax.dtypes.float0:
        # The derivative of a whole number or a truth.
        array = np.zeros(array.shape)
    if graph.has_blocks and array.dtype != object and array.size >= LEAST_BLOCK:
        return Tensor.of(graph, array)
    return graph.array(array)


def _interpret(graph: Graph, closed: Any, args: Sequence[Value]) -> list[Value]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, args, strict=True))
    constants = [_value(graph, constant) for constant in getattr(closed, "consts", ())]
    known.update(zip(jaxpr.constvars, constants, strict=True))

    def read(atom: Any) -> Value:
        if _is_literal(atom):
            return _value(graph, np.asarray(atom.val, dtype=atom.aval.dtype))  # type: ignore[attr-defined]
        return known[atom]

    for eqn in jaxpr.eqns:
        results = _apply(graph, eqn, [read(atom) for atom in eqn.invars])
        for variable, result in zip(eqn.outvars, results, strict=True):
            known[variable] = result if isinstance(result, Tensor) else np.asarray(result, object)
    return [read(atom) for atom in jaxpr.outvars]


def _apply(graph: Graph, eqn: Any, values: list[Value]) -> Sequence[Value | Node]:
    name = eqn.primitive.name
    if name in _CALLS:
        return _interpret(graph, _called(eqn), values)
    if name == "while":
        return _while(graph, eqn, values)
    if graph.has_blocks and name not in _CONTROL and (found := on_blocks(graph, eqn, values)):
        return found
    args = [as_nodes(value) for value in values]
    if name in _CONTROL:
        return _CONTROL[name](graph, eqn, args)
    rule = INDEXING.get(name) or rule_for(eqn)
    if rule is None:
        return _unknown(graph, eqn, args)
    results = rule(graph, eqn, *args)
    return results if eqn.primitive.multiple_results else [results]


def _entry_by_entry(graph: Graph, closed: Any, args: Sequence[Value]) -> Arrays:
    return [as_nodes(value) for value in _interpret(graph, closed, args)]


def _unknown(graph: Graph, eqn: Any, args: Arrays) -> Arrays:
    """Leave constants to JAX; of anything else, keep only what it depends on."""
    nodes = [node for arg in args for node in arg.flat]
    types = [variable.aval.dtype for variable in (*eqn.invars, *eqn.outvars)]
    plain = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in types)
    if plain and not eqn.effects and all(node.op == "const" for node in nodes):
        with jax.ensure_compile_time_eval():
            numbers = [
                np.array([node.value for node in arg.flat], dtype).reshape(arg.shape)
                for arg, dtype in zip(args, types, strict=False)
            ]
            results = jax.tree.leaves(eqn.primitive.bind(*numbers, **eqn.params))
        return [graph.array(result) for result in results]
    settings = re.sub(r" at 0x\w+", "", str(eqn.params))
    outputs = []
    for i, variable in enumerate(eqn.outvars):
        truths = [variable.aval.dtype == bool] * variable.aval.size
        results = graph.opaque(f"{eqn.primitive.name} {i} {settings}", nodes, truths)
        outputs.append(graph.array(results).reshape(variable.aval.shape))
    return outputs


def _cond(graph: Graph, eqn: Any, args: Arrays) -> Arrays:
    index, branches, outer = args[0].item(), eqn.params["branches"], graph.guard
    if index.op == "const":
        return _entry_by_entry(graph, branches[int(index.value)], args[1:])
    results = []
    for i, branch in enumerate(branches):
        graph.guard = outer & graph.op("eq", index, float(i))
        results.append(_entry_by_entry(graph, branch, args[1:]))
    graph.guard = outer
    return [choose(graph, args[0], *cases) for cases in zip(*results, strict=True)]


def _scan(graph: Graph, eqn: Any, args: Arrays) -> Arrays:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    # The operands are described by a tree of constants, carries and slices.
    fixed, carried, _ = map(len, eqn.params["ft_in"].unpack())
    carry = args[fixed : fixed + carried]
    stacks = [np.empty(variable.aval.shape, object) for variable in eqn.outvars[carried:]]
    if length > 20_000:
        raise Unsupported(f"has a loop of {length} steps, too long to unroll")
    for i in reversed(range(length)) if eqn.params["reverse"] else range(length):
        slices = [arg[i, ...] for arg in args[fixed + carried :]]
        results = _entry_by_entry(graph, body, [*args[:fixed], *carry, *slices])
        carry = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[i, ...] = result
    return [*carry, *stacks]


def _while(graph: Graph, eqn: Any, args: list[Value]) -> Arrays:
    """What a loop reads may be blocks, but what it carries is single numbers."""
    tested = eqn.params["cond_nconsts"]
    fixed = tested + eqn.params["body_nconsts"]
    ends = np.cumsum([arg.size for arg in args[fixed:]])[:-1]

    def shaped(nodes: list[Node]) -> Arrays:
        parts = np.split(graph.array(nodes).astype(object), ends)
        return [part.reshape(arg.shape) for part, arg in zip(parts, args[fixed:], strict=True)]

    def tests(nodes: list[Node]) -> np.ndarray:
        return _entry_by_entry(graph, eqn.params["cond_jaxpr"], args[:tested] + shaped(nodes))[0]

    def update(nodes: list[Node]) -> list[Node]:
        new = _entry_by_entry(graph, eqn.params["body_jaxpr"], args[tested:fixed] + shaped(nodes))
        if eqn.params["cond_jaxpr"].out_avals[0].shape:
            # Under vmap, each member of the batch has a condition of its own.
            going = tests(nodes)
            new = [
                choose(graph, going.reshape(going.shape + (1,) * (b.ndim - going.ndim)), a, b)
                for a, b in zip(shaped(nodes), new, strict=True)
            ]
        return [node for array in new for node in np.asarray(array).flat]

    def condition(nodes: list[Node]) -> Node:
        return functools.reduce(lambda a, b: a | b, tests(nodes).flat)

    return shaped(
        graph.loop([n for arg in args[fixed:] for n in as_nodes(arg).flat], condition, update)
    )


_CONTROL = {"cond": _cond, "scan": _scan}
