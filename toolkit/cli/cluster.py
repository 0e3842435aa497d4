"""The Dask cluster that `--workers` or `--scheduler` asks for."""

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from voxelzoo.models.checks import InputError, require_count


@contextmanager
def connected(arguments: Namespace) -> Iterator[Any]:
    """A client, or None if the work is to be done in this process."""
    if arguments.workers is None and arguments.scheduler is None:
        yield None
        return
    try:
        import dask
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
        threads = str(max((os.cpu_count() or 1) // arguments.workers, 1))
        environment = {
            f"distributed.nanny.pre-spawn-environ.{name}_NUM_THREADS": threads for name in ("OMP", "MKL")
        }
        with dask.config.set(environment):
            local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
            client = Client(n_workers=arguments.workers, threads_per_worker=1, **local)
    with client:
        yield client
