"""The sweep as a kind of experiment."""

from typing import TYPE_CHECKING

from sweep.studies.base import Job, Settings, Study

if TYPE_CHECKING:
    from sweep.model import Model
    from sweep.store import Result
    from sweep.studies.findings import Scrutiny, Verification
    from sweep.studies.options import RunOptions
    from sweep.studies.record import ModelSource


class SweepStudy(Study):
    """The outputs of a model at every row of a design."""

    kind = "sweep"

    def prepare(self, model: "Model", settings: Settings, options: "RunOptions") -> Job:
        from sweep.studies.designs import design_of
        from sweep.studies.sweep.compute import prepare

        return prepare(model, design_of(settings, model), settings["outputs"], options)

    def verify(
        self, result: "Result", source: "ModelSource", scrutiny: "Scrutiny"
    ) -> "Verification":
        from sweep.studies.sweep.verification import verify

        return verify(result, source, scrutiny)
