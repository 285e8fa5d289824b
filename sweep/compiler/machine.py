"""From LLVM text to machine code in this process, through a cache on disk."""

import contextlib
import ctypes
import functools
import hashlib
import itertools
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

_MAX_ENTRIES = 2000
_SERIAL = itertools.count()


@dataclass(frozen=True)
class Target:
    """A processor, with the number of float64 values in one of its vector registers."""

    cpu: str
    features: str
    width: int


@functools.cache
def host() -> Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        return Target(llvm.get_host_cpu_name(), "", 2)
    width = 8 if features.get("avx512f") else 4 if features.get("avx") else 2
    return Target(llvm.get_host_cpu_name(), features.flatten(), width)


def target_machine(target: Target, triple: str | None = None) -> Any:
    return llvm.Target.from_triple(triple or llvm.get_process_triple()).create_target_machine(
        cpu=target.cpu, features=target.features, opt=2, reloc="pic", codemodel="small", jit=True
    )


def object_code(text: str, machine: Any) -> bytes:
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = machine.triple
    module.verify()
    # The graph has done the usual optimisations; these two cost little.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)


@functools.cache
def _linker() -> Any:
    # JITLink keeps code and constants close together, as the small code model needs.
    return llvm.create_lljit_compiler(use_jit_link=True)


class Code:
    """The function `@kernel` of `text`. Calling it releases the interpreter lock."""

    def __init__(self, text: str, target: Target, *argument_types: Any) -> None:
        machine = target_machine(target)
        key = hashlib.sha256(f"{llvm.llvm_version_info} {machine.triple} {target}\n{text}".encode())
        code = _read(key.hexdigest())
        if code is None:
            code = object_code(text, machine)
            _write(key.hexdigest(), code)
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        self._library = builder.export_symbol("kernel").link(_linker(), f"kernel{next(_SERIAL)}")
        self._function = ctypes.CFUNCTYPE(None, *argument_types)(self._library["kernel"])

    def __call__(self, *args: Any) -> None:
        self._function(*args)


def _folder() -> Path | None:
    """`SWEEP_CACHE`, where an empty value turns the cache off."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("SWEEP_CACHE", os.path.join(base, "sweep"))
    return Path(folder) / "kernels" if folder else None


def _seal(key: str, code: bytes) -> bytes:
    # The key is sealed in too, so an entry under another's name counts as damaged.
    return hashlib.sha256(key.encode() + code).digest()


def _read(key: str) -> bytes | None:
    with contextlib.suppress(OSError):
        entry = (folder / key).read_bytes() if (folder := _folder()) else b""
        if entry[:32] == _seal(key, entry[32:]):
            return entry[32:]
    return None


def _write(key: str, code: bytes) -> None:
    if (folder := _folder()) is None:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(_seal(key, code) + code)
        os.replace(file.name, folder / key)
        entries = list(folder.iterdir())
        if len(entries) > _MAX_ENTRIES:
            for entry in sorted(entries, key=os.path.getmtime)[: _MAX_ENTRIES // 2]:
                entry.unlink()
