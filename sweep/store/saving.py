"""Writing a small finished result in one go."""

import os
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

from sweep.errors import SweepError
from sweep.store import provenance
from sweep.store.files import Files
from sweep.store.manifest import Manifest
from sweep.store.overlay import Overlay
from sweep.store.result import Result, from_dataset

if TYPE_CHECKING:
    import xarray


def save(
    given: "Result | xarray.Dataset", path: str | os.PathLike[str], *, force: bool = False
) -> None:
    """Write a result file. Without `force`, only the same result is written over."""
    from sweep.store import hdf5

    files, overlay = Files.of_result(path), Overlay()
    result = replace(given) if isinstance(given, Result) else from_dataset(given)
    result.attrs = provenance.common() | result.attrs | provenance.dated()
    with hdf5.edit(overlay) as file:
        manifest = Manifest()
        manifest.add(file, result, hdf5.add(file, result))
        manifest.store(file)
    with files.locked(), files.explained():
        if files.finished.exists() and not force:
            with closing(provenance.existing(files.finished, files)) as old:
                dataset = given.to_dataset() if isinstance(given, Result) else given
                if not old.to_dataset().equals(dataset):
                    raise SweepError(
                        f"{files.given} holds a different result. {provenance.REPLACE}"
                    )
        with open(files.draft, "wb", buffering=0) as draft:
            overlay.apply(draft)
            os.fsync(draft.fileno())
        files.publish(files.draft, files.finished)
        if force:
            files.partial.unlink(missing_ok=True)
