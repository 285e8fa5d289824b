"""How a sweep is shown."""

from typing import TYPE_CHECKING

from sweep.report.presentation import Presentation

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from sweep.report.tables import ReportTable


class SweepPresentation(Presentation):
    """The range of each output, and lines, maps or scatter plots to suit the design."""

    title = "Parameter sweep"

    def tables(self, dataset: "xr.Dataset") -> dict[str, "ReportTable"]:
        from sweep.report.kinds.sweep.tables import tables

        return tables(dataset)

    def figures(self, dataset: "xr.Dataset") -> dict[str, "Figure"]:
        from sweep.report.kinds.sweep.figures import figures

        return figures(dataset)

    def fails_by_output(self, dataset: "xr.Dataset") -> bool:
        from sweep.report.figures.reading import outputs

        return len(outputs(dataset)) > 1


PRESENTATION = SweepPresentation()
