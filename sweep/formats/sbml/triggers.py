"""When a trigger that depends only on time turns true."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sweep.expression import Apply, Call, Expr, Name, Number, evaluate
from sweep.expression.tree import COMPARISONS, check_tree_size
from sweep.formats.formulas import TIME, Definitions, names_in, within
from sweep.formats.sbml.mathml import ONE, ZERO, apply

MAX_THRESHOLDS = 50

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
# What `time op threshold` comes to just before, at, and just after a time; None is never.
_BEFORE = {"<": "<=", "<=": "<=", ">": ">", ">=": ">", "==": None}
_AT = {op: op for op in _BEFORE}
_AFTER = {"<": "<", "<=": "<", ">": ">=", ">=": ">=", "==": None}


class NotTimed(Exception):
    """The times at which a trigger turns true cannot be solved for before the run."""


class Firing(NamedTuple):
    """The event happens at `time` if `condition` holds; if `late`, only just after that time."""

    time: Expr
    condition: Expr
    late: Expr


def folded(op: str, *args: Expr) -> Expr:
    """An operator on truth values or times, worked out now if the answer is already certain."""
    if all(isinstance(arg, Number) for arg in args):
        return Number(float(evaluate(Apply(op, args), {})))
    if op in COMPARISONS and args[0] == args[1]:
        return ONE if op in ("<=", ">=", "==") else ZERO
    if op == "if" and isinstance(args[0], Number):
        return args[1] if args[0].value else args[2]
    for known, other in (args, args[::-1]) if op in ("and", "or") else ():
        if isinstance(known, Number):
            return other if bool(known.value) == (op == "and") else Number(float(op == "or"))
    return Apply(op, args)


class Trigger:
    """An event's trigger, solved for the time. It must not use the names in `changing`."""

    def __init__(
        self, tree: Expr, place: str, definitions: Definitions, changing: Collection[str]
    ) -> None:
        self.place, self.definitions = place, definitions
        if definitions.reached([tree]) & {*changing}:
            raise NotTimed
        self.thresholds: list[Expr] = []
        self.visits = 0
        self.tree = self._solved(tree)

    def firings(self, true_at_first: bool) -> list[Firing]:
        """`true_at_first` is what the trigger counts as before time 0."""
        times = list(dict.fromkeys([ZERO, *self.thresholds]))
        firings = []
        for i, time in enumerate(times):
            before, at, after = (self._value(self.tree, time, s) for s in (_BEFORE, _AT, _AFTER))
            if i == 0:
                before = Number(float(true_at_first))
            turns = folded("if", at, folded("not", before), after)
            condition = folded("and", turns, folded(">", time, ZERO) if i else ONE)
            for earlier in times[1:i]:
                condition = folded("and", condition, folded("!=", time, earlier))
            if condition != ZERO:
                check_tree_size(condition, self.place)
                firings.append(Firing(time, condition, folded("not", at)))
        return firings

    def _is_timed(self, tree: Expr) -> bool:
        return "time()" in self.definitions.reached([tree])

    def _written_out(self, tree: Expr) -> Expr:
        self.visits += 1
        within(self.visits, 4 * MAX_THRESHOLDS, "parts in one trigger")
        while isinstance(tree, Name):
            tree = self.definitions.trees[tree.name]
        return tree

    def _solved(self, tree: Expr) -> Expr:
        """`tree` as logic over comparisons of the form `time() op threshold`."""
        if not self._is_timed(tree):
            return tree if names_in(tree) else folded("!=", Number(evaluate(tree, {})), ZERO)
        match tree := self._written_out(tree):
            case Apply("and" | "or" | "not" as op, args):
                return Apply(op, tuple(map(self._solved, args)))
            case Apply("!=", args):
                return apply("not", self._solved(Apply("==", args)))
            case Apply(op, (left, right)) if op in COMPARISONS:
                if self._is_timed(right):
                    op, left, right = _MIRRORED[op], right, left
                if not self._is_timed(right):
                    return self._isolated(op, left, right)
        raise NotTimed

    def _isolated(self, op: str, left: Expr, right: Expr) -> Expr:
        while (left := self._written_out(left)) != TIME:
            match left:
                case Apply("+", (a, b)) if not self._is_timed(b):
                    left, right = a, folded("-", right, b)
                case Apply("+", (b, a)) if not self._is_timed(b):
                    left, right = a, folded("-", right, b)
                case Apply("-", (a, b)) if not self._is_timed(b):
                    left, right = a, folded("+", right, b)
                case Apply("-", (b, a)) if not self._is_timed(b):
                    op, left, right = _MIRRORED[op], a, folded("-", b, right)
                case Apply("/", (a, Number(scale))) if scale > 0:
                    left, right = a, folded("*", right, Number(scale))
                case Apply("*", (a, Number(scale)) | (Number(scale), a)) if scale > 0:
                    left, right = a, folded("/", right, Number(scale))
                case _:
                    raise NotTimed
        self.thresholds.append(right)
        within(len(self.thresholds), MAX_THRESHOLDS, "times in one trigger")
        return apply(op, TIME, right)

    def _value(self, tree: Expr, time: Expr, side: Mapping[str, str | None]) -> Expr:
        match tree:
            case Apply(op, (Call("time", ()), threshold)) if op in side:
                return folded(found, time, threshold) if (found := side[op]) else ZERO
            case Apply("and" | "or" | "not" as op, args):
                return folded(op, *(self._value(arg, time, side) for arg in args))
        return tree
