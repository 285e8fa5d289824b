"""The one error and the one warning that users see."""

import contextlib
import difflib
import inspect
import os
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

# contextlib's frames are those of our decorators.
_OURS = os.path.dirname(__file__) + os.sep, contextlib.contextmanager.__code__.co_filename
_local = threading.local()


class SweepError(ValueError):
    """A mistake in the input, or a refused input. The message gives place, cause and cure."""


class SweepWarning(UserWarning):
    """Something that the user should know about a result, such as failed runs."""


class Unreadable(SweepError):
    """A file that the system will not let this process read. Nothing says that it is damaged."""

    @classmethod
    def at(cls, place: object) -> Unreadable:
        held = "Close it in any program that has it open, or check its permissions."
        cure = held if sys.platform == "win32" else "Check its permissions."
        return cls(f"{place} cannot be read: Permission denied. {cure}")


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame = users_frame()
    names, place = frame.f_globals, (frame.f_code.co_filename, frame.f_lineno)
    module, registry = names.get("__name__", "?"), names.setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, SweepWarning, *place, module, registry)


def users_frame() -> FrameType:
    """The first frame outside this package; on a worker thread, the one that it works for."""
    frame = getattr(_local, "frame", None) or inspect.currentframe()
    assert frame
    while frame.f_back and frame.f_code.co_filename.startswith(_OURS):
        frame = frame.f_back
    return frame


def work_for(frame: FrameType) -> None:
    """Have this thread warn at the `users_frame` of another, which waits for it."""
    _local.frame = frame


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that names the nearest valid name, or else lists the valid ones."""
    names = list(valid)
    near = [other for other in names if other.lower() == str(name).lower()]
    near = near or difflib.get_close_matches(str(name), names, n=1)
    if near:
        return f'Did you mean "{near[0]}"?'
    if not names:
        return "There are none to choose from."
    more = ", ..." if len(names) > 30 else "."
    return f"Choose from: {', '.join(names[:30])}{more}"


def one_of(option: str, value: object, valid: Iterable[str]) -> str:
    """`value`, if it is among the choices for `option`."""
    names = list(valid)
    if not isinstance(value, str) or value not in names:
        raise SweepError(f'{option} cannot be "{value}". {suggest(str(value), names)}')
    return value


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, such as a file's name, before any message raised inside."""
    try:
        yield
    except SweepError as error:
        raise SweepError(f"{place}: {error}") from None
