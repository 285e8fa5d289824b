"""From LLVM text to machine code in this process, through a cache on disk."""

import contextlib
import ctypes
import functools
import hashlib
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

from sweep import cache
from sweep.compiler.graph import Unsupported
from sweep.waiting import stage

if TYPE_CHECKING:
    from llvmlite.binding import TargetMachine
    from llvmlite.binding.orcjit import LLJIT

_SERIAL = itertools.count()
# JITLink keeps code and constants close together, as the faster small code model needs. It does
# not serve Windows, where llvmlite's default linker and code model do.
_JITLINK = sys.platform != "win32"
# The stack that a kernel can count on: a thread has 2 MB in all on Windows, and 8 MB elsewhere.
_SAFE_STACK = 2**20 if sys.platform == "win32" else 2**22
_STACK_SIZE, _OPTIONS = threading.Lock(), threading.Lock()
# Lines for the head of a kernel's text: its instructions are to stay in their order; it has no
# loops over blocks, without which strength reduction takes a fifth of the time and gains nothing.
IN_ORDER, NO_BLOCKS = "; in order\n", "; no blocks\n"
# Another: it is compiled in a sixth of the time, to slower code that gives the same bits.
UNOPTIMIZED = "; unoptimized\n"
# For the first two, LLVM's switch and its usual position. These hold for the whole process.
_SWITCHES = {IN_ORDER: ("enable-misched", True), NO_BLOCKS: ("disable-lsr", False)}


class NoMachineCode(Unsupported):
    """This computer cannot make or load machine code, whatever the model."""


@contextlib.contextmanager
def _llvm() -> Iterator[ModuleType]:
    """llvmlite's binding. Any failure inside, such as a blocked library, is `NoMachineCode`."""
    try:
        import llvmlite.binding

        yield llvmlite.binding
    except NoMachineCode:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise NoMachineCode(f"cannot be made into machine code here ({cause})") from error


@dataclass(frozen=True)
class Target:
    """A processor, with the number of float64 values in one of its vector registers."""

    cpu: str
    features: str
    width: int


@functools.cache
def host() -> Target:
    with _llvm() as llvm:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features()
        except RuntimeError:
            return Target(llvm.get_host_cpu_name(), "", 2)
        width = 8 if features.get("avx512f") else 4 if features.get("avx") else 2
        return Target(llvm.get_host_cpu_name(), features.flatten(), width)


@functools.cache
def target_machine(target: Target, triple: str | None = None, level: int = 2) -> "TargetMachine":
    reloc, model = ("pic", "small") if _JITLINK else ("default", "jitdefault")
    with _llvm() as llvm:
        return llvm.Target.from_triple(triple or llvm.get_process_triple()).create_target_machine(
            cpu=target.cpu,
            features=target.features,
            opt=level,
            reloc=reloc,
            codemodel=model,
            jit=True,
        )


def object_code(text: str, machine: "TargetMachine") -> bytes:
    with _llvm() as llvm:
        module = llvm.parse_assembly(text, llvm.create_context())
        module.triple = machine.triple
        module.verify()
        # The graph has done the usual optimisations; these two cost little.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_aggressive_dce_pass()
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options())
        passes.run(module, builder)
        with _OPTIONS, contextlib.ExitStack() as afterwards:
            for line, (name, usual) in _SWITCHES.items():
                if line in text:
                    llvm.set_option("sweep", f"--{name}={not usual:d}")
                    afterwards.callback(llvm.set_option, "sweep", f"--{name}={usual:d}")
            return machine.emit_object(module)


@functools.cache
def _linker() -> "LLJIT":
    with _llvm() as llvm:
        return llvm.create_lljit_compiler(use_jit_link=_JITLINK)


@functools.cache
def origin(target: Target) -> str:
    """All that machine code depends on besides its text."""
    with _llvm() as llvm:
        return f"{llvm.llvm_version_info} {llvm.get_process_triple()} {target}"


def key_of(text: str) -> str:
    """Its name among the cache's kernels."""
    return hashlib.sha256(f"{origin(host())}\n{text}".encode()).hexdigest()


def compiled(text: str) -> bytes:
    """The machine code of `text` for this processor."""
    code = cache.read("kernels", key := key_of(text))
    if code is None:
        with stage("compiling"):
            level = 0 if text.startswith(UNOPTIMIZED) else 2
            code = object_code(text, target_machine(host(), level=level))
        cache.write("kernels", key, code)
    return code


class Code:
    """The function `@kernel` of some machine `code`. Calling it releases the interpreter lock.

    `stack` is the most bytes that it can need for its own values.
    """

    def __init__(self, code: bytes, *argument_types: type, stack: int = 0) -> None:
        self._stack = stack
        with _llvm() as llvm:
            builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
            name = f"kernel{next(_SERIAL)}"
            self._library = builder.export_symbol("kernel").link(_linker(), name)
        self._function = ctypes.CFUNCTYPE(None, *argument_types)(self._library["kernel"])

    def __call__(self, *args: int | None) -> None:
        if self._stack <= _SAFE_STACK:
            self._function(*args)
        else:
            _with_stack(self._stack + _SAFE_STACK, functools.partial(self._function, *args))


def _with_stack(size: int, function: Callable[[], None]) -> None:
    """Call `function` on a thread whose stack has `size` bytes."""
    ended = threading.Event()

    def call() -> None:
        try:
            function()
        finally:
            ended.set()

    with _STACK_SIZE:
        usual = threading.stack_size(-(-size // 2**16) * 2**16)
        try:
            threading.Thread(target=call).start()
        finally:
            threading.stack_size(usual)
    try:
        ended.wait()
    finally:
        # After Ctrl-C too, the caller's arrays must outlive the kernel that writes to them.
        ended.wait()
