"""The one list of the kinds of experiment."""

from sweep.errors import SweepError, one_of
from sweep.studies.base import Settings, Study
from sweep.studies.bifurcation.study import BifurcationStudy
from sweep.studies.control.study import ControlStudy
from sweep.studies.fit.study import FitStudy
from sweep.studies.sensitivity.study import SensitivityStudy
from sweep.studies.stochastic.study import StochasticStudy
from sweep.studies.sweep.study import SweepStudy

# What an experiment is when its file has no table of another study.
DEFAULT = SweepStudy()

STUDIES: dict[str, Study] = {
    study.kind: study
    for study in (
        DEFAULT,
        SensitivityStudy(),
        ControlStudy(),
        StochasticStudy(),
        BifurcationStudy(),
        FitStudy(),
    )
}


def study_of(kind: object) -> Study:
    """The study whose results have this attribute `kind`."""
    return STUDIES[one_of("A result's kind", kind, STUDIES)]


def study_asked_for(settings: Settings) -> Study:
    """The study whose table is in an experiment file."""
    asked = [study for study in STUDIES.values() if study.table and study.table in settings]
    if len(asked) > 1:
        raise SweepError(
            f"[{asked[0].table}] and [{asked[1].table}] are two experiments. Give each a file."
        )
    return asked[0] if asked else DEFAULT
