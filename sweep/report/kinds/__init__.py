"""How each kind of result is shown: on the terminal, in figures and in the report.

There is a package for each study in `sweep.studies.registry`, named after its kind. It has the
kind's `PRESENTATION`, and the modules `tables` and `figures`, which load when they are needed.
"""

import importlib

from sweep.report.presentation import Presentation
from sweep.studies.registry import study_of


def presentation_of(kind: object) -> Presentation:
    """How to show a result that has this attribute `kind`."""
    found: Presentation = importlib.import_module(f"{__name__}.{study_of(kind).kind}").PRESENTATION
    return found
