"""Computing on this machine's threads."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Protocol

from sweep._stack import with_room
from sweep.design import Design
from sweep.errors import users_frame, work_for
from sweep.runner.pieces import Piece, Recipe, Settled
from sweep.task import Choice, Stop, Task

POLL_SECONDS = 0.1
_PIECE_BYTES = 2**24


class Crew(Protocol):
    """Whatever computes the pieces: threads here, or a cluster."""

    @property
    def threads(self) -> int: ...

    def start(self, earlier: Choice | None, chunk: int | None, idle: Callable[[], None]) -> Settled:
        """Compile, with an earlier run's choices if given. `idle` is called while waiting."""

    def most_rows(self, row_bytes: int) -> int: ...

    def submit(self, span: range) -> Any: ...

    def collect(self, job: Any, idle: Callable[[], None]) -> Piece: ...

    def close(self) -> None: ...


class Threads:
    """Even compiling is done off the main thread, which thus stays free to answer Ctrl-C."""

    def __init__(
        self, task: Task, design: Design, recipe: Recipe, accept: Callable[[Piece], Piece]
    ) -> None:
        self.task, self.design, self.recipe, self.accept = task, design, recipe, accept
        self.stop = Stop()
        self.pool = _pool(1)

    @property
    def threads(self) -> int:
        return self.worker.threads

    def start(self, earlier: Choice | None, chunk: int | None, idle: Callable[[], None]) -> Settled:
        self.worker = self.collect(
            self.pool.submit(with_room, self.task.start, self.design.size, earlier), idle
        )
        if self.threads > 1 and self.design.size > 1:
            self.pool.shutdown(wait=False)
            self.pool = _pool(self.threads)
        self.settled = Settled.of(self.worker, chunk)
        return self.settled

    def most_rows(self, row_bytes: int) -> int:
        return min(self.settled.chunk, _PIECE_BYTES // row_bytes)

    def submit(self, span: range) -> Future[Piece]:
        return self.pool.submit(
            with_room,
            lambda: self.accept(self.recipe.compute(self.worker, self.design, span, self.stop)),
        )

    def collect(self, job: Future[Any], idle: Callable[[], None]) -> Any:
        while not job.done() and not wait([job], POLL_SECONDS).done:
            idle()
        return job.result()

    def close(self) -> None:
        self.stop.set()
        self.pool.shutdown(wait=False, cancel_futures=True)


def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "sweep", work_for, (users_frame(),))
