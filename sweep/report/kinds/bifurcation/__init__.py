"""How a bifurcation diagram is shown."""

from typing import TYPE_CHECKING

from sweep.report.presentation import Presentation

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from sweep.report.tables import ReportTable


class BifurcationPresentation(Presentation):
    """The branches with their stability, and the points at which that changes."""

    title = "Bifurcation diagram"

    def tables(self, dataset: "xr.Dataset") -> dict[str, "ReportTable"]:
        from sweep.report.kinds.bifurcation.tables import tables

        return tables(dataset)

    def figures(self, dataset: "xr.Dataset") -> dict[str, "Figure"]:
        from sweep.report.kinds.bifurcation.figures import figures

        return figures(dataset)


PRESENTATION = BifurcationPresentation()
