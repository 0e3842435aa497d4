"""Refusing work that cannot fit in memory, before anything is allocated."""

import sys
from pathlib import Path

import psutil

from voxelzoo.models.checks import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """The bytes that this process could still get, under the machine's, its container's and its own limit."""
    limits = [psutil.virtual_memory().total]
    for path in filter(Path.is_file, map(Path, _CONTAINER_LIMITS)):
        if (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    if sys.platform == "linux":
        process = psutil.Process()
        if (own := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(max(own - process.memory_info().vms, 0))
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str = "") -> None:
    """Refuse `what` if it needs more than there is."""
    if n_bytes > (limit := available()):
        message = f"{what} needs about {in_words(n_bytes)} of memory, but there is only {in_words(limit)}."
        raise InputError(f"{message} {remedy}".strip())


def in_words(n_bytes: float) -> str:
    """A size such as "3.2 GB"."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if n_bytes < 1000:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:,.1f} TB"
