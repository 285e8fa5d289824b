"""The bifurcation diagram as a kind of experiment."""

from typing import TYPE_CHECKING

from sweep.studies.base import Study

if TYPE_CHECKING:
    from sweep.store import Result
    from sweep.studies.findings import Scrutiny, Verification
    from sweep.studies.record import ModelSource


class BifurcationStudy(Study):
    """Branches of equilibria. `sweep bifurcate` asks for them; no experiment file does."""

    kind = "bifurcation"

    def verify(
        self, result: "Result", source: "ModelSource", scrutiny: "Scrutiny"
    ) -> "Verification":
        from sweep.studies.bifurcation.verification import verify

        return verify(result, source, scrutiny)
