"""Records in a netCDF file, without pickle.

Arrays are netCDF variables. A JSON manifest holds everything else, and says how the pieces nest. It can
name only subclasses of `Record` that are already defined, so reading imports and runs nothing.
"""

import dataclasses
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import torch
import xarray as xr

from voxelzoo.files.atomic import replacing
from voxelzoo.files.tables import PathLike, existing
from voxelzoo.models.checks import InputError
from voxelzoo.models.lazy import Lazy
from voxelzoo.models.records import Record

FORMAT_VERSION = 1

_IN_MEMORY_BYTES = 256 * 2**20
"""A file up to this size is read whole. A larger one stays open, and subjects are read on demand."""

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def write(path: PathLike, contents: dict[str, Any], summary: xr.Dataset) -> None:
    """Write `contents`, one subject at a time. `summary` goes at the root, where any reader sees it."""
    with replacing(path) as partial:
        summary.assign_attrs(format="voxelzoo", format_version=FORMAT_VERSION).to_netcdf(
            partial, engine="h5netcdf"
        )
        with h5netcdf.File(partial, "a") as file:
            manifest = json.dumps(_encode(contents, file, "state"))
            _put(file, "state/manifest", np.frombuffer(manifest.encode(), np.uint8))


def read(path: PathLike) -> dict[str, Any]:
    """The `contents` that `write` was given."""
    path = existing(path)
    with _readable(path):
        file = h5netcdf.File(path, "r")
    on_demand = path.stat().st_size > _IN_MEMORY_BYTES
    try:
        with _readable(path):
            _check_version(file, path)
            return _decode(
                json.loads(file["state/manifest"][...].tobytes()), file, path if on_demand else None
            )
    finally:
        if not on_demand:
            file.close()


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path}: this is not a saved fit, or it is damaged ({error}).") from error


def _check_version(file: h5netcdf.File, path: Path) -> None:
    if file.attrs.get("format") != "voxelzoo":
        raise InputError(f"{path}: this netCDF file is not a saved fit.")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path}: saved in format {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade voxelzoo."
        )


def _encode(value: Any, file: h5netcdf.File, path: str, dims: tuple[str, ...] = ()) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, torch.dtype):
        return {"dtype": str(value).removeprefix("torch.")}
    if isinstance(value, torch.Tensor | np.ndarray):
        array = value if isinstance(value, np.ndarray) else value.detach().cpu().numpy()
        _put(file, path, array, dims)
        return {"array" if array is value else "tensor": path, "type": array.dtype.name}
    if isinstance(value, Record):
        contents = {
            name: _encode(item, file, f"{path}/{name}", getattr(getattr(type(value), name, None), "dims", ()))
            for name, item in value.contents().items()
        }
        return {"record": value.kind(), "contents": contents}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, file, f"{path}/{key}") for key, item in value.items()}}
    if isinstance(value, list | tuple | Lazy):
        kind = "subjects" if path.endswith("/subjects") else "tuple" if isinstance(value, tuple) else "list"
        return {kind: [_encode(item, file, f"{path}/{index}") for index, item in enumerate(value)]}
    raise InputError(f"Cannot save {path.replace('/', '.')}, which is a {type(value).__name__}.")


def _put(file: h5netcdf.File, path: str, array: np.ndarray, dims: tuple[str, ...] = ()) -> None:
    parent, _, name = path.rpartition("/")
    group = file
    for step in parent.split("/"):
        group = group.groups[step] if step in group.groups else group.create_group(step)
    # Fitted values hardly compress. Designs and grids, which have no axis names, compress very well.
    options = (
        {"fletcher32": True, "compression": None if dims else "gzip"} if array.ndim and array.size else {}
    )
    if len(dims) != array.ndim:
        dims = tuple(f"{name}_{axis}" for axis in range(array.ndim))
    for dim, size in zip(dims, array.shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    group.create_variable(name, dims, data=array.astype(np.int8) if array.dtype == bool else array, **options)


def _decode(node: Any, file: h5netcdf.File, on_demand: Path | None) -> Any:
    match node:
        case {"dtype": name}:
            return _DTYPES[name]
        case {"array": path, "type": dtype}:
            return np.asarray(file[path][...], dtype)
        case {"tensor": path, "type": dtype}:
            return torch.from_numpy(np.asarray(file[path][...], dtype))
        case {"record": kind, "contents": contents}:
            return _build(kind, {name: _decode(item, file, on_demand) for name, item in contents.items()})
        case {"dict": items}:
            return {key: _decode(item, file, on_demand) for key, item in items.items()}
        case {"subjects": items} if on_demand and items and isinstance(items[0], dict):
            return Lazy.map(lambda item: _decode_later(item, file, on_demand), items)
        case {"list": items} | {"subjects": items}:
            return [_decode(item, file, on_demand) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, file, on_demand) for item in items)
    return node


def _decode_later(node: Any, file: h5netcdf.File, path: Path) -> Any:
    with _readable(path):
        return _decode(node, file, None)


def _build(kind: str, contents: dict[str, Any]) -> Record:
    if kind not in Record.kinds:
        raise InputError(f"The saved fit uses the class {kind}. Import or define it before loading.")
    cls = Record.kinds[kind]
    fields = {
        field.name: contents.pop(field.name) for field in dataclasses.fields(cls) if field.name in contents
    }
    return cls(**fields).replace(**contents)
