"""Reading and rewriting a graph: dependence, substitution, hashing, and the way back to JAX."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.compiler.graph import Graph, Loop, Node, Unsupported, order
from sweep.compiler.operations import ARRAY_NAMES, COMMUTATIVE
from sweep.lookup import Lookup

# A node, or any list or object array of them.
Nodes = Node | np.ndarray | Sequence[Node]
Rewrite = Callable[[Node, list[Node]], Node | None]


def nodes_of(*arrays: Any) -> list[Node]:
    """The nodes of any nodes, lists and arrays, end to end."""
    return [node for array in arrays for node in np.asarray(array, dtype=object).flat]


def depends(outputs: Any, inputs: Any) -> np.ndarray:
    """A matrix that says which of `outputs` (rows) depend on which of `inputs` (columns)."""
    sources = nodes_of(inputs)
    masks = {node: 1 << i for i, node in enumerate(sources)}
    for node in order(outputs):
        mask = masks.get(node, 0)
        for arg in node.args:
            mask |= masks[arg]
        masks[node] = mask
    results, length = nodes_of(outputs), len(sources) // 8 + 1
    packed = b"".join(masks[node].to_bytes(length, "little") for node in results)
    bits = np.frombuffer(packed, np.uint8).reshape(len(results), length)
    return np.unpackbits(bits, axis=1, bitorder="little")[:, : len(sources)].astype(bool)


def downstream(nodes: Iterable[Node], sources: Any) -> set[Node]:
    """`sources`, and those of the ordered `nodes` that depend on them."""
    reached = set(nodes_of(sources))
    for node in nodes:
        if not reached.isdisjoint(node.args):
            reached.add(node)
    return reached


def frontier(outputs: Any, sources: Any) -> list[Node]:
    """What `outputs` need, besides `sources`, if all that is independent of those is given."""
    nodes = order(outputs)
    varying = downstream(nodes, sources)
    used = [*(arg for node in nodes if node in varying for arg in node.args), *nodes_of(outputs)]
    return [node for node in dict.fromkeys(used) if node not in varying and node.op != "const"]


def substitute(
    outputs: Any, new: Mapping[Node, Node], rewrite: Rewrite | None = None
) -> np.ndarray:
    """`outputs` with nodes replaced by `new`, and by `rewrite(node, args)` where it gives one."""
    known: dict[Node, Any] = dict(new)
    _replay(order(outputs, known.__contains__), known, rewrite)
    result = np.empty(np.shape(outputs), dtype=object)
    result.flat[:] = [known[node] for node in nodes_of(outputs)]
    return result


def copy_into(graph: Graph, outputs: Nodes, inputs: Mapping[Node, Node]) -> np.ndarray:
    """`outputs` built again in another `graph`, whose nodes `inputs` gives for theirs."""
    constants = {node: graph.const(node.value) for node in order(outputs) if node.op == "const"}
    return substitute(outputs, {**constants, **inputs})


def _replay(nodes: Iterable[Node], known: dict[Node, Any], rewrite: Rewrite | None) -> None:
    for node in nodes:
        if node in known:
            continue
        args = [known[arg] for arg in node.args]
        if node.op == "loop":
            known[node] = _replay_loop(node, known, rewrite)
        elif node.op == "block":
            known[node] = node.value.of(args[0].graph if args else node.graph, args)
        elif node.op == "opaque":
            known[node] = Node(
                args[0].graph if args else node.graph, "opaque", tuple(args), node.value, False
            )
        elif node.op == "result" and node.args[0].op == "loop":
            known[node] = args[0][node.value]
        elif node.op == "result":
            known[node] = Node(args[0].graph, "result", tuple(args), node.value, node.truth)
        elif rewrite and (rewritten := rewrite(node, args)) is not None:
            known[node] = rewritten
        else:
            is_same = tuple(args) == node.args
            known[node] = node if is_same else args[0].graph.op(node.op, *args)


def _replay_loop(node: Node, known: dict[Node, Any], rewrite: Rewrite | None) -> list[Node]:
    loop: Loop = node.value
    inner = {arg: known[arg] for arg in node.args}
    tested = set(order([loop.condition], lambda other: other in inner))

    def condition(carries: list[Node]) -> Node:
        inner.update(zip(loop.carries, carries, strict=True))
        _replay([other for other in loop.body if other in tested], inner, rewrite)
        return inner[loop.condition]

    def update(carries: list[Node]) -> list[Node]:
        _replay(loop.body, inner, rewrite)
        return [inner[other] for other in loop.updates]

    start = [known[arg] for arg in node.args[: len(loop.carries)]]
    return start[0].graph.loop(start, condition, update)


def gross(nodes: np.ndarray) -> np.ndarray:
    """The size that each node would have if none of its terms cancelled."""
    sizes: dict[Node, Node] = {}
    for node in order(nodes):
        args = [sizes[arg] for arg in node.args]
        if node.op in ("add", "sub"):
            sizes[node] = args[0] + args[1]
        elif node.op == "mul":
            sizes[node] = args[0] * args[1]
        elif node.op == "div":
            sizes[node] = args[0] / abs(node.args[1])
        elif node.op == "select" and not node.truth:
            sizes[node] = node.graph.select(node.args[0], *args[1:])
        else:
            is_number = not node.truth and node.op != "loop"
            sizes[node] = args[0] if node.op == "neg" else abs(node) if is_number else node
    return substitute(nodes, sizes)


def fingerprint(outputs: Any) -> str:
    """A hash of the computation, the same however its graph was built."""
    digests: dict[Node, bytes] = {}

    def visit(nodes: Iterable[Node]) -> None:
        for node in nodes:
            if node in digests:
                continue
            parts, value = [digests[arg] for arg in node.args], node.value
            if node.op == "loop":
                digests.update((c, b"%d %d" % (c.depth, i)) for i, c in enumerate(value.carries))
                visit(value.body)
                parts = parts[: len(value.carries)]
                value = [digests[other] for other in (value.condition, *value.updates)]
            parts = sorted(parts) if node.op in COMMUTATIVE else parts
            text = f"{node.op} {value!r}".encode() + b"".join(parts)
            digests[node] = hashlib.blake2b(text, digest_size=16).digest()

    visit(order(outputs))
    return hashlib.sha256(b"".join(digests[node] for node in nodes_of(outputs))).hexdigest()


def refuse(node: Node) -> Unsupported:
    """The error for a node that only JAX itself can compute."""
    name = node.value.split()[0] if node.op == "opaque" else node.op
    return Unsupported(f'uses the operation "{name}"')


def to_jax(outputs: Any, *inputs: Any) -> Callable[..., jax.Array]:
    """A JAX function, of arrays shaped like `inputs`, that gives `outputs` as one array."""
    sources = nodes_of(*inputs)
    nodes = order(outputs, set(sources).__contains__)
    used = set(nodes)

    def function(*args: Any) -> jax.Array:
        known: dict[Node, Any] = {}
        for own, arg in zip(map(nodes_of, inputs), args, strict=True):
            vector = jnp.asarray(arg, float).reshape(-1)
            places = [i for i, node in enumerate(own) if node in used]
            # Of a long vector, such as one that holds a contact matrix, few entries may be used.
            if len(own) > 8 * len(places) + 100:
                known |= {own[i]: vector[i] for i in places}
            else:
                known |= zip(own, jnp.unstack(vector), strict=True)
        _evaluate(nodes, known)
        return jnp.array([known[node] for node in nodes_of(outputs)]).reshape(np.shape(outputs))

    return function


def _evaluate(nodes: Iterable[Node], known: dict[Node, Any]) -> None:
    for node in nodes:
        if node in known:
            continue
        args = [known[arg] for arg in node.args]
        if node.op == "const":
            known[node] = node.value
        elif node.op == "hold":
            known[node] = jax.lax.stop_gradient(*args)
        elif node.op == "loop":
            known[node] = _evaluate_loop(node.value, dict(zip(node.args, args, strict=True)), args)
        elif node.op == "result":
            known[node] = args[0][node.value]
        elif isinstance(node.op, Lookup):
            known[node] = node.op(*args)
        elif node.op in ARRAY_NAMES:
            known[node] = getattr(jnp, ARRAY_NAMES[node.op])(*args)
        else:
            raise refuse(node)


def _evaluate_loop(loop: Loop, outside: dict[Node, Any], args: list[Any]) -> Any:
    def values(nodes: list[Node], carries: Any) -> list[Any]:
        known = outside | dict(zip(loop.carries, carries, strict=True))
        _evaluate(loop.body, known)
        return [jnp.asarray(known[node], bool if node.truth else float) for node in nodes]

    start = [
        jnp.asarray(a, bool if c.truth else float) for c, a in zip(loop.carries, args, strict=False)
    ]
    return jax.lax.while_loop(
        lambda carries: values([loop.condition], carries)[0],
        lambda carries: values(loop.updates, carries),
        start,
    )
