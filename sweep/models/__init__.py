"""The built-in models, one module each."""

import importlib
from typing import TYPE_CHECKING

from sweep.errors import one_of

if TYPE_CHECKING:
    from sweep.model import Model

NAMES = ("typhoid-sitr", "typhoid-sveirs", "typhoid-carrier", "malaria-typhoid", "diarrhoea")


def built_in(name: str) -> "Model":
    """A built-in model, with its `endemic` values."""
    module = one_of("The name of a built-in model", name, NAMES).replace("-", "_")
    return importlib.import_module(f"{__name__}.{module}").model
