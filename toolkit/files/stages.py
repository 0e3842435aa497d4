"""The stages of a command: the seconds that each takes, and its progress while it lasts.

Code marks its work with `stage` or `counted`. Outside a `timed` block they cost next to nothing.
"""

import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from voxelzoo.files import interrupts

T = TypeVar("T")

_QUIET_SECONDS = 0.5
"""A terminal shows a stage once it has lasted this long."""
_LOG_SECONDS = (2.0, 30.0)
"""A log gets a line once a stage has lasted the first of these, and then at intervals of the second."""


@dataclass(eq=False)
class Stage:
    """A stage that is under way. `done` of its `total` steps are over, and `detail` may say more."""

    name: str
    total: int | None = None
    done: int = 0
    detail: str = ""
    began: float = field(default_factory=time.perf_counter)
    inner_seconds: float = 0.0
    logged: int = 0

    def advance(self, steps: int = 1) -> None:
        """Count some steps as done. Any thread may call it."""
        self.done += steps
        interrupts.check()

    def seconds(self) -> float:
        """How long it has lasted."""
        return time.perf_counter() - self.began

    def __str__(self) -> str:
        count = f"{self.done}/{self.total}" if self.total else ""
        return "  ".join(
            filter(None, [self.name.capitalize(), count, self.detail, f"{self.seconds():.0f} s"])
        )


@dataclass
class _Clock:
    shown: bool
    seconds: dict[str, float] = field(default_factory=dict)
    under_way: list[Stage] = field(default_factory=list)


_clock: ContextVar[_Clock | None] = ContextVar("clock", default=None)


@contextmanager
def timed(show: bool = False) -> Iterator[dict[str, float]]:
    """Gives the seconds of a block's stages by name, as they end. With `show`, it displays their progress.

    Between the stages of an enclosing block it joins that block. Within one, its time counts as that stage's.
    """
    outer = _clock.get()
    if outer and not outer.under_way and outer.shown >= show:
        yield outer.seconds
        return
    clock = _Clock(show or bool(outer and outer.shown))
    with ExitStack() as stack:
        stack.enter_context(interrupts.heeded())
        stack.callback(_clock.reset, _clock.set(clock))
        if show and not (outer and outer.shown):
            stack.enter_context(_displayed(clock.under_way))
        yield clock.seconds


@contextmanager
def stage(name: str, total: int | None = None) -> Iterator[Stage]:
    """Mark a block as a stage, such as "reading". The time of a stage inside it counts for the inner one."""
    own, clock = Stage(name, total), _clock.get() or _Clock(False)
    interrupts.check()
    clock.under_way.append(own)
    try:
        yield own
    finally:
        clock.under_way.remove(own)
        elapsed = own.seconds()
        clock.seconds[name] = clock.seconds.get(name, 0.0) + elapsed - own.inner_seconds
        for outer in clock.under_way[-1:]:
            outer.inner_seconds += elapsed


def counted(name: str, items: Collection[T]) -> Iterator[T]:
    """The items, as the steps of a stage."""
    with stage(name, len(items)) as own:
        for item in items:
            yield item
            own.advance()


@contextmanager
def _displayed(under_way: list[Stage]) -> Iterator[None]:
    """A bar on a terminal's standard error, and otherwise lines on standard output."""
    with _bar(under_way) if sys.stderr.isatty() else _log(under_way):
        yield


@contextmanager
def _bar(under_way: list[Stage]) -> Iterator[None]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def picture() -> Table:
        grid, stages = Table.grid(padding=(0, 2)), list(under_way)
        if stages and stages[0].seconds() > _QUIET_SECONDS:
            grid.add_row(ProgressBar(stages[-1].total, stages[-1].done, width=24), Text(str(stages[-1])))
        return grid

    console = Console(stderr=True)
    with Live(console=console, get_renderable=picture, transient=True, redirect_stdout=sys.stdout.isatty()):
        yield


@contextmanager
def _log(under_way: list[Stage]) -> Iterator[None]:
    def watch() -> None:
        while not over.wait(0.2):
            stages = list(under_way)
            due = [own for own in stages if own.seconds() > _LOG_SECONDS[0] + own.logged * _LOG_SECONDS[1]]
            for own in due:
                own.logged += 1
            if due:
                print(stages[-1], flush=True)

    over = threading.Event()
    (thread := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        over.set()
        thread.join()
