"""Numbers as people write them, with a decimal point or a decimal comma."""

import re
from collections.abc import Mapping, Sequence

from sweep.errors import SweepError

EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
WITH_POINT = rf"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+){EXPONENT}"
WITH_COMMA = rf"[0-9]+,[0-9]+{EXPONENT}"
# Words that follow a number in a paper's table of parameters.
UNITS = ("per", "hour", "hours", "day", "days", "week", "weeks", "month", "months", "year", "years")
LEAVE_UNIT = "If it is a unit, leave it out, and give all rates in one unit of time."


def may_be_thousands(numeral: str, mark: str) -> bool:
    """Whether `mark` could as well group digits: true of `442,113`, but not of `0,113`."""
    return bool(re.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}", numeral))


def ambiguous(numeral: str, place: str, why: str = "") -> SweepError:
    whole, fraction = re.split("[.,]", numeral)
    mark = numeral[len(whole)]
    return SweepError(
        f'{place} has "{numeral}", where "{mark}" may mark decimals or thousands{why}. '
        f"Write {whole}{fraction}, or {whole}{',' if why else '.'}{fraction}0 for the decimal."
    )


def comma_value(numeral: str, place: str) -> float:
    """The value of a number with a decimal comma, unless it has two readings."""
    if may_be_thousands(numeral, ","):
        raise ambiguous(numeral, place)
    return float(numeral.replace(",", "."))


def check_points(numerals: Mapping[str, str] | Sequence[tuple[str, str]]) -> None:
    """Refuse `442.113` among decimal commas. Each numeral comes after its place."""
    placed = numerals.items() if isinstance(numerals, Mapping) else numerals
    commas = [text for _, text in placed if re.fullmatch(f"[-+]?{WITH_COMMA}", text)]
    sure = next((text for text in commas if not may_be_thousands(text, ",")), None)
    for place, text in placed if sure else ():
        if may_be_thousands(text, "."):
            raise ambiguous(text, place, f', since "{sure}" has a decimal comma')
