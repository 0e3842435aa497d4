"""Seeding that leaves the caller's random generators as they were."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyro
import torch
from pyro import poutine


@contextmanager
def isolated(*keys: int) -> Iterator[None]:
    """A block with torch seeded from `keys`, gradients on, and none of the caller's Pyro state."""
    with torch.random.fork_rng(_gpus()), torch.enable_grad(), poutine.block(hide_fn=lambda _: True):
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
