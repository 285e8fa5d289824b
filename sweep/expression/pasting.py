"""Numbers that change their meaning when they are copied from a paper."""

import re

from sweep.errors import SweepError
from sweep.expression.numerals import WITH_COMMA, WITH_POINT
from sweep.expression.tokens import plain

_NUMBER = f"(?:{WITH_COMMA}|{WITH_POINT})"
# A PDF gives 4×10⁻⁵ as 4×10−5, and 2×10⁶ as 2×106.
_FLAT_NEGATIVE = re.compile(r"(?:(?<=[0-9]) ?[*x] ?|^(?=10-[0-9]+$))10-([0-9]{1,2})(?![\w.,])")
_FLAT_POSITIVE = re.compile(r"(?<=[0-9])\s?×\s?10([1-9]|1[0-9])(?![\w.,])")
_RANGE = re.compile(rf"[(\[]?({_NUMBER}) ?- ?({_NUMBER})[)\]]?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([. ])[0-9]{3}(?:\1[0-9]{3})+")
_DAY, _MONTH, _YEAR = "(?:0?[1-9]|[12][0-9]|3[01])", "(?:0?[1-9]|1[0-2])", "(?:19|20)[0-9]{2}"
# 1/5/2000 is more likely a rate for each of 2,000 people than a date.
_DATE = re.compile(
    rf"(?<![\w.*/^])(?![1-9][0-9]?/[1-9][0-9]?/(?:19|20)00)"
    rf"(?:{_YEAR}([-/]){_MONTH}\1{_DAY}|{_DAY}([-/]){_DAY}\2{_YEAR})(?![0-9.*/^])"
)
_LONGEST_NUMBER = 100


def check_pasted(formula: str, place: str) -> None:
    """Refuse a power of ten that lost its superscript, a date, and a range in place of a value."""
    text = plain(formula)
    if found := _DATE.search(text):
        raise SweepError(
            f'{place} has "{found[0]}", which looks like a date, but would be arithmetic. Give the '
            "time since t = 0 as a number, or put spaces around the signs if arithmetic is meant."
        )
    for found, sign in (_FLAT_NEGATIVE.search(text), "-"), (_FLAT_POSITIVE.search(formula), ""):
        if found:
            power, other = found[1], f"10 - {found[1]}" if sign else f"*10{found[1]}"
            raise SweepError(
                f'{place} has "10{sign}{power}", which may be a power of ten that lost its '
                f'superscript. Write "10^{sign}{power}", or "{other}" if that is meant.'
            )
    if len(text) > _LONGEST_NUMBER:
        return
    if found := _RANGE.fullmatch(text):
        low, high = (float(end.replace(",", ".")) for end in found.groups())
        if low < high and ("–" in formula or (low > 0 and " - " not in text)):
            raise SweepError(
                f'{place} is "{text}", which looks like a range, but would be a subtraction. '
                "Give one value; a sweep can vary it."
            )
    if found := _GROUPED.fullmatch(text):
        raise SweepError(
            f'{place} is "{text}". Write it with no mark between thousands: '
            f"{text.replace(found[1], '')}."
        )
