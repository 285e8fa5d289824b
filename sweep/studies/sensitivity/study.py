"""Global sensitivity as a kind of experiment."""

from typing import TYPE_CHECKING

from sweep.errors import SweepError, one_of
from sweep.studies.base import Job, Settings
from sweep.studies.sweep.study import SweepStudy

if TYPE_CHECKING:
    from sweep.model import Model
    from sweep.studies.options import RunOptions

_DESIGN_OF_METHOD = {"sobol": "sobol", "prcc": "lhs"}


class SensitivityStudy(SweepStudy):
    """A sweep over a sample of its own, with indices added. Its runs are verified as a sweep's."""

    kind = table = "sensitivity"
    keys = ("method", "spread", "parameters", "initial", "confidence")

    def prepare(self, model: "Model", settings: Settings, options: "RunOptions") -> Job:
        from sweep.studies.sensitivity.compute import prepare

        own = settings[self.table]
        sample = _base_sample(settings.get("design", {}), own.get("method", "sobol"))
        return prepare(model, settings.get("vary"), settings["outputs"], options, **own, **sample)


def _base_sample(keys: Settings, method: object) -> Settings:
    """`runs` and `seed` for a sensitivity study, whose method picks the design."""
    kind = _DESIGN_OF_METHOD[one_of("sensitivity.method", method, _DESIGN_OF_METHOD)]
    if "file" in keys or keys.get("kind", kind) != kind:
        raise SweepError(
            f'The sensitivity method "{method}" draws a design of its own. '
            "Give [design] only runs and seed."
        )
    return {key: value for key, value in keys.items() if key != "kind"}
