"""Reading the values of flags into what an experiment file would hold."""

import json
import re
from collections.abc import Sequence
from typing import Any

from sweep.errors import SweepError, one_of

_RANGE = "Write FROM:TO:COUNT, FROM:TO:COUNT:log, or a list such as 0.3,0.6,0.9."


def parse_set(texts: Sequence[str]) -> dict[str, Any]:
    """From `beta=0.3`, `I(0)=N/100` or `C=[[1,2],[3,4]]`."""
    pairs = _pairs(texts, "--set", "beta=0.3")
    return {name: _setting(text, f"--set {name}") for name, text in pairs.items()}


def parse_vary(texts: Sequence[str]) -> dict[str, Any]:
    """From `beta=0.1:0.5:100`, `beta=1e-3:1:50:log`, `beta=0.1:0.5` or `gamma=0.3,0.6`."""
    pairs = _pairs(texts, "--vary", "beta=0.1:0.5:100")
    return {name: _axis(text, f"--vary {name}") for name, text in pairs.items()}


def parse_at(texts: Sequence[str]) -> dict[str, float]:
    """From `gamma=0.3`."""
    pairs = _pairs(texts, "--at", "gamma=0.3")
    return {name: _number(text, f"--at {name}") for name, text in pairs.items()}


def parse_measures(texts: Sequence[str]) -> dict[str, str]:
    """From `peak(I)` or `cases=integral(beta*S*I)`."""
    from sweep.outputs import named

    outputs: dict[str, str] = {}
    for text in texts:
        given = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", text, re.DOTALL)
        for name, formula in named({given[1]: given[2].strip()} if given else text).items():
            if outputs.setdefault(name, formula) != formula:
                raise SweepError(f'--measure gives two outputs the name "{name}". Rename one.')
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
    span = [_number(part, "--time") for part in text.split(":")]
    if len(span) > 2:
        raise SweepError(f'--time is "{text}". Write END or START:END.')
    return span if len(span) == 2 else span[0]


def parse_times(text: str) -> list[float]:
    return _list(text, "--times")


def _pairs(texts: Sequence[str], flag: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise SweepError(f'{flag} is "{text}". Write a name, = and a value, as in {example}.')
        if name in pairs:
            raise SweepError(f'{flag} names "{name}" twice. Keep one of them.')
        pairs[name] = value
    return pairs


def _number(text: str, place: str) -> float:
    from sweep.formats.text import number

    return number(text.strip(), place)


def _setting(text: str, place: str) -> Any:
    if text.startswith("["):
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            raise SweepError(f'{place} is "{text}". Write an array as [[1, 2], [3, 4]].') from None
    # A name makes it a formula in the other values, which the model checks.
    return text if re.search(r"(?<![\w.])[^\W\d]", text) else _number(text, place)


def _list(text: str, place: str) -> list[float]:
    inner = text.removeprefix("[").removesuffix("]")
    if ";" in inner:
        return [_number(item, place) for item in inner.split(";")]
    if re.search(r"\d,0\d", inner) or (", " in inner and re.search(r"\d,\d", inner)):
        raise SweepError(
            f'{place} is "{text}", in which a comma could be a decimal mark. '
            "Write decimal points, or put semicolons between the values."
        )
    return [_number(item, place) for item in inner.split(",")]


def _axis(text: str, place: str) -> Any:
    if ":" not in text:
        return _list(text, place)
    parts = [part.strip() for part in text.split(":")]
    axis: dict[str, Any] = {}
    if len(parts) > 2 and parts[-1].isalpha():
        axis["scale"] = one_of(f"{place}: the scale", parts.pop(), ("linear", "log"))
    if len(parts) > 3 or not all(parts):
        raise SweepError(f'{place} is "{text}". {_RANGE}')
    axis |= {"from": _number(parts[0], place), "to": _number(parts[1], place)}
    if len(parts) == 3:
        # 1.000 is a thousand to some and one to others.
        if not re.fullmatch(r"[0-9]{1,18}|[0-9]{1,3}e[0-9]{1,2}", parts[2]):
            raise SweepError(f'{place} has the count "{parts[2]}", not a whole number. {_RANGE}')
        axis["count"] = int(float(parts[2]))
    return axis
