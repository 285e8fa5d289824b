"""The fit as a kind of experiment."""

from typing import TYPE_CHECKING

from sweep.errors import SweepError
from sweep.studies.base import Job, Settings, Study

if TYPE_CHECKING:
    from sweep.model import Model
    from sweep.store import Result
    from sweep.studies.findings import Scrutiny, Verification
    from sweep.studies.options import RunOptions
    from sweep.studies.record import ModelSource

_NEEDED = {
    "data": 'the file of data, as in data = "cases.csv"',
    "free": "a table [fit.free], with a line such as beta = { from = 0.1, to = 10 }",
    "observe": "a table [fit.observe], with a line such as "
    'cases = { mean = "I", distribution = "poisson" }',
}


class FitStudy(Study):
    """A model fitted to a table of data, or to each group of its rows."""

    kind = table = "fit"
    keys = (
        *_NEEDED,
        "time",
        "start",
        "method",
        "starts",
        "seed",
        "level",
        "intervals",
        "draws",
        "date_format",
        "sheet",
        "group",
        "set",
    )
    needs_outputs = False

    def prepare(self, model: "Model", settings: Settings, options: "RunOptions") -> Job:
        from sweep.studies.fit.compute import prepare

        # The flag --seed arrives under [design].
        design = settings.get("design", {})
        if settings.get("vary") or design.keys() - {"seed"}:
            raise SweepError(
                "A fit chooses its own runs, so it takes no [vary] or [design]. Put the ranges "
                "under [fit.free]."
            )
        own = {**settings[self.table], **design}
        for key, wanted in _NEEDED.items():
            if key not in own:
                raise SweepError(f"[fit] needs {wanted}.")
        return prepare(model, own.pop("data"), settings.get("outputs"), options, **own)

    def verify(
        self, result: "Result", source: "ModelSource", scrutiny: "Scrutiny"
    ) -> "Verification":
        from sweep.studies.fit.verification import verify

        return verify(result, source, scrutiny)
