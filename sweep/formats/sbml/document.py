"""Parsing SBML with libSBML, and refusing the features that are not supported."""

import re
from xml.parsers import expat

import libsbml

from sweep.errors import SweepError

MAX_XML_DEPTH = 400
MAX_ELEMENTS = 1_000_000

_PACKAGE = re.compile(r"https?://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# These say how to draw a model, and hold no mathematics.
_DRAWINGS = ("layout", "render")
_REMARKS = ("notes", "annotation")


def unsupported(place: str, feature: str, cure: str) -> SweepError:
    return SweepError(f"{place} uses {feature}, which sweep does not support. {cure}")


def checked_document(text: str) -> libsbml.SBMLDocument:
    # The text is already decoded, whatever encoding it declares.
    body = re.sub(r"\A\s*<\?xml[^>]*\?>", "", text)
    _XmlScreen().scan(body)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    if document.getLevel() == 1:
        raise unsupported("it", "SBML Level 1", "Convert it to Level 2 or 3.")
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not _is_harmless(error):
            detail = error.getMessage().strip().split("\n")[-1].strip()
            raise SweepError(
                f"line {error.getLine()} is not valid SBML ({error.getShortMessage()}). {detail}"
            )
    if (model := document.getModel()) is None:
        raise SweepError("it has no <model>. Export the model again.")
    _refuse_features(model)
    return document


def _is_harmless(error: libsbml.SBMLError) -> bool:
    """Faults in notes, annotations, drawings and empty lists leave the mathematics whole."""
    return (
        error.getPackage() in _DRAWINGS
        or error.getErrorId() // 100 in (104, 108)
        or error.getErrorId() in (libsbml.EmptyListElement, libsbml.EmptyListInReaction)
    )


def _refuse_features(model: libsbml.Model) -> None:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("it", "an algebraic rule", "Solve it, and write an assignment rule.")
    if model.getNumConstraints():
        raise unsupported("it", "a constraint", "Remove it, and check it with an output.")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            place = f'reaction "{reaction.getId()}"'
            raise unsupported(place, 'fast="true"', "Give the fast reaction a large rate instead.")


class _XmlScreen:
    """Refuses what must not reach libSBML: entities, packages, and nesting that would crash it."""

    def __init__(self) -> None:
        self.open: list[str] = []
        self.elements = 0

    def scan(self, body: str) -> None:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = self.start
        parser.EndElementHandler = lambda name: self.open.pop()
        parser.StartDoctypeDeclHandler = self.doctype
        try:
            parser.Parse(body, True)
        except expat.ExpatError as error:
            raise SweepError(
                f"line {error.lineno} is not well-formed XML ({expat.ErrorString(error.code)}). "
                "Export the model again."
            ) from None

    def doctype(self, *declaration: object) -> None:
        raise unsupported("it", "a DOCTYPE", "Remove it, and write its entities out.")

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        if not self.open and tag != "sbml":
            raise SweepError(f"it starts with <{tag}>, not <sbml>. Export the model as SBML.")
        self.open.append(tag)
        self.elements += 1
        if len(self.open) > MAX_XML_DEPTH or self.elements > MAX_ELEMENTS:
            raise SweepError(
                f"it is beyond the limit of {MAX_ELEMENTS:,} XML elements, nested "
                f"{MAX_XML_DEPTH} deep. Make it smaller."
            )
        for used in (name, *attributes):
            package = _PACKAGE.match(used)
            if package and package[1] not in _DRAWINGS and not {*self.open} & {*_REMARKS}:
                raise unsupported("it", f'the package "{package[1]}"', "Export it as core SBML.")
