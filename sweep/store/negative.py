"""The record of the compartments that went negative in any run, and the warning about them.

A finished result lists them in an attribute. Until then they are in a small file beside it, which
is written before the rows that it speaks of, so that a resumed run knows them too.
"""

import json
from collections.abc import Mapping, Set
from contextlib import suppress
from pathlib import Path
from typing import Any

from sweep.errors import warn
from sweep.store import atomic
from sweep.store.files import Files

_ATTRIBUTE = "negative_states"


class NegativeStates:
    """The names so far. With `files`, they outlast the process."""

    def __init__(self, files: Files | None = None, resume: bool = False) -> None:
        self._path = Path(f"{files.partial}.negative") if files else None
        self._names: set[str] = set()
        if resume and self._path:
            with suppress(OSError, ValueError):
                self._names.update(json.loads(self._path.read_text(encoding="utf-8")))
        else:
            self.discard()

    def add(self, names: Set[str]) -> None:
        if not names <= self._names:
            self._names.update(names)
            if self._path:
                atomic.write(self._path, self.attrs()[_ATTRIBUTE].encode())

    def attrs(self) -> dict[str, str]:
        return {_ATTRIBUTE: json.dumps(sorted(self._names))} if self._names else {}

    def discard(self) -> None:
        if self._path:
            with suppress(OSError):
                self._path.unlink()


def notice(attrs: Mapping[Any, object]) -> str:
    """What to say if the result with these attributes has a compartment that went negative."""
    if not (names := json.loads(str(attrs.get(_ATTRIBUTE, "[]")))):
        return ""
    which = f"compartment{'s' * (len(names) > 1)} {', '.join(names)}"
    where = "" if attrs["runs"] == 1 else " in at least one run"
    return f"The {which} went negative{where}. The results are those of the equations as written."


def warn_of(attrs: Mapping[str, object]) -> None:
    if text := notice(attrs):
        warn(
            f"{text} Look for an outflow or an event that goes on when nobody is left, and make it "
            'proportional to the compartment, or stop it as in "doses if S > 0 else 0".'
        )
