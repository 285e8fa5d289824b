"""Refusing names and functions that a formula may not use, with the likely cure."""

from collections.abc import Collection

from sweep.errors import SweepError, suggest
from sweep.expression.numerals import LEAVE_UNIT, UNITS
from sweep.expression.operations import FUNCTIONS
from sweep.expression.tree import Apply, Call, Computed, Expr, Initial, Name, text, walk

_CONDITION = "Write a if condition else b."
_OTHER_WORDS = dict.fromkeys(("if", "ifelse", "where", "piecewise"), _CONDITION) | {
    "pow": "Write a^b.",
    "mod": "Write a % b.",
}


def check(
    tree: Expr, names: Collection[str], place: str, *, timed: bool = True, declare: str = ""
) -> None:
    """Refuse anything undefined. `names` spells an initial value as `I(0)`.

    `declare` says how to define a name, for one that is not a slip of another.
    """
    divisors = set()
    for node in walk(tree):
        if isinstance(node, Apply) and node.op == "/":
            divisors.add(id(node.args[1]))
        # A product that is written out under a "/" needs brackets.
        form = "({})" if id(node) in divisors else "{}"
        if isinstance(node, Name | Initial) and not isinstance(node, Computed):
            name = text(node)
            if name in names or name == "pi" or (name == "t" and timed):
                continue
            cure = _cure(name, names, form, declare)
            raise SweepError(f'{place} uses "{name}", which is not defined. {cure}')
        if isinstance(node, Call):
            _check_call(node, names, place, timed, form)


def _check_call(call: Call, names: Collection[str], place: str, timed: bool, form: str) -> None:
    name, count = call.name, len(call.args)
    if call == Call("time", ()):
        if not timed:
            raise SweepError(f'{place} uses "time()". {_cure("t", ())}')
    elif name in FUNCTIONS:
        several = name in ("min", "max")
        if count != 1 and not (several and count):
            cure = "Write log(x)/log(base)." if (name, count) == ("log", 2) else ""
            raise SweepError(
                f'{place} has "{text(call)[:100]}", but {name} takes one argument'
                f"{' or more' * several}. {cure or 'Write decimals with a point.' * bool(count)}"
            )
    elif count == 1 and (factors := _factors(name, {*names, "t", "pi"})):
        if call.args == (Name("t"),):
            raise SweepError(f'{place} has "{text(call)}". Write "{name}", without "(t)".')
        product = f"{'*'.join(factors)}*({text(call.args[0])})"
        if Name("t") in walk(call.args[0]):
            raise SweepError(
                f'{place} has "{text(call)}", but a value at another time, as in a delay, is not '
                f'supported. If it is a product, write "{form.format(product)}".'
            )
        raise SweepError(f'{place} lacks a "*" in "{text(call)}". Write "{form.format(product)}".')
    else:
        cure = _OTHER_WORDS.get(name.lower()) or suggest(name, FUNCTIONS)
        raise SweepError(f'{place} calls "{name}", which is not a function. {cure}')


def _cure(name: str, names: Collection[str], form: str = "{}", declare: str = "") -> str:
    if name == "t":
        return "This value is fixed at the start, so it cannot depend on time."
    if f"{name}(0)" in names:
        return f'Write "{name}(0)" for its initial value.'
    if name in FUNCTIONS:
        return f"Put brackets around its argument: {name}(x)."
    if name in UNITS:
        return f"{LEAVE_UNIT} {declare}".strip()
    nearest = suggest(name, names)
    if name in ("e", "time"):
        return f"Write {'exp(x) for e^x' if name == 'e' else 't for the time'}. {nearest}"
    if len(factors := _factors(name, names)) > 1:
        other = f" {nearest}" if nearest.endswith("?") else ""
        return f'For a product, write "{form.format("*".join(factors))}".{other}'
    return nearest if nearest.endswith("?") else f"{nearest} {declare}".strip()


def _factors(word: str, names: Collection[str]) -> list[str]:
    """The fewest names that spell `word` when run together, as in `betaSI`; or none."""
    best: dict[int, list[str]] = {0: []}
    for end in range(1, len(word[:100]) + 1):
        ways = [[*best[at], word[at:end]] for at in best if word[at:end] in names]
        if ways:
            best[end] = min(ways, key=len)
    return best.get(len(word), [])
