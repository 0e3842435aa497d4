"""Saved fits and checkpoints: netCDF files that are written whole, and checked whole when they are read."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import h5netcdf
import xarray as xr

from voxelzoo.files import interrupts, manifest
from voxelzoo.files.atomic import replacing
from voxelzoo.files.seal import is_sealed, seal
from voxelzoo.files.tables import PathLike, existing
from voxelzoo.models.checks import InputError
from voxelzoo.models.records import Record

R = TypeVar("R", bound=Record)

FORMAT_VERSION = 2

_IN_MEMORY_BYTES = 256 * 2**20
"""A file up to this size is read whole. A larger one stays open, and subjects are read on demand."""


def write(
    path: PathLike, contents: dict[str, Any], summary: xr.Dataset | None = None, kind: str = "fit"
) -> None:
    """Write `contents`, one subject at a time. `summary` goes at the root, where any reader sees it."""
    root = (xr.Dataset() if summary is None else summary).assign_attrs(
        format=f"voxelzoo {kind}", format_version=FORMAT_VERSION
    )
    with interrupts.held(), replacing(path) as partial:
        with _Patient(partial, "w+") as stream, h5netcdf.File(stream, "w") as file:
            # `to_netcdf` would ask any Dask cluster that is connected for a lock on the stream.
            root.dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"))
            manifest.encode(file, contents)
        seal(partial)


def read(path: PathLike, kind: str = "fit") -> dict[str, Any]:
    """The `contents` that `write` was given."""
    path = existing(path)
    on_demand = kind == "fit" and path.stat().st_size > _IN_MEMORY_BYTES
    with interrupts.heeded(), manifest.readable(path), path.open("rb") as stream:
        sealed = is_sealed(stream)  # first, since HDF5 can crash or hang on a damaged file
        stream.seek(0)
        # HDF5 takes no lock on a stream.
        file = _kept_open(path) if on_demand else h5netcdf.File(stream, "r")
        try:
            _check_format(file, path, kind, sealed)
            return manifest.decode(file, path, on_demand)
        finally:
            if not on_demand:
                file.close()


def is_saved(path: Path, kind: str) -> bool:
    """Whether `write` made this file, even if it has since been damaged."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f"voxelzoo {kind}".encode() in file.read(2**16)


def spooled(record: R) -> R:
    """A copy whose subjects no longer depend on what made them. If they are large, they stay on disk."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        write(Path(folder, "spool.nc"), {"record": record})
        return read(Path(folder, "spool.nc"))["record"]


def _kept_open(path: Path) -> h5netcdf.File:
    """The usual way comes first, since HDF5 refuses to have one file open both with locks and without."""
    try:
        return h5netcdf.File(path, "r")
    except OSError:
        return h5netcdf.File(path, "r", locking=False)


def _check_format(file: h5netcdf.File, path: Path, kind: str, sealed: bool) -> None:
    if file.attrs.get("format") != f"voxelzoo {kind}":
        raise InputError(f"{path}: this netCDF file is not a saved {kind}.")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path}: saved in format {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade voxelzoo."
        )
    if version != 1 and not sealed:
        raise ValueError("it was cut short, or changed by another program")


class _Patient(io.FileIO):
    """A file that keeps a failure to write until it is closed. HDF5 can crash if it sees one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._noting():
            while rest:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._noting():
            super().truncate(size)
        return size or 0

    def __exit__(self, *details: Any) -> None:
        self.close()
        if self.error:
            raise self.error

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error
