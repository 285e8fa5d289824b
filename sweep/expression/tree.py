"""A parsed formula. Nodes are immutable, and equal when they read the same."""

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Initial:
    """`I(0)`; `I[2](0)` is an index into it."""

    name: str


@dataclass(frozen=True)
class Index:
    base: "Expr"
    index: tuple[int, ...]


@dataclass(frozen=True)
class Call:
    name: str
    args: tuple["Expr", ...]


@dataclass(frozen=True)
class Apply:
    """An operator. `neg` and `not` take one argument; `if` takes condition, yes and no."""

    op: str
    args: tuple["Expr", ...]


Expr = Number | Name | Initial | Index | Call | Apply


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


def text(node: Expr) -> str:
    """A formula that parses back to `node`."""
    match node:
        case Number(value):
            return repr(value).removesuffix(".0")
        case Name(name):
            return name
        case Initial(name):
            return f"{name}(0)"
        case Index(Initial(name), index):
            return f"{text(Index(Name(name), index))}(0)"
        case Index(base, index):
            return f"{_operand(base)}[{','.join(map(str, index))}]"
        case Call(name, args):
            return f"{name}({', '.join(map(text, args))})"
        case Apply("if", (condition, yes, no)):
            return f"{_operand(yes)} if {_operand(condition)} else {_operand(no)}"
        case Apply(op, (arg,)):
            return ("-" if op == "neg" else "not ") + _operand(arg)
    return f" {node.op} ".join(map(_operand, node.args))


def _operand(node: Expr) -> str:
    return f"({text(node)})" if isinstance(node, Apply) else text(node)
