"""How a sensitivity study is shown."""

from typing import TYPE_CHECKING

from sweep.report.kinds.sweep import SweepPresentation
from sweep.studies.base import AnyResult, as_dataset

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from sweep.report.tables import ReportTable


class SensitivityPresentation(SweepPresentation):
    """Ranked indices. They exist only once every run does, and until then it is a sweep."""

    title = "Global sensitivity"
    has_summary = True

    def summary(self, result: AnyResult) -> list["ReportTable | str"]:
        from sweep.report.kinds.sensitivity.tables import rounded, tables

        dataset = as_dataset(result)
        return [*map(rounded, tables(dataset).values()), *self.notes(dataset)]

    def tables(self, dataset: "xr.Dataset") -> dict[str, "ReportTable"]:
        from sweep.report.kinds.sensitivity.tables import tables

        return (tables(dataset) if dataset.attrs["complete"] else {}) | super().tables(dataset)

    def notes(self, dataset: "xr.Dataset") -> list[str]:
        from sweep.report.kinds.sensitivity.tables import notes

        return notes(dataset)

    def figures(self, dataset: "xr.Dataset") -> dict[str, "Figure"]:
        from sweep.report.kinds.sensitivity.figures import figures

        return figures(dataset) if dataset.attrs["complete"] else super().figures(dataset)

    def counts_failures(self, dataset: "xr.Dataset", figure: str) -> bool:
        return bool(dataset.attrs["complete"]) and figure.endswith("_indices")


PRESENTATION = SensitivityPresentation()
