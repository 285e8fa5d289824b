"""The formula language of equations, outputs and objectives. Formulas are parsed, never run."""

from sweep.expression.checking import check
from sweep.expression.evaluation import evaluate
from sweep.expression.operations import FUNCTIONS
from sweep.expression.parser import parse
from sweep.expression.tokens import canonical
from sweep.expression.tree import Apply, Call, Expr, Index, Initial, Name, Number, text, walk

__all__ = [
    "FUNCTIONS",
    "Apply",
    "Call",
    "Expr",
    "Index",
    "Initial",
    "Name",
    "Number",
    "canonical",
    "check",
    "evaluate",
    "parse",
    "text",
    "walk",
]
