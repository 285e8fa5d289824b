"""Text for figures. Whatever a user wrote goes through here, so that it stays text."""

import json
import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from sweep.report.names import Symbol

_TOKEN = re.compile(r"((?<![\w.])[^\W\d_]\w*(?:\[[0-9,]+\])?(?:\(0\))?)")
_LONGEST_NAME, _LONGEST_FORMULA = 32, 60


def plain(text: object) -> str:
    """`text` on one line, as matplotlib must be given it to print it unchanged."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    # A legend skips a label that starts with "_", and a last backslash would escape what follows.
    return " " * line.startswith("_") + line.replace("$", r"\$") + " " * line.endswith("\\")


def brief(text: object) -> str:
    """As `plain`, but short enough to leave room for the plot."""
    return plain(_cut(str(text), _LONGEST_NAME))


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def symbol(text: object) -> str:
    """A name or a formula, with its symbols typeset: `mu_h`, `peak(I)`, `u1+u3`."""
    text = _cut(str(text), _LONGEST_FORMULA)
    if "\\" in text or "$" in text:
        return plain(text)
    parts = _TOKEN.split(_signs(plain(text)))
    for i in range(2, len(parts) - 1, 2):
        if parts[i] == "-" and (Symbol(parts[i - 1]).tex() or Symbol(parts[i + 1]).tex()):
            parts[i] = "−"
    return "".join(Symbol(part).tex() or part.replace("*", "·") for part in parts)


def _signs(text: str) -> str:
    """With a minus for each hyphen that does not join two words, as that of `disease-free` does."""
    return re.sub(r"-(?=[\s\d(.])|(?<=[\s\d(),^=])-|^-", "−", text)


def number(value: float, digits: int = 4) -> str:
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    if 10**digits <= abs(value) < 1e6:
        return f"{value:.0f}".replace("-", "−")
    if exponent:
        return rf"${mantissa}{{\times}}10^{{{int(exponent)}}}$"
    return mantissa.replace("-", "−")


def recorded(dataset: xr.Dataset, key: str) -> Mapping[str, Any]:
    """A table that the result keeps as JSON in an attribute, such as `model`; else empty."""
    value = dataset.attrs.get(key, {})
    try:
        value = json.loads(value) if isinstance(value, str) else value
    except ValueError:
        return {}
    return value if isinstance(value, Mapping) else {}


def title(dataset: xr.Dataset, name: str) -> str:
    """What to call a variable: its formula, if its name says no more than that does."""
    formula = str(dataset[name].attrs.get("formula", "")) if name in dataset.variables else ""
    words, used = (re.findall(r"[^\W_]+", text) for text in (name, formula))
    if words != used and (not set(words) <= set(used) or len(formula) > _LONGEST_NAME):
        is_phrase = formula and re.fullmatch(r"[a-z]{2,}(_[a-z]{2,})+", name)
        return name.replace("_", " ") if is_phrase and not Symbol(name).tex() else name
    inside = re.fullmatch(r"series\((.*)\)", formula)
    return inside[1] if inside and "series(" not in inside[1] else formula


def whole_name(address: str) -> str:
    """`I`, of `I[2](0)`."""
    return re.split(r"[\[(]", address)[0]


def units(dataset: xr.Dataset, name: str) -> str:
    if name in dataset.variables and "units" in dataset[name].attrs:
        return str(dataset[name].attrs["units"])
    model = recorded(dataset, "model")
    if name == "time":
        return str(model.get("time_unit", ""))
    if name in dataset.data_vars and "formula" in dataset[name].attrs:
        return ""
    return str(model.get("units", {}).get(whole_name(name), ""))


def label(dataset: xr.Dataset, name: str) -> str:
    """An axis label with units, for a variable, `time`, or a state or parameter of the model."""
    text, unit = symbol(title(dataset, name)), _signs(brief(units(dataset, name)))
    if unit in ("", "1"):
        return text
    return f"{text}{' ' if len(title(dataset, name)) + len(unit) < 30 else chr(10)}({unit})"
