"""Refusing work that cannot fit in memory, before anything is allocated."""

import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from voxelzoo.models.checks import InputError

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available() -> int:
    """The bytes that this process could still get, under the machine's, its job's and its own limit."""
    limits = [psutil.virtual_memory().total, *_group_limits(_GROUPS, _MEMBERSHIP)]
    if sys.platform == "linux":
        process = psutil.Process()
        if (own := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(max(own - process.memory_info().vms, 0))
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str = "", limit: int | None = None) -> None:
    """Refuse `what` if it needs more than `limit`, which is by default what this process can get."""
    if n_bytes > (limit := available() if limit is None else limit):
        message = f"{what} needs about {in_words(n_bytes)} of memory, but there is only {in_words(limit)}."
        raise InputError(f"{message} {remedy}".strip())


def in_words(n_bytes: float) -> str:
    """A size such as "3.2 GB"."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:,.1f} TB"


@cache
def _group_limits(groups: Path, membership: Path) -> list[int]:
    """The limits of this process's cgroup and of each one above it. SLURM and systemd set them midway."""
    files, limits = [groups / "memory.max", groups / "memory/memory.limit_in_bytes"], []
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            levels = [own := Path(path.lstrip("/")), *own.parents]
            if not controllers:
                files += [groups / level / "memory.max" for level in levels]
            elif "memory" in controllers.split(","):
                files += [groups / controllers / level / "memory.limit_in_bytes" for level in levels]
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return limits
