"""Models from SBML, Levels 2 and 3. What is not supported is refused by name."""

from sweep.errors import SweepError
from sweep.files.text import MEGABYTE
from sweep.model import Model

MAX_SBML = 50 * MEGABYTE


def read_sbml(text: str, name: str) -> Model:
    try:
        from sweep.formats.sbml.document import checked_document
        from sweep.formats.sbml.translation import translate
    except ModuleNotFoundError as error:
        if error.name != "libsbml":
            raise
        raise SweepError(
            "reading SBML needs the sbml extra. Install it with: pip install python-libsbml"
        ) from None
    # The document owns the model's memory, so it must outlive the translation.
    document = checked_document(text)
    return translate(document.getModel(), name)
