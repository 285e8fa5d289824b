"""From a task and a design to a finished result."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import closing
from itertools import islice
from typing import TYPE_CHECKING, Any

from sweep.design import Design
from sweep.errors import SweepError, warn
from sweep.runner import layout
from sweep.runner.pieces import Pace, Recipe
from sweep.runner.progress import Progress
from sweep.runner.signals import orderly_termination
from sweep.runner.sinks import Disk, Finish, Memory, Sink
from sweep.runner.threads import Crew, Threads
from sweep.store import Result, negative, provenance
from sweep.store.files import Files
from sweep.store.tally import Tally
from sweep.store.variables import Pending
from sweep.task import Choice, Task

if TYPE_CHECKING:
    import xarray

# Pieces in flight for each thread. It bounds the memory, and the work that a crash can lose.
AHEAD = 3


def execute(task: Task, design: Design, **options: Any) -> "xarray.Dataset":
    """`carry_out`, with the result as a Dataset."""
    return carry_out(task, design, **options).to_dataset()


def carry_out(
    task: Task,
    design: Design,
    *,
    path: Any = None,
    force: bool = False,
    progress: bool | None = None,
    scheduler: Any = None,
    experiment: str | None = None,
    engine: str = "auto",
    kind: str = "sweep",
    finish: Finish | None = None,
    explain: Callable[[Result], str] | None = None,
) -> Result:
    """Compute `task` on every row of `design`, and warn of any runs that fail.

    Args:
        path: a file to stream to. An unfinished run of the same experiment resumes, and a finished
            one is returned as it is.
        force: replace what is at `path`, once the new result is finished.
        experiment: the text of the experiment file or command, for the record.
        engine: the one that the user asked for, to warn of a file that was begun on another.
        kind: the attribute `kind`, unless the task describes its own.
        finish: from the Dataset of all runs to a Dataset of more variables and attributes.
        explain: gives the warning about failed runs, if it knows more than their statuses say.
    """
    described, drawn = task.describe(), design.describe()
    variables = layout.variables(task, design, described.get("model"))
    identity = provenance.as_attrs({"kind": kind, "design": drawn, **described})
    attrs = provenance.common() | identity | {"experiment": experiment or ""}
    attrs |= {"runs": design.size, "complete": 0}
    if "seed" in drawn:
        attrs["seed"] = drawn["seed"]
    plan = Result(variables, attrs)
    with closing(Progress(design.size, progress)) as display:
        job = _Job(task, design, plan, display, scheduler, finish)
        if path is None:
            result = job.run(Memory(plan, design.size), {})
        else:
            result = _into_file(job, Files.of_result(path), identity, force, engine)
    if job.tally.failed:
        message = explain(result) if explain else ""
        warn((message or job.tally.message(design.size)) + job.remark)
    negative.warn_of(result.attrs)
    return result


class _Job:
    def __init__(
        self,
        task: Task,
        design: Design,
        plan: Result,
        display: Progress,
        scheduler: Any,
        finish: Finish | None,
    ) -> None:
        self.task, self.design, self.plan, self.display = task, design, plan, display
        self.scheduler, self.finish = scheduler, finish
        self.tally, self.remark = Tally(), ""
        self.negative = negative.NegativeStates()
        filled = {
            name: variable
            for name, variable in plan.variables.items()
            if isinstance(variable.data, Pending) and not variable.data.values
        }
        self.recipe = Recipe(
            {name: variable.data.dtype for name, variable in filled.items()},
            {name: j for j, name in enumerate(design.names) if name in filled},
        )
        self.row_bytes = sum(variable.nbytes for variable in filled.values()) // design.size

    def run(self, sink: Sink, earlier: Mapping[str, Any]) -> Result:
        """Compute the rows that an `earlier` run, with these attributes, has left."""
        done, size = earlier.get("runs_done", 0), self.design.size

        def idle() -> None:
            sink.tick()
            self.display.tick()

        with closing(self._crew(sink)) as crew:
            # A file that does not record its first method is older than the Taylor method.
            first_method = earlier.get("first_method", "tsit5")
            choice = Choice(earlier["engine"], first_method) if earlier else None
            settled = crew.start(choice, earlier.get("chunk"), idle)
            sink.open(
                {**settled.choice._asdict(), "device": settled.device, "chunk": settled.chunk}
            )
            began = time.perf_counter()
            self.display.begin(done, self.tally.failed)
            pace = Pace(settled, crew.most_rows(self.row_bytes), crew.threads)
            spans = pace.spans(done, size)
            flying: deque[Any] = deque()
            while True:
                pace.threads = crew.threads
                ahead = AHEAD if pace.rate else 1  # the first pieces are small, to learn the pace
                room = max(ahead * pace.threads - len(flying), 0)
                flying.extend(crew.submit(span) for span in islice(spans, room))
                if not flying:
                    break
                piece = crew.collect(flying.popleft(), idle)
                self.negative.add(piece.negative)
                sink.commit(piece)
                pace.learn(piece)
                self.tally.counts += piece.tally.counts
                self.display.update(piece.stop, self.tally.failed)
        seconds = time.perf_counter() - began
        self.display.close()
        totals = {"complete": 1, "runs_done": size, "runs_failed": self.tally.failed}
        result = sink.finish(totals | self.negative.attrs(), self.finish)
        result.computed, result.seconds = size - done, seconds
        return result

    def _crew(self, sink: Sink) -> Crew:
        if self.scheduler is None:
            return Threads(self.task, self.design, self.recipe, sink.accept)
        from sweep.runner.cluster import Cluster

        return Cluster(
            self.scheduler, self.task, self.design, self.recipe, sink.accept, self.display
        )


def _into_file(
    job: _Job, files: Files, identity: dict[str, str], force: bool, engine: str
) -> Result:
    size, display = job.design.size, job.display
    identity["design_hash"] = job.plan.attrs["design_hash"] = provenance.digest(job.design.data())
    with orderly_termination(), files.locked():
        sink = Disk(job.plan, files, identity, force)
        if earlier := sink.earlier:
            if engine not in ("auto", earlier.attrs["engine"]):
                warn(
                    f"{files.given} keeps the engine that it was begun on: "
                    f"{earlier.attrs['engine']}, not {engine}. To change it, choose another file."
                )
            job.tally = Tally.total(earlier.variables["status"].blocks())
            if earlier.attrs["complete"]:
                negative.NegativeStates(files, resume=True).discard()
                again = "Only its renaming was left." if force else "--force computes it again."
                display.note(f"{files.given} is finished already. {again}")
                return earlier
            done = earlier.attrs["runs_done"]
            display.note(f"Resuming {files.given}: {done:,} of {size:,} runs are done.")
        try:
            job.negative = negative.NegativeStates(files, resume=earlier is not None)
            result = job.run(sink, earlier.attrs if earlier else {})
        except BaseException as error:
            display.close()
            if not (saved := sink.abandon()):
                job.negative.discard()
            elif not isinstance(error, SweepError):
                display.note(
                    f"{saved:,} of {size:,} runs are saved in {files.partial}. "
                    "Run the same command again to resume."
                )
            raise
        finally:
            if earlier:
                earlier.close()
        job.negative.discard()
    if result.path != files.finished:
        job.remark = f" {files.given} is kept as it was, and this result is in {result.path}."
    return result
