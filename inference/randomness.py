"""Seeding that leaves the caller's random generators as they were, and turns for the threads that need it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

import numpy as np
import pyro
import torch
from pyro import poutine

_TURN = threading.Lock()
_has_turn = ContextVar("has_turn", default=False)


@contextmanager
def turn(lent: bool = False) -> Iterator[None]:
    """A block that no other thread's overlaps. Pyro's handlers and torch's generator belong to the process.

    A thread that works for one that has the turn and is waiting for it, as a Dask worker may, is `lent` it.
    """
    with nullcontext() if lent or _has_turn.get() else _TURN:
        token = _has_turn.set(True)
        try:
            yield
        finally:
            _has_turn.reset(token)


@contextmanager
def isolated(*keys: int) -> Iterator[None]:
    """A block with torch seeded from `keys`, gradients on, and none of the caller's Pyro state."""
    with turn(), torch.random.fork_rng(_gpus()), torch.enable_grad(), poutine.block(hide_fn=lambda _: True):
        reseed(int(np.random.SeedSequence(keys).generate_state(1)[0]))
        with pyro.get_param_store().scope():
            yield


def reseed(seed: int) -> None:
    """Seed torch. Call it only inside `isolated`."""
    torch.default_generator.manual_seed(seed)
    for device in _gpus():
        torch.cuda.default_generators[device].manual_seed(seed)


def draw_seed() -> int:
    """A seed for another generator, drawn from torch's."""
    return int(torch.randint(2**31 - 1, (), device="cpu"))


def _gpus() -> range:
    return range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
