"""From text to a tree, by precedence climbing."""

import re

from sweep.errors import SweepError
from sweep.expression.evaluation import FUNCTIONS
from sweep.expression.names import canonical
from sweep.expression.tree import Apply, Call, Expr, Index, Initial, Name, Number

_TOKEN = re.compile(
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S",
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_POWER = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "@": 6, "^": 8}
_POWER |= dict.fromkeys(_COMPARISONS, 4)


def parse(formula: str, place: str = "the formula") -> Expr:
    """The tree of `formula`. Messages start with `place`, such as `equations.I`."""
    parser = _Parser(formula, place)
    tree = parser.conditional()
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, formula: str, place: str) -> None:
        self.place = place
        self.tokens = ["^" if t == "**" else t for t in _TOKEN.findall(formula)] + [""]
        self.at = 0

    def take(self, *tokens: str) -> bool:
        found = self.tokens[self.at] in tokens
        self.at += found
        return found

    def expect(self, token: str) -> None:
        if not self.take(token):
            raise SweepError(f'{self.place} has an unexpected "{self.tokens[self.at]}".')

    def conditional(self) -> Expr:
        value = self.binary(1)
        if not self.take("if"):
            return value
        condition = self.binary(1)
        self.expect("else")
        return Apply("if", (condition, value, self.conditional()))

    def binary(self, least: int) -> Expr:
        left = self.unary()
        compared = None
        while (power := _POWER.get(op := self.tokens[self.at], 0)) >= least:
            self.at += 1
            right = self.binary(power if op == "^" else power + 1)
            if op in _COMPARISONS and compared is not None:
                left = Apply("and", (left, Apply(op, (compared, right))))
            else:
                left = Apply(op, (left, right))
            compared = right if op in _COMPARISONS else None
        return left

    def unary(self) -> Expr:
        if self.take("-"):
            return Apply("neg", (self.binary(7),))
        if self.take("+"):
            return self.binary(7)
        if self.take("not"):
            return Apply("not", (self.binary(3),))
        node = self.atom()
        while self.take("["):
            index = []
            while self.tokens[self.at].isdecimal():
                index.append(int(self.tokens[self.at]))
                self.at += 1
                self.take(",")
            self.expect("]")
            if isinstance(node, Name) and self.tokens[self.at : self.at + 3] == ["(", "0", ")"]:
                self.at += 3
                node = Initial(node.name)
            node = Index(node, tuple(index))
        return node

    def atom(self) -> Expr:
        token = self.tokens[self.at]
        if self.take("("):
            node = self.conditional()
            self.expect(")")
            return node
        if re.match(r"\.?[0-9]", token):
            self.at += 1
            return Number(float(token))
        name = canonical(token)
        if not name.isidentifier():
            raise SweepError(f'{self.place} has an unexpected "{token}".')
        self.at += 1
        if not self.take("("):
            return Name(name)
        args = []
        while not self.take(")"):
            if args:
                self.expect(",")
            args.append(self.conditional())
        if args == [Number(0.0)] and name not in FUNCTIONS:
            return Initial(name)
        return Call(name, tuple(args))
