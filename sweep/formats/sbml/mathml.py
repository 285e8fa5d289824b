"""From libSBML's MathML trees to formulas. Function definitions are written out in place."""

import math
from collections.abc import Callable, Mapping, Sequence

import libsbml

from sweep.errors import SweepError
from sweep.expression import Apply, Call, Expr, Name, Number
from sweep.expression.tree import MAX_DEPTH, MAX_NODES, chain, check_tree_size
from sweep.formats.formulas import MAX_OPERATIONS, TIME
from sweep.formats.sbml.document import unsupported

ZERO, ONE = Number(0.0), Number(1.0)


def apply(op: str, *args: Expr) -> Expr:
    return Apply(op, args)


def joined(op: str, args: Sequence[Expr], empty: Expr) -> Expr:
    return chain(args[0], [(op, arg) for arg in args[1:]]) if args else empty


def rate_name(name: str) -> str:
    """The name under which a rate of change is defined. No SBML id can clash with it."""
    return f"{name}'"


def _call(name: str) -> Callable[..., Expr]:
    return lambda *args: Call(name, args)


def _operator(op: str) -> Callable[..., Expr]:
    return lambda *args: Apply(op, args)


def _compared(op: str) -> Callable[..., Expr]:
    return lambda *args: joined("and", [*map(_operator(op), args, args[1:], strict=False)], ONE)


def _quotient(a: Expr, b: Expr) -> Expr:
    ratio = apply("/", a, b)
    return apply("if", apply("<", ratio, ZERO), Call("ceil", (ratio,)), Call("floor", (ratio,)))


def _piecewise(*args: Expr) -> Expr:
    value = args[-1] if len(args) % 2 else Number(math.nan)
    for at in reversed(range(0, len(args) - 1, 2)):
        value = apply("if", args[at + 1], args[at], value)
    return value


def _root(degree: Expr, x: Expr) -> Expr:
    return Call("sqrt", (x,)) if degree == Number(2.0) else apply("^", x, apply("/", ONE, degree))


def _log(base: Expr, x: Expr) -> Expr:
    return apply("/", Call("log", (x,)), Call("log", (base,)))


def _over(function: Callable[..., Expr]) -> Callable[..., Expr]:
    return lambda x: apply("/", ONE, function(x))


def _of_inverse(op: str) -> Callable[..., Expr]:
    return lambda x: apply(op, apply("/", ONE, x))


