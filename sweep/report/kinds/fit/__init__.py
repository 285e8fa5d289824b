"""How a fit is shown."""

from typing import TYPE_CHECKING

from sweep.report.presentation import Presentation

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from sweep.report.tables import ReportTable


class FitPresentation(Presentation):
    """The estimates with their intervals, and the fitted curves over the data."""

    title = "Fit"
    has_summary = True

    def summary(self, dataset: "xr.Dataset") -> list["ReportTable | str"]:
        from sweep.report.kinds.fit.tables import summary

        return summary(dataset)

    def tables(self, dataset: "xr.Dataset") -> dict[str, "ReportTable"]:
        from sweep.report.kinds.fit.tables import tables

        return tables(dataset)

    def notes(self, dataset: "xr.Dataset") -> list[str]:
        from sweep.studies.fit.notes import cautions, failures

        return [*failures(dataset), *cautions(dataset)]

    def figures(self, dataset: "xr.Dataset") -> dict[str, "Figure"]:
        from sweep.report.kinds.fit.figures import figures

        return figures(dataset)

    def counts_failures(self, dataset: "xr.Dataset", figure: str) -> bool:
        return bool(dataset.attrs.get("complete", 1))


PRESENTATION = FitPresentation()
