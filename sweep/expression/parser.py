"""From text to a tree, by precedence climbing."""

import math
import re

from sweep.errors import SweepError
from sweep.expression.numerals import LEAVE_UNIT, UNITS, check_points, comma_value
from sweep.expression.operations import FUNCTIONS
from sweep.expression.pasting import check_pasted
from sweep.expression.tokens import Token, plain, tokenize
from sweep.expression.tree import (
    BINDING,
    COMPARISONS,
    Apply,
    Call,
    Expr,
    Index,
    Initial,
    Name,
    Number,
    chain,
    check_tree_size,
)

MAX_LENGTH = 200_000
MAX_NESTING = 100

_INFIX = {op: binding for op, binding in BINDING.items() if op not in ("if", "not", "neg")}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_CURES = {
    "=": 'Write only the right-hand side, or "==" to compare.',
    ",": "Write decimals with a point, and no mark between thousands.",
    "%": "Write a percentage as a fraction, such as 0.2, and a remainder as a % b.",
    "\\": "Write it without LaTeX, as in beta*S*I/N.",
    ";": "Put commas between arguments, and one formula under each key.",
    "√": "Write sqrt(x).",
    "|": "Write abs(x), or a or b.",
    ".": "A name has only letters, digits and underscores; multiply with *.",
    "if": "Write a if condition else b.",
    **dict.fromkeys(("&", "&&", "||", "!"), "The logical words are and, or, not."),
    **dict.fromkeys("'′’", "A rate of change cannot stand in a formula: use its right-hand side."),
}


def parse(formula: str, place: str = "the formula") -> Expr:
    """The tree of `formula`. Messages start with `place`, such as `equations.I`."""
    if not isinstance(formula, str):
        raise SweepError(f"{place} is {formula!r}. Write a formula, in quotes.")
    if len(formula) > MAX_LENGTH:
        raise SweepError(
            f"{place} is beyond the limit of {MAX_LENGTH:,} characters. Split it into definitions."
        )
    check_pasted(formula, place)
    tree = _Parser(plain(formula), place).formula_tree()
    check_tree_size(tree, place)
    return tree


