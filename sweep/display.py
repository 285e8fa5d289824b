"""How an object of any layer comes to be typeset in a notebook.

The typesetting is the report's, which lower layers may not import. The package puts it here.
"""

import weakref
from collections.abc import Callable

# From an object and its source to HTML.
typesetter: Callable[[object, object], str] | None = None
_sources: dict[int, object] = {}


class Displayed:
    """Jupyter shows such an object as equations and tables, in place of its `repr`."""

    def _repr_html_(self) -> str | None:
        return typesetter(self, _sources.get(id(self))) if typesetter else None


def note_source(shown: Displayed, source: object) -> None:
    """Let the typesetter know what `shown` came from. Its copies and pickles do not."""
    _sources[id(shown)] = source
    weakref.finalize(shown, _sources.pop, id(shown), None)
