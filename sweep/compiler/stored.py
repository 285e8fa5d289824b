"""Finding a computation's kernels on disk, without the tracing that would give their text."""

import contextlib
import json
from collections.abc import Callable
from typing import NamedTuple

from sweep import cache
from sweep.compiler import machine
from sweep.compiler.kernels import Kernel


def stored[Bundle: NamedTuple](
    key: tuple | None, kind: type[Bundle], build: Callable[[], Bundle]
) -> Bundle:
    """`build()`, or what it gave an earlier process. Its fields are kernels or plain data.

    `key` must hold all that the result depends on; with None, nothing is stored.
    """
    name = key and cache.lasting_key(kind.__name__, machine.origin(machine.host()), *key)
    if entry := cache.read("plans", name or None):
        kernels, data = map(cache.unpacked, json.loads(entry))
        kernels = {field: Kernel.restored(record) for field, record in kernels.items()}
        if all(kernels.values()):
            return kind(**kernels, **data)  # type: ignore[call-overload]
    bundle = build()
    if name:
        data = bundle._asdict()
        kernels = {k: data.pop(k).record() for k in list(data) if isinstance(data[k], Kernel)}
        with contextlib.suppress(TypeError):
            cache.write("plans", name, json.dumps(cache.packed([kernels, data])).encode())
    return bundle
