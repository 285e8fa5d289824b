"""A parsed formula. Nodes are immutable, and equal when they read the same."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from sweep.errors import SweepError

MAX_DEPTH = 150
MAX_NODES = 100_000

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# The precedence of each operator: the higher, the more tightly it binds.
BINDING = {"if": 0, "or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "@": 6}
BINDING |= {"%": 6, "neg": 7, "^": 8} | dict.fromkeys(COMPARISONS, 4)
_ATOM = 9
_BLOCK = 24


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Computed(Name):
    """A name such as `Rt` that a higher layer supplies, as `function(scope, t)`."""

    function: Callable[..., object]


@dataclass(frozen=True)
class Initial:
    """`I(0)`; `I[2](0)` is an index into it."""

    name: str


@dataclass(frozen=True)
class Index:
    base: Expr
    index: tuple[int, ...]


@dataclass(frozen=True)
class Call:
    name: str
    args: tuple[Expr, ...]


@dataclass(frozen=True)
class Apply:
    """An operator. `neg` and `not` take one argument; `if` takes condition, yes and no."""

    op: str
    args: tuple[Expr, ...]

    def __reduce__(self) -> tuple[object, ...]:
        # The default form nests deeply enough to overflow pickle's stack within MAX_DEPTH.
        return _apply, (self.op, *self.args)


Expr = Number | Name | Initial | Index | Call | Apply


def _apply(op: str, *args: Expr) -> Apply:
    return Apply(op, args)


def children(node: Expr) -> tuple[Expr, ...]:
    if isinstance(node, Index):
        return (node.base,)
    return node.args if isinstance(node, Call | Apply) else ()


def walk(node: Expr) -> Iterator[Expr]:
    """Every node, parents first, from left to right."""
    stack = [node]
    while stack:
        node = stack.pop()
        yield node
        stack.extend(reversed(children(node)))


def chain(first: Expr, rest: Sequence[tuple[str, Expr]]) -> Expr:
    """`first` and each `(op, operand)`, from the left. Long sums go in blocks, to stay shallow."""
    if len(rest) > _BLOCK and all(op in ("+", "-") for op, _ in rest):
        blocks = []
        for at in range(_BLOCK, len(rest), _BLOCK):
            (op, head), *tail = rest[at : at + _BLOCK]
            blocks.append(("+", chain(head if op == "+" else Apply("neg", (head,)), tail)))
        return chain(chain(first, rest[:_BLOCK]), blocks)
    for op, operand in rest:
        first = Apply(op, (first, operand))
    return first


def check_tree_size(tree: Expr, place: str) -> int:
    """Refuse a tree that is too large or too deep to recurse on. Gives its number of nodes."""
    count, stack = 0, [(tree, 1)]
    while stack:
        node, depth = stack.pop()
        count += 1
        if depth > MAX_DEPTH or count > MAX_NODES:
            raise SweepError(
                f"{place} is beyond the limit of {MAX_NODES:,} operations, nested {MAX_DEPTH} "
                "deep. Split it into definitions."
            )
        stack.extend((child, depth + 1) for child in children(node))
    return count


def text(node: Expr) -> str:
    """A formula that parses back to `node`."""
    match node:
        case Number(value):
            return repr(float(value)).removesuffix(".0")
        case Name(name):
            return name
        case Initial(name):
            return f"{name}(0)"
        case Index(Initial(name), index):
            return f"{text(Index(Name(name), index))}(0)"
        case Index(base, index):
            return f"{_operand(base, _ATOM)}[{','.join(map(str, index))}]"
        case Call(name, args):
            return f"{name}({', '.join(map(text, args))})"
        case Apply("if", (condition, yes, no)):
            return f"{_operand(yes, 1)} if {_operand(condition, 1)} else {text(no)}"
        case Apply("neg" | "not" as op, (arg,)):
            return ("-" if op == "neg" else "not ") + _operand(arg, BINDING[op] + 1)
        case Apply(op, (left, right)) if op in BINDING:
            binding = BINDING[op]
            first = _operand(left, binding + (op == "^" or op in COMPARISONS))
            return (f" {op} " if binding < 6 or op in "@%" else op).join(
                [first, _operand(right, binding + 1)]
            )
    return text(Call(node.op, node.args))


def _operand(node: Expr, least: int) -> str:
    binding = BINDING.get(node.op, _ATOM) if isinstance(node, Apply) else _ATOM
    if isinstance(node, Number) and node.value < 0:
        binding = BINDING["neg"]
    return f"({text(node)})" if binding < least else text(node)
