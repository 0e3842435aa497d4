"""Ctrl-C that always stops the work, and never in the middle of a step that must be whole.

Python drops a KeyboardInterrupt that is raised in a finaliser or in a callback from C, and HDF5 runs many of
both. So a key press is also noted, and raised again by the next `check`.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Keyboard(threading.local):
    pressed = False
    holding = False


_keyboard = _Keyboard()


@contextmanager
def heeded() -> Iterator[None]:
    """A block that ends in KeyboardInterrupt if Ctrl-C was pressed. A program's own handler is left alone."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _note)
    try:
        yield
        check()
    except Exception:
        check()  # a library may have turned it into an error of its own
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _keyboard.pressed = False


@contextmanager
def held() -> Iterator[None]:
    """A block in which Ctrl-C waits for a `check`, or for the block's end."""
    with heeded():
        before, _keyboard.holding = _keyboard.holding, True
        try:
            yield
        finally:
            _keyboard.holding = before
        if not before:
            check()


def check() -> None:
    """Stop here if Ctrl-C has been pressed."""
    if _keyboard.pressed:
        raise KeyboardInterrupt


def _note(*details: object) -> None:
    _keyboard.pressed = True
    if not _keyboard.holding:
        raise KeyboardInterrupt
