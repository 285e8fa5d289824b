"""How a stochastic sweep is shown."""

from typing import TYPE_CHECKING

from sweep.report.presentation import Presentation
from sweep.studies.base import AnyResult, as_dataset

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from sweep.report.tables import ReportTable


class StochasticPresentation(Presentation):
    """Means with their Monte Carlo error, histograms, and bands of quantiles."""

    title = "Stochastic sweep"
    has_summary = True

    def summary(self, result: AnyResult) -> list["ReportTable | str"]:
        dataset = as_dataset(result)
        return [*self.tables(dataset).values(), *self.notes(dataset)]

    def tables(self, dataset: "xr.Dataset") -> dict[str, "ReportTable"]:
        from sweep.report.kinds.stochastic.tables import tables

        return tables(dataset)

    def notes(self, dataset: "xr.Dataset") -> list[str]:
        from sweep.report.kinds.stochastic.tables import notes

        return notes(dataset)

    def figures(self, dataset: "xr.Dataset") -> dict[str, "Figure"]:
        from sweep.report.kinds.stochastic.figures import figures

        return figures(dataset)


PRESENTATION = StochasticPresentation()
