"""How a refusal tells the user what to declare in the model file."""

import json

from sweep.arrays import Array

DECLARE = (
    "Declare new_infections, with the inflow of new infections to each state "
    "([new_infections] in a model file)."
)


def entry(name: str, value: Array) -> str:
    """A line of TOML, for numbers or formulas of any shape."""
    key = name if name.isascii() else f'"{name}"'
    return f"{key} = {json.dumps(value.tolist(), ensure_ascii=False)}"
