"""XLA's machine code, kept in the cache on disk.

JAX's own cache on disk would be a setting of the whole process, has no checksums, and is found only
by tracing. `jax.experimental.serialize_executable` writes pickles. So the back end's own bytes are
stored here. A user who has set up JAX's cache, or turned it off, gets just that.
"""

import contextlib
import hashlib
import itertools
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jaxlib
from jax.tree_util import PyTreeDef

from sweep import cache
from sweep.compiler import machine
from sweep.waiting import stage

_CUSTOM_CALL = re.compile(r"custom_call @([\w.$]+)")
# Under `jit`, arguments reach the device many times faster than by `device_put`. After so many
# calls, that has repaid the moment that it takes to set up.
_as_arrays, _FEW_CALLS = jax.jit(lambda leaves: leaves), 30


class Executable(NamedTuple):
    """A function that is compiled for arguments of fixed shapes and types."""

    call: Callable[..., Any]
    uses_lapack: bool


def executable(
    make: Callable[[], Callable[..., Any]],
    arguments: Sequence[object],
    device: jax.Device,
    *,
    key: tuple | None = None,
    options: Mapping[str, Any] | None = None,
    meanwhile: Callable[[], None] = lambda: None,
) -> Executable:
    """The function `make()`, compiled with XLA's `options` or else read from disk.

    It is known by the text that it lowers to. A `key`, which holds all that the function depends
    on, spares the tracing too. `meanwhile` runs on a thread while XLA compiles.
    """
    leaves, setting = jax.tree.leaves(arguments), _setting(device, options)
    types = [str(jax.typeof(leaf)) for leaf in leaves]
    by_key = cache.lasting_key(setting, types, *key) if setting and key else None
    if call := _load(by_key, device):
        return Executable(call, False)

    with stage("compiling"):
        lowered = jax.jit(make(), keep_unused=True).lower(*arguments)
        text = lowered.as_text()
        targets = set(_CUSTOM_CALL.findall(text))
        lapack = {target for target in targets if target.startswith("lapack")}
        name, nesting = None, _nesting(lowered.out_tree)
        # The text shows neither what a callback does, nor a constant that is passed as an argument.
        if setting and targets == lapack and _arity(text) == len(leaves):
            # LAPACK's routines are loaded by lowering, so code that calls them cannot skip it.
            by_text = hashlib.sha256(f"{setting}\n{text}".encode()).hexdigest()
            name = by_key if by_key and nesting and not lapack else by_text
        if name != by_key and (call := _load(name, device, lowered.out_tree)):
            return Executable(call, bool(lapack))
        with ThreadPoolExecutor(1) as pool:
            pool.submit(meanwhile)
            compiled = lowered.compile(dict(options or {}))
    if name:
        with contextlib.suppress(Exception):  # not every back end can
            code = device.client.serialize_executable(compiled.runtime_executable())
            cache.write("xla", name, json.dumps(nesting).encode() + b"\n" + code)
    return Executable(compiled, bool(lapack))


def _setting(device: jax.Device, options: Mapping[str, Any] | None) -> str | None:
    """All that machine code depends on besides the function; or None if none is to be stored."""
    config = jax.config.values
    if (
        config["jax_compilation_cache_dir"] is not None
        or not config["jax_enable_compilation_cache"]
    ):
        return None
    if cache.folder() is None or device.platform != "cpu" or device.id:
        return None
    try:
        processor = machine.host(), os.cpu_count()
    except machine.NoMachineCode:
        return None
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    # Modules add their settings as they are imported, so only those that count are listed.
    names = ("enable_x64", "default_matmul_precision", "disable_most_optimizations")
    chosen = [getattr(jax.config, f"jax_{name}", config.get(f"jax_{name}")) for name in names]
    return repr((processor, versions, os.environ.get("XLA_FLAGS"), chosen, options))


def _arity(text: str) -> int:
    return text.partition("@main(")[2].partition("\n")[0].count("%arg")


def _nesting(tree: PyTreeDef) -> object:
    """A tree of plain tuples, lists and dicts as JSON values, in a list; or None for any other."""
    try:
        return [cache.packed(jax.tree.unflatten(tree, [0] * tree.num_leaves))]
    except TypeError:
        return None


def _load(
    name: str | None, device: jax.Device, tree: PyTreeDef | None = None
) -> Callable[..., Any] | None:
    """A stored function, whose results are nested as `tree` says, or else as its entry does."""
    if (entry := cache.read("xla", name)) is None:
        return None
    nesting, _, code = entry.partition(b"\n")
    if tree is None:
        tree = jax.tree.structure(cache.unpacked(json.loads(nesting)[0]))
    try:
        loaded = device.client.deserialize_executable(code, executable_devices=[device])
        execute = loaded.execute_sharded
    except Exception:  # compiling needs nothing of the back end's interface, which may change
        return None

    calls = itertools.count()

    def call(*arguments: object) -> Any:
        leaves = jax.tree.leaves(arguments)
        arrays = jax.device_put(leaves, device) if next(calls) < _FEW_CALLS else _as_arrays(leaves)
        shards = execute(arrays).disassemble_into_single_device_arrays()
        return jax.tree.unflatten(tree, [only for (only,) in shards])

    return call
