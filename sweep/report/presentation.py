"""The contract for showing one kind of result."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

from sweep.studies.base import AnyResult, as_dataset

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from sweep.model import Model
    from sweep.report.document import Section
    from sweep.report.tables import ReportTable


class Presentation(ABC):
    """The summary, the figures and the report of one kind of result.

    A plain sweep is summarised without xarray or Matplotlib, so methods import what they need.

    Attributes:
        title: the kind in words, which begins the title of a report.
        has_summary: whether the terminal shows `summary`, in place of the range of each variable
            that the study adds to the user's outputs.
        names_engine: whether the attribute `engine` of a result is one of the two engines.
    """

    title: str
    has_summary = False
    names_engine = True

    def summary(self, result: AnyResult) -> list["ReportTable | str"]:
        """The tables and sentences that the terminal shows of a finished result."""
        return list(self.tables(as_dataset(result)).values())

    def tables(self, dataset: "xr.Dataset") -> dict[str, "ReportTable"]:
        """The tables of the report, by name. The result may be unfinished."""
        return {}

    def notes(self, dataset: "xr.Dataset") -> list[str]:
        """What a reader of a finished result must be told."""
        return []

    def derivations(self, dataset: "xr.Dataset", model: "Model | None") -> list["Section"]:
        """The report's sections of formulas. `model` is None where it cannot be rebuilt."""
        return []

    @abstractmethod
    def figures(self, dataset: "xr.Dataset") -> dict[str, "Figure"]:
        """The figures that suit a result, by name. The result may be unfinished."""

    def exported(
        self, dims: Mapping[str, tuple[str, ...]], are_named: bool
    ) -> tuple[list[str], tuple[str, ...]]:
        """The variables to export, of those with these `dims`, and the dimensions that add rows.

        Any other dimension, such as age, adds columns. `are_named`: the user asked for them.
        """
        return list(dims), ("strategy", "time")

    def fails_by_output(self, dataset: "xr.Dataset") -> bool:
        """Whether a run that has failed may still have a value for some of its outputs."""
        return False

    def counts_failures(self, dataset: "xr.Dataset", figure: str) -> bool:
        """Whether the figure of this name says by itself how many runs it lacks."""
        return False
