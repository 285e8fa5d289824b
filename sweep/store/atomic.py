"""Writing figures, pages and tables whole or not at all, so that a failure spoils no old file."""

import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from sweep.errors import SweepError
from sweep.store.files import check_name, check_replaceable, explained, move

Contents = bytes | Iterable[bytes]


def check_writable(path: Path) -> None:
    """Refuse, before any work is spent on it, a file that could not be written."""
    with explained(path):
        check_name(path)
        if path.is_dir():
            raise SweepError(f"{path} is a folder. Give the name of a file.")
        if path.is_file() and not os.access(path, os.W_OK):
            raise SweepError(f"{path} is read-only. Allow writing to it, or choose another name.")
        if not _is_stream(path):
            check_folder(path.parent)
            check_replaceable(path, path)


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written in."""
    check_name(folder)
    nearest = next((p for p in (folder, *folder.absolute().parents) if os.path.exists(p)), None)
    if not (nearest and nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise SweepError(f"Cannot write in {folder}. Choose another place.")


def write(path: Path, contents: Contents) -> Path:
    """Write one file. `contents` may come in parts, and so be larger than memory."""
    return write_all({path: contents})[0]


def write_all(files: Mapping[Path, Contents]) -> list[Path]:
    """Write files that belong together. None takes its name until all are on the disk."""
    for path in files:
        check_writable(path)
    drafts: list[tuple[Path, Path, Path]] = []
    try:
        for path, contents in files.items():
            parts = [contents] if isinstance(contents, bytes) else contents
            with explained(path):
                if _is_stream(path):
                    with open(path, "wb") as stream:
                        stream.writelines(parts)
                    continue
                target = Path(os.path.realpath(path))  # a link survives
                target.parent.mkdir(parents=True, exist_ok=True)
                # Not made from the target's name, which may be as long as a name can be.
                draft = target.with_name(f"sweep-{os.urandom(4).hex()}.draft")
                with open(draft, "xb") as file:
                    drafts.append((path, draft, target))
                    with suppress(OSError):
                        shutil.copymode(target, draft)
                    file.writelines(parts)
                    file.flush()
                    os.fsync(file.fileno())
        for path, draft, target in drafts:
            with explained(path):
                move(draft, target)
    finally:
        for _, draft, _ in drafts:
            with suppress(OSError):
                draft.unlink()
    return list(files)


def _is_stream(path: Path) -> bool:
    """A device or a named pipe has no contents to keep, and a file must not take its place."""
    return path.exists() and not path.is_file()