_TYPED = ("abs", "exp", "floor", "sin", "cos", "tan", "tanh", "min", "max")
_OWN = ("sinh", "cosh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "factorial")
_RELATIONS = {"LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">=", "EQ": "==", "NEQ": "!="}
_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **{name.upper(): _call(name) for name in _TYPED},
    **{name.upper(): _operator(name) for name in _OWN},
    "CEILING": _call("ceil"),
    "LN": _call("log"),
    "LOG": _log,
    "ROOT": _root,
    "POWER": _operator("^"),
    "PIECEWISE": _piecewise,
    "QUOTIENT": _quotient,
    "REM": lambda a, b: apply("-", a, apply("*", b, _quotient(a, b))),
    "SEC": _over(_call("cos")),
    "CSC": _over(_call("sin")),
    "COT": _over(_call("tan")),
    "SECH": _over(_operator("cosh")),
    "CSCH": _over(_operator("sinh")),
    "COTH": _over(_call("tanh")),
    "ARCSEC": _of_inverse("arccos"),
    "ARCCSC": _of_inverse("arcsin"),
    "ARCCOT": _of_inverse("arctan"),
    "ARCSECH": _of_inverse("arccosh"),
    "ARCCSCH": _of_inverse("arcsinh"),
    "ARCCOTH": _of_inverse("arctanh"),
}
_BY_NAME: dict[str, Callable[..., Expr]] = {
    **{f"FUNCTION_{name}": build for name, build in _FUNCTIONS.items()},
    **{f"RELATIONAL_{name}": _compared(op) for name, op in _RELATIONS.items()},
    "PLUS": lambda *args: joined("+", args, ZERO),
    "TIMES": lambda *args: joined("*", args, ONE),
    "MINUS": lambda *args: Apply("-" if len(args) == 2 else "neg", args),
    "DIVIDE": _operator("/"),
    "POWER": _operator("^"),
    "LOGICAL_AND": lambda *args: joined("and", args, ONE),
    "LOGICAL_OR": lambda *args: joined("or", args, ZERO),
    "LOGICAL_XOR": lambda *args: joined("!=", [apply("!=", arg, ZERO) for arg in args], ZERO),
    "LOGICAL_NOT": _operator("not"),
    "LOGICAL_IMPLIES": lambda a, b: apply("or", apply("not", a), b),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "CONSTANT_PI": lambda: Number(math.pi),
    "CONSTANT_E": lambda: Number(math.e),
    "NAME_TIME": lambda: TIME,
    "NAME_AVOGADRO": lambda: Number(6.02214179e23),  # the value that Level 3 fixes
}
_BUILDERS = {getattr(libsbml, f"AST_{name}"): build for name, build in _BY_NAME.items()}


class MathmlReader:
    """The reader of one model's MathML, which knows its function definitions."""

    def __init__(self, model: libsbml.Model) -> None:
        self.functions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self.visits = self.most = 0

    def formula(
        self, node: libsbml.ASTNode, place: str, local: Mapping[str, Expr] | None = None
    ) -> Expr:
        """`local` holds the names that hide the model's own."""
        self.most = min(MAX_OPERATIONS, self.visits + MAX_NODES)
        tree = self._tree(node, place, local or {}, 0)
        check_tree_size(tree, place)
        return tree

    def _tree(
        self, node: libsbml.ASTNode, place: str, local: Mapping[str, Expr], depth: int
    ) -> Expr:
        self.visits += 1
        if self.visits > self.most:
            raise SweepError(
                f"{place} takes the model beyond the limit of {MAX_NODES:,} operations in a "
                f"formula, or {MAX_OPERATIONS:,} in all. Make it smaller."
            )
        if depth > MAX_DEPTH:
            raise SweepError(
                f"{place} is nested beyond the limit of {MAX_DEPTH} levels, or has a function "
                "that calls itself. Split it into rules."
            )
        kind = node.getType()
        if node.isNumber():
            return Number(_value(node))
        if kind == libsbml.AST_NAME:
            return local.get(node.getName()) or Name(node.getName())
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise unsupported(place, "a delay", "Model the delay as a chain of compartments.")
        args = [self._tree(child, place, local, depth + 1) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            body, names = self._function(node.getName(), len(args), place)
            return self._tree(body, place, dict(zip(names, args, strict=True)), depth + 1)
        if kind == libsbml.AST_FUNCTION_RATE_OF and len(args) == 1 and isinstance(args[0], Name):
            return Name(rate_name(args[0].name))
        what = f'"{node.getName() or node.getOperatorName()}"'
        if kind not in _BUILDERS:
            raise unsupported(place, f"the MathML {what}", "Write it with other functions.")
        extreme = kind in (libsbml.AST_FUNCTION_MIN, libsbml.AST_FUNCTION_MAX)
        if not node.hasCorrectNumberArguments() or (extreme and not args):
            raise SweepError(f"{place} gives {what} {len(args)} arguments. Correct its MathML.")
        return _BUILDERS[kind](*args)

    def _function(self, name: str, count: int, place: str) -> tuple[libsbml.ASTNode, list[str]]:
        function = self.functions.get(name)
        if function is None or function.getBody() is None:
            raise SweepError(f'{place} calls "{name}", which is not defined. Add its definition.')
        # COPASI writes these as stand-ins, whose bodies are not what they mean.
        if "sbml.org/annotations/" in (annotation := function.getAnnotationString()) and (
            "Derivative" in annotation or "/distribution" in annotation
        ):
            raise unsupported(place, f'the annotated function "{name}"', "Write its formula out.")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != count:
            raise SweepError(f'{place} gives "{name}" {count} arguments. Give it {len(names)}.')
        return function.getBody(), names


def _value(node: libsbml.ASTNode) -> float:
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
        # libSBML would multiply by a power of ten, and so round twice.
        digits, _, exponent = f"{node.getMantissa()!r}".partition("e")
        return float(f"{digits}e{int(exponent or 0) + node.getExponent()}")
    return float(node.getValue())


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """A node's children. libSBML nests a long sum or product in pairs; this undoes that."""
    kind, found, pending = node.getType(), [], [node]
    while pending:
        top = pending.pop()
        if top is node or (top.getType() == kind and kind in (libsbml.AST_PLUS, libsbml.AST_TIMES)):
            pending += map(top.getChild, reversed(range(top.getNumChildren())))
        else:
            found.append(top)
    return found
