"""The modules that a Python model imports from its own folder.

Python keeps a module by its name alone. So a model would get the `constants.py` of another folder,
or that file as it was before an edit.
"""

import importlib
import site
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

Stamps = dict[Path, tuple[int, int]]
# The packages and modules that the last model has imported, and the state of their files then.
_imported: dict[str, Path] = {}
_stamps: Stamps = {}


@contextmanager
def importable(folder: Path) -> Iterator[None]:
    """Within this, imports find the modules in `folder` as they are now, as a script's would."""
    if {*_imported.values()} - {folder} or _stamps != _stamped(_stamps):
        # All go together, since one may have copied values from another.
        for name in _modules(_imported):
            del sys.modules[name]
        _imported.clear()
        _stamps.clear()
    hidden = {name: sys.modules.pop(name) for name in _namesakes(folder)}
    before, usual = set(sys.modules), sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    # Bytecode is dated by the second, and would hide a quick edit.
    sys.dont_write_bytecode = True
    try:
        yield
    finally:
        for name in sys.modules.keys() - before - hidden.keys():
            if "." not in name and _folder(sys.modules[name]) == folder:
                _imported[name] = folder
        files = [_file(module) for module in _modules(_imported).values()]
        _stamps.update(_stamped([file for file in files if file]))
        sys.modules.update(hidden)
        sys.dont_write_bytecode = usual
        sys.path.remove(str(folder))


def _namesakes(folder: Path) -> list[str]:
    """The program's own modules from elsewhere that `folder` has too. Installed ones stay."""
    installed = sys.prefix, sys.base_prefix, site.getusersitepackages()
    return [
        beside.stem
        for beside in folder.glob("*.py")
        if beside.stem not in ("sweep", "__main__")
        and (file := _file(sys.modules.get(beside.stem)))
        and file.name == beside.name
        and file.parent.resolve() != folder
        and not any(map(file.is_relative_to, installed))
    ]


def _modules(packages: Collection[str]) -> dict[str, ModuleType]:
    return {k: v for k, v in sys.modules.copy().items() if k.partition(".")[0] in packages}


def _file(module: ModuleType | None) -> Path | None:
    name = getattr(module, "__file__", None)
    return Path(name) if isinstance(name, str) else None


def _folder(module: ModuleType) -> Path | None:
    """Where a module or a package was found."""
    place = next(iter(getattr(module, "__path__", ())), None) or _file(module)
    return Path(place).parent if place else None


def _stamped(files: Collection[Path]) -> Stamps:
    stamps = {}
    for file in files:
        with suppress(OSError):
            stamps[file] = (stat := file.stat()).st_size, stat.st_mtime_ns
    return stamps
