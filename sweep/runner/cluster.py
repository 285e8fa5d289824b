"""Computing on a Dask cluster. Workers get the task and ranges of rows, and send results back."""

import importlib
import logging
import site
import socket
import sys
import sysconfig
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from sweep._version import __version__
from sweep.design import Design
from sweep.errors import SweepError, warn
from sweep.runner.pieces import Piece, Recipe, Settled
from sweep.runner.progress import Progress
from sweep.runner.threads import POLL_SECONDS
from sweep.task import Choice, Task

try:
    import cloudpickle
    import distributed
except ImportError:
    raise SweepError(
        "A scheduler needs Dask. Install it with: pip install 'episweep[cluster]'"
    ) from None

CONNECT_SECONDS = 5
_CENSUS_SECONDS = 1.0
# Larger than on threads, since each piece costs a few milliseconds of messages.
_PIECE_BYTES = 2**25
_AGAIN = "run the same command again; a result with a path resumes."
_pickling = threading.Lock()


class Cluster:
    def __init__(
        self,
        scheduler: Any,
        task: Task,
        design: Design,
        recipe: Recipe,
        accept: Callable[[Piece], Piece],
        display: Progress,
    ) -> None:
        self.design, self.accept, self.display = design, accept, display
        self.token = uuid.uuid4().hex
        self.pickled = _pickled((task, None if design.given else design, recipe, design.size))
        self.stack = ExitStack()
        given = isinstance(scheduler, distributed.Client)
        self.client = scheduler if given else self.stack.enter_context(_connection(scheduler))
        if self.client.status != "running" or self.client.asynchronous:
            raise SweepError(
                "The Dask client is closed or asynchronous. Give an ordinary open one."
            )
        self.address = self.client.scheduler.address
        self.entry = _entry(__version__)
        self.jobs: set[Any] = set()
        self.workers: dict[str, int] = {}
        self.counted = 0.0

    @property
    def threads(self) -> int:
        self._census()
        return max(sum(self.workers.values()), 1)

    def start(self, earlier: Choice | None, chunk: int | None, idle: Callable[[], None]) -> Settled:
        with self._explained():
            if workers := list(self.client.nthreads()):
                self.client.run(self.entry, workers=workers)
            # A task's result, unlike scattered data, comes back when its worker dies.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self.parcel = self._submit(lambda *parcel: parcel, self.token, self.pickled)
            job = self._submit(self.entry, "start", self.parcel, earlier, chunk)
        self.settled, messages = self._result(job, idle)
        for message in messages:
            warn(message)
        return self.settled

    def most_rows(self, row_bytes: int) -> int:
        # Given rows travel through the scheduler, which warns of more than 10 MB.
        given = 2**20 // len(self.design.names) if self.design.given else _PIECE_BYTES
        return min(_PIECE_BYTES // row_bytes, given)

    def submit(self, span: range) -> Any:
        given = self.design.rows(span.start, span.stop) if self.design.given else None
        with self._explained():
            arguments = "compute", self.parcel, self.settled.choice, span, given
            return self._submit(self.entry, *arguments, priority=-span.start)

    def collect(self, job: Any, idle: Callable[[], None]) -> Piece:
        return self.accept(self._result(job, idle))

    def close(self) -> None:
        for job in self.jobs:
            job.release()
        self.stack.close()

    def _submit(self, function: Callable[..., Any], *arguments: Any, priority: int = 0) -> Any:
        key = f"sweep-{uuid.uuid4().hex}"
        job = self.client.submit(function, *arguments, key=key, priority=priority)
        self.jobs.add(job)
        return job

    def _result(self, job: Any, idle: Callable[[], None]) -> Any:
        while not job.done():
            with self._explained(), suppress(TimeoutError):
                job.exception(timeout=POLL_SECONDS)
            self._census()
            idle()
        with self._explained():
            result = job.result()
        self.jobs.remove(job)
        job.release()
        return result

    def _census(self) -> None:
        """Workers come and go, and under a batch system may take hours to come."""
        if time.monotonic() - self.counted < _CENSUS_SECONDS:
            return
        with self._explained():
            workers = self.client.nthreads()
        if not workers and (self.workers or not self.counted):
            self.display.note(f"Waiting for workers to join {self.address}.")
        self.workers, self.counted = workers, time.monotonic()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        lost = SweepError(f"The scheduler at {self.address} was lost. Start it, and {_AGAIN}")
        if self.client.status != "running":
            raise lost
        try:
            yield
        except distributed.KilledWorker:
            raise SweepError(
                "Several workers died on the same rows. They may be short of memory: look at "
                f"their logs, and {_AGAIN}"
            ) from None
        except CancelledError:
            if self.client.status == "running":
                raise SweepError(
                    f"The work was cancelled on the cluster. To go on, {_AGAIN}"
                ) from None
            raise lost from None
        except RuntimeError as error:
            if str(error).startswith("The worker "):
                raise SweepError(str(error)) from None
            raise
        except Exception:
            if self.client.status != "running":
                raise lost from None
            raise


@contextmanager
def _connection(address: Any) -> Iterator[Any]:
    """A client of our own. Its log would only add tracebacks to our messages."""
    if not isinstance(address, str) or not address.strip():
        raise SweepError(
            f'scheduler is {address!r}. Give an address such as "tcp://127.0.0.1:8786", or a '
            "distributed.Client."
        )
    with ExitStack() as stack:
        log = logging.getLogger("distributed.client")
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError, ImportError) as error:
            raise SweepError(
                f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and "
                f"give the address that it prints, such as tcp://127.0.0.1:8786. ({error})"
            ) from None
        try:
            yield client
        finally:
            with suppress(OSError, TimeoutError, CancelledError):
                client.close(timeout=1)


def _entry(version: str) -> Callable[..., Any]:
    """The function that workers call. It travels by value, so a worker without us can say so."""

    def entry(name: str = "", *arguments: Any) -> Any:
        try:
            found = f"episweep {importlib.import_module('sweep._version').__version__}"
        except ImportError:
            found = "no episweep"
        if found != f"episweep {version}":
            raise RuntimeError(
                f"The worker on {socket.gethostname()} has {found}, but this machine has episweep "
                f"{version}. Install the same version on every worker."
            )
        if name:
            return getattr(importlib.import_module("sweep.runner.remote"), name)(*arguments)
        return None

    return entry


def _pickled(value: Any) -> bytes:
    """A pickle with the user's own modules inside it, since workers may not see their files."""
    paths = sysconfig.get_paths()
    installed = (paths["stdlib"], paths["platstdlib"], *site.getsitepackages())
    with _pickling:
        already = cloudpickle.list_registry_pickle_by_value()
        own = [
            module
            for name, module in list(sys.modules.items())
            if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
            and file.endswith(".py")
            and not (file.startswith(installed) or "site-packages" in file)
            and name.partition(".")[0] != "sweep"
            and name == module.__name__
            and name not in already
        ]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(value)
        except Exception as error:
            raise SweepError(
                f"The model cannot be sent to the workers: {error}. Let its function use only "
                "numbers, arrays and other functions."
            ) from None
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)
