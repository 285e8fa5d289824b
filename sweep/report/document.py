"""What a report is made of, whatever it is about. All text in it is plain text."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from sweep import shell
from sweep.errors import SweepError, SweepWarning
from sweep.report.equations import Equations
from sweep.report.line_breaks import fresh_names
from sweep.report.tables import ReportTable


class Text:
    """A paragraph, from pieces that may each be what a table's cell may be."""

    def __init__(self, *pieces: object) -> None:
        self.pieces = pieces


class Notice(Text):
    """A paragraph that must not be missed: a warning, or why a part is left out."""


class Subheading(Text):
    """The title of a part of a section."""


@dataclass(frozen=True)
class Listing:
    """The text of a file, as it is."""

    text: str


Part = Equations | ReportTable | Figure
Block = Text | Listing | Part


@dataclass
class Section:
    title: str
    blocks: list[Block] = field(default_factory=list)
    commands: list[str] = field(default_factory=list)
    # The blocks that can be had as files, each with the stem of its file's name.
    named: list[tuple[str, Part]] = field(default_factory=list)
    # Other forms of those blocks, by the file's name. They are made only if they are asked for.
    files: dict[str, Callable[[], bytes]] = field(default_factory=dict)

    def add(self, *blocks: Text | Listing, **named: Part) -> None:
        self.blocks += blocks
        self.add_named(named)

    def add_named(self, parts: Mapping[str, Part]) -> None:
        self.blocks += parts.values()
        self.named += parts.items()

    @property
    def figures(self) -> list[Figure]:
        return [block for block in self.blocks if isinstance(block, Figure)]

    def reproduced_by(self, *words: str) -> None:
        self.commands.append(shell.command(["sweep", *words]))


@dataclass(frozen=True)
class Document:
    title: str
    opening: Sequence[Text]
    sections: Sequence[Section]

    def __post_init__(self) -> None:
        blocks = [x for part in self.sections for x in part.blocks if isinstance(x, Equations)]
        # One run of names serves the whole document, so that each stands for one thing.
        fresh = fresh_names(name for block in blocks for name in block.names())
        for block in blocks:
            block.fit(fresh)


@contextmanager
def attempt(section: Section, loss: str = "Left out") -> Iterator[None]:
    """Put into `section` the reason for a refusal, and the warnings, of the work done inside."""
    refusal = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SweepWarning)
        try:
            yield
        except SweepError as error:
            refusal.append(f"{loss}. {error}")
    ours = (str(w.message) for w in caught if issubclass(w.category, SweepWarning))
    section.add(*map(Notice, dict.fromkeys([*ours, *refusal])))


def listed(items: Iterable[object], separator: str = ", ") -> list[object]:
    """Pieces for a `Text`, with `separator` between them."""
    return [piece for item in items for piece in (separator, item)][1:]
