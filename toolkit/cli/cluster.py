"""The Dask cluster that `--workers` or `--scheduler` asks for."""

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from voxelzoo.files.memory import available
from voxelzoo.models.checks import InputError, require_count


@contextmanager
def connected(arguments: Namespace) -> Iterator[Any]:
    """A client, or None if the work is to be done in this process."""
    if arguments.workers is None and arguments.scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--workers and --scheduler need Dask. Install voxelzoo with its `dask` extra."
        ) from error
    if arguments.scheduler is not None:
        try:
            client = Client(arguments.scheduler, timeout=15)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {arguments.scheduler}.") from error
    else:
        require_count("--workers", arguments.workers)
        client = _local(arguments.workers)
    with client:
        yield client


def _local(n_workers: int) -> Any:
    """Workers that share the cores and memory that this process may use, which may be part of a machine's."""
    from dask.system import cpu_count
    from distributed import Client

    threads = str(max(min(cpu_count() // n_workers, torch.get_num_threads()), 1))
    environment = {f"{library}_NUM_THREADS": threads for library in ("OMP", "MKL", "OPENBLAS")}
    before = dict(os.environ)
    os.environ.update(environment)  # Dask's nanny sets each of them to 1 unless it is set
    try:
        return Client(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit=available() // n_workers,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=logging.ERROR,
        )
    finally:
        for name in environment:
            del os.environ[name]
        os.environ.update(before)