class _Parser:
    """A recursive-descent parser. Each method reads one construct, from the token at `at`."""

    def __init__(self, formula: str, place: str) -> None:
        self.formula, self.place = formula, place
        self.tokens = tokenize(formula)
        self.at = self.nesting = 0
        # Directly within a call or square brackets, a comma separates.
        self.listing = False
        self.numerals: list[str] = []
        self.unspaced_commas: list[Token] = []

    @property
    def token(self) -> Token:
        return self.tokens[self.at]

    def ahead(self, count: int) -> list[str]:
        return [token.text for token in self.tokens[self.at : self.at + count]]

    def take(self, text: str) -> bool:
        found = self.token.text == text
        self.at += found
        return found

    def formula_tree(self) -> Expr:
        if not self.formula:
            raise SweepError(f"{self.place} is empty. Write a number or a formula.")
        tree = self.conditional()
        if self.token.kind != "end":
            raise self.unexpected()
        check_points([(self.place, numeral) for numeral in self.numerals])
        if self.unspaced_commas and any("," in numeral for numeral in self.numerals):
            raise self.ambiguous_comma(self.unspaced_commas[0])
        return tree

    def conditional(self) -> Expr:
        branches = []
        value = self.binary(1)
        while self.take("if"):
            branches.append((self.binary(1), value))
            if not self.take("else"):
                raise self.unexpected('has an "if" without an "else"', _CURES["if"])
            value = self.binary(1)
        for condition, yes in reversed(branches):
            value = Apply("if", (condition, yes, value))
        return value

    def binary(self, least: int) -> Expr:
        """Operands joined by operators whose precedence is `least` or higher."""
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise SweepError(
                f"{self.place} is nested beyond the limit of {MAX_NESTING} levels. "
                "Split it into definitions."
            )
        left = self.unary()
        while (binding := _INFIX.get(self.token.text, 0)) >= least:
            rest = []
            while _INFIX.get(op := self.token.text) == binding:
                if op == "%" and self.is_percentage():
                    raise self.unexpected()
                self.at += 1
                rest.append((op, self.binary(binding + (op != "^"))))
            if rest[0][0] in COMPARISONS:
                sides = [left, *(right for _, right in rest)]
                tests: list[Expr] = [Apply(op, (sides[i], b)) for i, (op, b) in enumerate(rest)]
                left, rest = tests[0], [("and", test) for test in tests[1:]]
            left = chain(left, rest)
        self.nesting -= 1
        return left

    def is_percentage(self) -> bool:
        """Whether the "%" here may close a percentage, as in `20% - p`, and is no remainder."""
        before, sign, after = self.tokens[self.at - 1 : self.at + 2]
        on_number = before.kind == "number" and before.end == sign.start
        if on_number and sign.end < after.start:
            return True
        if after.text in ("+", "-"):
            operand = self.tokens[self.at + 2]
            return after.end < operand.start or (on_number and operand.kind != "number")
        return on_number if after.text in _BRACKETS else after.kind not in ("number", "name")

    def unary(self) -> Expr:
        if self.take("-"):
            return Apply("neg", (self.binary(BINDING["neg"]),))
        if self.take("+"):
            return self.binary(BINDING["neg"])
        if self.token.text == "not" and self.tokens[self.at + 1].kind != "end":
            self.at += 1
            return Apply("not", (self.binary(BINDING["not"]),))
        node = self.atom()
        while self.token.text == "[":
            index = self.index()
            if isinstance(node, Name) and self.ahead(3) == ["(", "0", ")"]:
                self.at += 3
                node = Initial(node.name)
            if isinstance(node, Index):
                index = node.index + index
                node = node.base
            node = Index(node, index)
        if self.token.kind == "raised":
            power = self.finite(self.token.text)
            raised: Expr = Number(abs(power))
            node = Apply("^", (node, Apply("neg", (raised,)) if power < 0 else raised))
            self.at += 1
        return node

    def atom(self) -> Expr:
        token = self.token
        if token.kind == "number":
            return self.number()
        if token.text in _BRACKETS:
            return self.bracketed(call=False)[0]
        if token.kind != "name":
            raise self.unexpected(operand=True)
        self.at += 1
        if self.token.text != "(":
            return Name(token.text)
        if self.ahead(3) == ["(", "0", ")"] and token.text not in FUNCTIONS:
            self.at += 3
            return Initial(token.text)
        return Call(token.text, self.bracketed(call=True))

    def bracketed(self, *, call: bool) -> tuple[Expr, ...]:
        opening, outer = self.token, self.listing
        self.at += 1
        # `(1,2)` may be meant as a pair.
        self.listing = call or opening.text != "(" or self.ahead(4)[1::2] == [",", ")"]
        args = [] if call and self.token.text == ")" else [self.conditional()]
        commas = []
        while call and self.token.text == ",":
            commas.append(self.at)
            self.at += 1
            args.append(self.conditional())
        spaced = any(self.formula.startswith(", ", self.tokens[at].start) for at in commas)
        for at in filter(self.may_be_decimal, commas):
            self.unspaced_commas.append(self.tokens[at])
            if spaced or re.match("0[0-9]", self.tokens[at + 1].text):
                raise self.ambiguous_comma(self.tokens[at])
        if not self.take(_BRACKETS[opening.text]):
            cure = f'Add "{_BRACKETS[opening.text]}".'
            raise self.unexpected(f'never closes a "{opening.text}"', cure)
        self.listing = outer
        return tuple(args)

    def may_be_decimal(self, at: int) -> bool:
        """Whether token `at` is a comma that could be a decimal one."""
        if self.tokens[at].text != ",":
            return False
        before, comma, after = self.tokens[at - 1 : at + 2]
        touching = (before.end, comma.end) == (comma.start, after.start)
        whole = before.kind == after.kind == "number" and before.text.isdigit()
        return touching and whole and "." not in after.text

    def number(self) -> Number:
        numeral = self.token.text
        self.at += 1
        if not self.listing and self.may_be_decimal(self.at):
            numeral += "".join(self.ahead(2))
            self.at += 2
            if self.token.text != ",":
                comma_value(numeral, self.place)
        self.numerals.append(numeral)
        return Number(self.finite(numeral))

    def finite(self, numeral: str) -> float:
        value = float(numeral.replace(",", "."))
        if not math.isfinite(value):
            raise SweepError(f"{self.place} has {numeral[:30]}, which is too large for a number.")
        return value

    def index(self) -> tuple[int, ...]:
        opening, index = self.token, []
        while self.token is opening or self.token.text == ",":
            self.at += 1
            if not re.fullmatch("[0-9]{1,9}", self.token.text) or self.token.kind != "number":
                break
            index.append(int(self.token.text))
            self.at += 1
            if self.take("]"):
                return tuple(index)
        raise SweepError(
            f'{self.place} has a bad index in "{self.excerpt(opening)}". Use whole numbers counted '
            'from 0, as in I[2] or C[0,1]; to multiply, put "*" before the bracket.'
        )

    def excerpt(self, token: Token, formula: str | None = None) -> str:
        formula = formula or self.formula
        start, end = max(0, token.start - 40), token.start + 50
        return "..." * (start > 0) + formula[start:end] + "..." * (end < len(formula))

    def ambiguous_comma(self, comma: Token) -> SweepError:
        return SweepError(
            f'{self.place} has a comma in "{self.excerpt(comma)}" that may mark decimals or '
            "separate arguments. Write decimals with a point, and a space after each comma."
        )

    def unexpected(self, unclosed: str = "", cure: str = "", operand: bool = False) -> SweepError:
        token = self.token
        if token.kind == "end":
            cause = unclosed or f'ends with "{self.tokens[-2].text}"'
            cure = cure or "Add what should follow."
        elif not operand and self.multiplied(self.at):
            cause, fixed = 'lacks a "*"', self.excerpt(token, self.with_products())
            cure = f'Write "{fixed}".'
            if self.divides(self.at):
                cure = f'Write "{fixed}", with brackets around all that is under the "/".'
            if token.text in UNITS:
                cure = f"{LEAVE_UNIT} If not: {cure}"
            if "0" <= token.text[0] <= "9" and self.tokens[self.at - 1].kind == "number":
                cause, cure = "has two numbers in a row", "Join them, or put an operator between."
        elif token.text in (",", ".", ";") and self.tokens[self.at + 1].kind == "end":
            cause, cure = f'has a closing "{token.text}"', "Remove it."
        else:
            cause = f'has an unexpected "{self.formula[token.start : token.end]}"'
            usual = "A name or a number belongs there." if operand else "Check the brackets."
            known = operand or token.text in _BRACKETS.values()
            cure = _CURES.get(token.text, usual if known else "Remove or replace it.")
        return SweepError(f'{self.place} {cause} in "{self.excerpt(token)}". {cure}')

    def multiplied(self, at: int) -> bool:
        """Whether token `at` starts a value right after the end of another."""
        before, token = self.tokens[at - 1], self.tokens[at]
        words = ("if", "else", "and", "or", "not")
        if before.text in words or token.text in words:
            return False
        ends = before.kind in ("number", "name", "raised") or before.text in _BRACKETS.values()
        if token.text == "(":
            initial = self.tokens[at + 1].text == "0" and self.tokens[at + 2].text == ")"
            return ends and before.text not in (*FUNCTIONS, "time") and not initial
        return ends and (token.kind in ("number", "name") or token.text == "{")

    def divides(self, start: int) -> bool:
        """Whether a product lacks its sign in a divisor, as in `a/2N`, which is not `a/2*N`."""
        later = range(max(start, 2), len(self.tokens))
        return any(self.tokens[at - 2].text == "/" and self.multiplied(at) for at in later)

    def with_products(self) -> str:
        pieces, done = [], 0
        for at in filter(self.multiplied, range(self.at, len(self.tokens))):
            pieces.append(self.formula[done : self.tokens[at - 1].end])
            done = self.tokens[at].start
        return "*".join([*pieces, self.formula[done:]])
