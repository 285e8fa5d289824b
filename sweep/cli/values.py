"""Reading the values of flags into what an experiment file would hold."""

import json
import re
from collections.abc import Sequence
from typing import Any

from sweep.errors import SweepError, one_of

_SCALES = ("linear", "log")
_RANGE = "Write FROM:TO:COUNT, FROM:TO:COUNT:log, or a list such as 0.3,0.6,0.9."


def parse_set(texts: Sequence[str]) -> dict[str, Any]:
    """From `beta=0.3`, `I(0)=N/100` or `C=[[1,2],[3,4]]`. `load` reads all but the arrays."""
    pairs = _pairs(texts, "--set", "beta=0.3")
    return {k: _array(text, f"--set {k}") if text[0] == "[" else text for k, text in pairs.items()}


def parse_vary(texts: Sequence[str]) -> dict[str, Any]:
    """From `beta=0.1:0.5:100`, `beta=1e-3:1:50:log`, `beta=0.1:0.5` or `gamma=0.3,0.6`."""
    pairs = _pairs(texts, "--vary", "beta=0.1:0.5:100")
    return {name: _axis(text, f"--vary {name}") for name, text in pairs.items()}


def parse_at(texts: Sequence[str]) -> dict[str, float]:
    """From `gamma=0.3`."""
    pairs = _pairs(texts, "--at", "gamma=0.3")
    return {name: _numbers([text], f"--at {name}")[0] for name, text in pairs.items()}


def parse_measures(texts: Sequence[str]) -> dict[str, str]:
    """From `peak(I)` or `cases=integral(beta*S*I)`."""
    from sweep.outputs import named

    for text in texts:
        if _lists_formulas(text):
            raise SweepError(f'--measure is "{text}". Give each formula its own --measure.')
    has_name = re.compile(r"\s*\w+\s*=(?!=)").match
    taken = _pairs(list(filter(has_name, texts)), "--measure", "cases=integral(beta*S*I)")
    outputs: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        if has_name(text):
            name = text.partition("=")[0].strip()
        else:
            (name,) = named(text)
            while name in taken:
                name += "_"
        outputs[name] = taken.setdefault(name, text)
    return outputs


def parse_infected(texts: Sequence[str]) -> list[str] | dict[str, list[str]]:
    """From `E,I`, or from `malaria=I_h,I_m` for each pathogen."""

    def states(text: str) -> list[str]:
        # A comma inside brackets belongs to an index.
        return [name.strip() for name in re.split(r",(?![^\[]*\])", text)]

    if any("=" in text for text in texts):
        pairs = _pairs(texts, "--infected", "flu=E,I")
        return {pathogen: states(text) for pathogen, text in pairs.items()}
    return [name for text in texts for name in states(text)]


def parse_time(text: str) -> float | list[float]:
    """From `100` or `10:100`."""
    span = _numbers(text.split(":"), "--time")
    if len(span) > 2:
        raise SweepError(f'--time is "{text}". Write END or START:END.')
    return span if len(span) == 2 else span[0]


def parse_times(text: str) -> list[float]:
    return _list(text, "--times")


def whole_number(text: str) -> int:
    """From `1000` or `1e3`; a ValueError for anything else."""
    # 1.000 is a thousand to some and one to others.
    if not re.fullmatch(r"[0-9]{1,18}|[0-9]{1,3}e[0-9]{1,2}", text):
        raise ValueError(f'"{text}" is not a whole number, such as 5000 or 1e6.')
    digits, _, power = text.partition("e")
    return int(digits) * 10 ** int(power or 0)


def _lists_formulas(text: str) -> bool:
    """Whether a comma outside all brackets comes before a name."""
    starts = (comma.start() for comma in re.finditer(r",\s*[^\W\d]", text))
    return any(sum((c in "([") - (c in ")]") for c in text[:start]) == 0 for start in starts)


def _pairs(texts: Sequence[str], flag: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise SweepError(f'{flag} is "{text}". Write a name, = and a value, as in {example}.')
        if re.search(r"[,;\s]\s*[^\W\d][\w\[\](),]*\s*=(?!=)", value):
            raise SweepError(f'{flag} is "{text}", which names several. Give each its own {flag}.')
        if name in pairs:
            raise SweepError(f'{flag} names "{name}" twice. Keep one of them.')
        pairs[name] = value
    return pairs


def _numbers(texts: Sequence[str], place: str) -> list[float]:
    from sweep.expression.numerals import check_points
    from sweep.files.text import number

    check_points([(place, text.strip()) for text in texts])
    return [number(text.strip(), place) for text in texts]


def _array(text: str, place: str) -> object:
    try:
        return json.loads(text)
    except ValueError, RecursionError:
        raise SweepError(f'{place} is "{text}". Write an array as [[1, 2], [3, 4]].') from None


def _list(text: str, place: str) -> list[float]:
    inner = text.removeprefix("[").removesuffix("]")
    if ";" in inner:
        return _numbers(inner.split(";"), place)
    items = inner.split(",")
    # 0,02 and 0,3,0,6 are no lists that anyone means; nor is 1,5, 2,5.
    odd = re.search(r"\d,0\d", inner) or items[::2].count("0") > 1
    if odd or (", " in inner and re.search(r"\d,\d", inner)):
        raise SweepError(
            f'{place} is "{text}", in which a comma could be a decimal mark. '
            "Write decimal points, or put semicolons between the values."
        )
    return _numbers(items, place)


def _axis(text: str, place: str) -> list[float] | dict[str, Any]:
    if ":" not in text:
        return _list(text, place)
    parts = [part.strip() for part in text.split(":")]
    axis: dict[str, Any] = {}
    if parts[-1] in _SCALES or (len(parts) == 4 and parts[-1].isalpha()):
        axis["scale"] = one_of(f"{place}: the scale", parts.pop(), _SCALES)
    if len(parts) not in (2, 3) or not all(parts):
        raise SweepError(f'{place} is "{text}". {_RANGE}')
    axis["from"], axis["to"] = _numbers(parts[:2], place)
    if len(parts) == 3:
        try:
            axis["count"] = whole_number(parts[2])
        except ValueError:
            raise SweepError(
                f'{place} has the count "{parts[2]}", not a whole number. {_RANGE}'
            ) from None
    return axis
