"""One writer to a folder at a time, without file locks, which many network file systems lack.

A writer leaves an empty file whose name says who it is, and goes ahead if it sees no other that is alive. On
the same machine that is a question about a process. From another, a claim is alive while it is being renewed.
"""

import hashlib
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from voxelzoo.models.checks import InputError

_PREFIX = ".voxelzoo-claim-"
_RENEWAL, _LAPSE = 5.0, 60.0  # seconds


def signature() -> str:
    """A part of a file's name that says which machine and process made it, and when."""
    return f"{_machine()}-{os.getpid()}-{int(time.time())}-{os.urandom(4).hex()}"


def abandoned(path: Path, signed: str, now: float) -> bool:
    """Whether the maker of a file is gone. `now` is the time on the file system's clock."""
    try:
        machine, process, made, *_ = signed.split("-")
        if machine != _machine():
            return now - path.stat().st_mtime > _LAPSE
        maker = psutil.Process(int(process))
        # A process that is younger than the file has only inherited the number.
        return maker.status() == psutil.STATUS_ZOMBIE or maker.create_time() > int(made) + 5
    except psutil.AccessDenied:
        return now - path.stat().st_mtime > _LAPSE
    except (psutil.NoSuchProcess, FileNotFoundError, ValueError):
        return True


@contextmanager
def claimed(folder: Path) -> Iterator[Path]:
    """Own a folder for a block, and give the claim. A folder that this makes is removed if it stays empty."""
    claim = folder.absolute() / f"{_PREFIX}{signature()}"
    with ExitStack() as stack:
        for made in reversed([path for path in claim.parents if not path.exists()]):
            stack.callback(_remove_if_empty, made)
        stack.callback(claim.unlink, missing_ok=True)
        if rival := _contest(claim):
            machine, process, *_ = rival.name.removeprefix(_PREFIX).split("-")
            if machine == _machine():
                raise InputError(f"{folder} is in use by process {process}. Wait, or choose another folder.")
            raise InputError(
                f"{folder} is in use by a command on another machine. Wait, or choose another folder. "
                f"If that command was killed, its claim lapses within {_LAPSE:.0f} s."
            )
        stack.enter_context(_renewed(claim))
        yield claim


def _contest(claim: Path) -> Path | None:
    """Make a claim, or give the one that stands in its way. Two that meet step back for a random moment."""
    for attempt in range(4):
        time.sleep(attempt and os.urandom(1)[0] / 2000)
        claim.parent.mkdir(parents=True, exist_ok=True)
        claim.touch()
        now, rival = claim.stat().st_mtime, None
        for other in set(claim.parent.glob(f"{_PREFIX}*")) - {claim}:
            if abandoned(other, other.name.removeprefix(_PREFIX), now):
                other.unlink(missing_ok=True)
            else:
                rival = other
        if rival is None:
            return None
        claim.unlink()
    return rival


@contextmanager
def _renewed(claim: Path) -> Iterator[None]:
    def renew() -> None:
        while not over.wait(_RENEWAL):
            with suppress(OSError):
                os.utime(claim)

    over = threading.Event()
    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        over.set()


def _machine() -> str:
    """Containers may share a host name, but then they number their processes apart."""
    place = socket.gethostname()
    with suppress(OSError):
        place += str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(os.fsencode(place)).hexdigest()[:8]


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
