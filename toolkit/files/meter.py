"""Progress bars for the long stages around a fit, such as reading. Quick stages show none."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_PATIENCE = 2.0  # seconds before a bar appears

_shown = ContextVar("shown", default=False)


@contextmanager
def meters_shown(shown: bool = True) -> Iterator[None]:
    """Show the meters of a block on standard error, or hide them. By default they are hidden."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def meter(description: str, total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """A function that counts steps towards `total`. Any thread may call it."""
    if not _shown.get():
        yield lambda steps: None
        return
    lock, interval = threading.Lock(), 0.2 if sys.stderr.isatty() else _PATIENCE
    with tqdm(
        desc=description, total=total, unit=f" {unit}", delay=_PATIENCE, mininterval=interval, leave=False
    ) as bar:

        def advance(steps: int) -> None:
            with lock:
                bar.update(steps)

        yield advance
