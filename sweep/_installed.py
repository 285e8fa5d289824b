"""The versions of the installed packages, without importing them."""

import contextlib
import functools
import os
import sys

_SUFFIX = ".dist-info"


def version(package: str) -> str | None:
    """From the name of its metadata where that tells, since `importlib.metadata` is slow."""
    if len(found := _listed().get(package, [])) == 1:
        return found[0]
    from importlib import metadata

    with contextlib.suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return None


@functools.cache
def _listed() -> dict[str, list[str]]:
    """The versions of each package, in the first folder on the path that has any."""
    packages: dict[str, list[str]] = {}
    for folder in sys.path:
        here: dict[str, list[str]] = {}
        with contextlib.suppress(OSError, ValueError):
            for entry in os.listdir(folder or "."):
                name, _, number = entry.removesuffix(_SUFFIX).partition("-")
                if entry.endswith(_SUFFIX) and number:
                    here.setdefault(name.lower(), []).append(number)
        packages = here | packages
    return packages
