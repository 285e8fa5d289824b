"""The stochastic sweep as a kind of experiment."""

from typing import TYPE_CHECKING

from sweep.studies.base import Job, Settings, Study

if TYPE_CHECKING:
    from sweep.model import Model
    from sweep.store import Result
    from sweep.studies.findings import Scrutiny, Verification
    from sweep.studies.options import RunOptions
    from sweep.studies.record import ModelSource

# The summary reads a larger file a block at a time, so that memory stays flat.
_MOST_LOADED = 2**24


class StochasticStudy(Study):
    """The outputs of each replicate, at every row of a design."""

    kind = table = "stochastic"
    keys = ("method", "replicates", "seed", "step")

    def prepare(self, model: "Model", settings: Settings, options: "RunOptions") -> Job:
        from sweep.files.text import number
        from sweep.studies.designs import design_of
        from sweep.studies.stochastic.compute import prepare, with_most_jumps

        keys = {
            key: number(x, f"stochastic.{key}") if isinstance(x, str) and key != "method" else x
            for key, x in settings["stochastic"].items()
        }
        options = with_most_jumps(options, settings.get("solver", {}))
        job = prepare(model, design_of(settings, model), settings["outputs"], keys, options)
        return lambda: job().to_dataset(_MOST_LOADED)

    def verify(
        self, result: "Result", source: "ModelSource", scrutiny: "Scrutiny"
    ) -> "Verification":
        from sweep.studies.stochastic.verification import verify

        return verify(result, source, scrutiny)
