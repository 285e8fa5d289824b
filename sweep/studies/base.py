"""The contract that every kind of experiment fills."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from sweep.model import Model
    from sweep.store import Result
    from sweep.studies.findings import Scrutiny, Verification
    from sweep.studies.options import RunOptions
    from sweep.studies.record import ModelSource

# The keys and tables of an experiment file, or of the flags that stand for them.
Settings = Mapping[str, Any]
# A sweep or a control problem gives a `Result`, so that its command need not wait for xarray.
type AnyResult = Result | xr.Dataset
# An experiment that is checked, with nothing compiled. Calling it carries it out.
Job = Callable[[], AnyResult]


def as_dataset(result: AnyResult) -> "xr.Dataset":
    """A result as a Dataset, if it is not one already."""
    from sweep.store import Result

    return result.to_dataset() if isinstance(result, Result) else result


def array_of(result: AnyResult, name: str) -> "np.ndarray":
    """All the values of one variable."""
    import numpy as np

    return np.asarray(result.variables[name].data[()])


class Study(ABC):
    """A kind of experiment.

    Every command loads all of the studies, so each imports its numerics inside its methods.

    Attributes:
        kind: the attribute `kind` of its results, and the name of its packages.
        table: the table of an experiment file that asks for it, if it has one.
        keys: the keys of that table.
        needs_outputs: whether an experiment without `[outputs]` has nothing to compute.
    """

    kind: str
    table: str | None = None
    keys: tuple[str, ...] = ()
    needs_outputs = True

    def prepare(self, model: "Model", settings: Settings, options: "RunOptions") -> Job:
        """The job that an experiment file describes. A study with a `table` must have this."""
        raise NotImplementedError(f"No experiment file describes a {self.kind} study.")

    @abstractmethod
    def verify(
        self, result: "Result", source: "ModelSource", scrutiny: "Scrutiny"
    ) -> "Verification":
        """Compute a result's values again in another way, and compare the two."""

    def succeeded(self, result: AnyResult) -> bool:
        """Whether a result in which some runs failed still holds an answer."""
        return bool(result.attrs["runs_failed"] < result.attrs["runs"])

    def exit_code(self, result: AnyResult, strict: bool) -> int:
        """1 if nothing succeeded or, when `strict`, if any run failed; otherwise 0."""
        if not result.attrs["runs_failed"]:
            return 0
        return int(strict or not self.succeeded(result))
