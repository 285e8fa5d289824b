"""Optimal control as a kind of experiment."""

from typing import TYPE_CHECKING

from sweep.studies.base import AnyResult, Job, Settings, Study, array_of

if TYPE_CHECKING:
    from sweep.model import Model
    from sweep.store import Result
    from sweep.studies.findings import Scrutiny, Verification
    from sweep.studies.options import RunOptions
    from sweep.studies.record import ModelSource


class ControlStudy(Study):
    """An optimal control problem, for each strategy at every row of a design."""

    kind = table = "control"
    keys = (
        "minimize",
        "maximize",
        "bounds",
        "method",
        "steps",
        "strategies",
        "subject_to",
        "weights",
        "cost",
        "effect",
        "guess",
        "update",
        "tolerance",
        "max_iterations",
    )
    needs_outputs = False

    def prepare(self, model: "Model", settings: Settings, options: "RunOptions") -> Job:
        from sweep.studies.control.compute import prepare, weighted
        from sweep.studies.designs import design_of

        own = dict(settings[self.table])
        model = weighted(model, own.pop("weights", None))
        return prepare(model, design_of(settings, model), settings.get("outputs"), options, **own)

    def verify(
        self, result: "Result", source: "ModelSource", scrutiny: "Scrutiny"
    ) -> "Verification":
        from sweep.studies.control.verification import verify

        return verify(result, source, scrutiny)

    def succeeded(self, result: AnyResult) -> bool:
        """One run holds every strategy. Any will do but `none`, which has nothing to converge."""
        is_controlled = array_of(result, "strategy") != "none"
        return bool((array_of(result, "converged") & is_controlled).any())
