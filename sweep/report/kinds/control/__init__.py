"""How a control result is shown."""

from typing import TYPE_CHECKING

from sweep.report.presentation import Presentation
from sweep.studies.base import AnyResult

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from sweep.model import Model
    from sweep.report.document import Section
    from sweep.report.tables import ReportTable


class ControlPresentation(Presentation):
    """The strategies side by side, with their controls and the evidence that they converged."""

    title = "Optimal control"
    has_summary = True
    names_engine = False  # it holds the method

    def summary(self, result: AnyResult) -> list["ReportTable | str"]:
        from sweep.report.kinds.control.tables import tables

        return list(tables(result).values())

    def tables(self, dataset: "xr.Dataset") -> dict[str, "ReportTable"]:
        from sweep.report.kinds.control.tables import tables

        return tables(dataset) if dataset.attrs["complete"] else {}

    def notes(self, dataset: "xr.Dataset") -> list[str]:
        from sweep.report.kinds.control.tables import notes

        return notes(dataset)

    def derivations(self, dataset: "xr.Dataset", model: "Model | None") -> list["Section"]:
        from sweep.report.kinds.control.conditions import optimality_conditions

        return [optimality_conditions(dataset, model)]

    def figures(self, dataset: "xr.Dataset") -> dict[str, "Figure"]:
        from sweep.report.kinds.control.figures import figures

        return figures(dataset)


PRESENTATION = ControlPresentation()
