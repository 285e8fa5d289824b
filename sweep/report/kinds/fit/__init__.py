"""How a fit is shown."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from sweep.report.presentation import Presentation
from sweep.studies.base import AnyResult, as_dataset

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from sweep.report.tables import ReportTable

# An export has a row for each entry of the first of these that its variables have.
_LENGTHWISE = (("time",), ("chain", "draw"), ("parameter", "profile"), ("parameter",))
# These must be asked for.
_BULKY = {"draw", "profile"}


class FitPresentation(Presentation):
    """The estimates with their intervals, and the fitted curves over the data."""

    title = "Fit"
    has_summary = True

    def summary(self, result: AnyResult) -> list["ReportTable | str"]:
        from sweep.report.kinds.fit.tables import summary

        return summary(as_dataset(result))

    def tables(self, dataset: "xr.Dataset") -> dict[str, "ReportTable"]:
        from sweep.report.kinds.fit.tables import tables

        return tables(dataset)

    def notes(self, dataset: "xr.Dataset") -> list[str]:
        from sweep.studies.fit.notes import cautions, failures

        return [*failures(dataset), *cautions(dataset)]

    def figures(self, dataset: "xr.Dataset") -> dict[str, "Figure"]:
        from sweep.report.kinds.fit.figures import figures

        return figures(dataset)

    def exported(
        self, dims: Mapping[str, tuple[str, ...]], are_named: bool
    ) -> tuple[list[str], tuple[str, ...]]:
        names = [name for name in dims if are_named or _BULKY.isdisjoint(dims[name])]
        down = next((d for d in _LENGTHWISE if any({*d} <= {*dims[k]} for k in names)), ())
        # The data and the curve come before the estimates, which repeat on every row.
        return sorted(names, key=lambda k: not (are_named or {*down} <= {*dims[k]})), down

    def counts_failures(self, dataset: "xr.Dataset", figure: str) -> bool:
        return bool(dataset.attrs.get("complete", 1))


PRESENTATION = FitPresentation()
