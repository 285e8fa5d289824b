"""The methods that take one step of an ODE, by name."""

from sweep.numerics.methods.base import Method
from sweep.numerics.methods.rodas5p import Rodas5P
from sweep.numerics.methods.taylor import Taylor
from sweep.numerics.methods.tsit5 import Tsit5

METHODS: dict[str, Method] = {"taylor": Taylor(), "tsit5": Tsit5(), "stiff": Rodas5P()}
