"""Records as netCDF variables and a manifest, without pickle.

Arrays are netCDF variables. A JSON manifest holds everything else, and says how the pieces nest. It can
name only subclasses of `Record` that are already defined, so reading imports and runs nothing.
"""

import dataclasses
import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import h5netcdf
import numpy as np
import torch

from voxelzoo.files import interrupts
from voxelzoo.files.memory import require_memory
from voxelzoo.models.checks import InputError
from voxelzoo.models.lazy import Lazy
from voxelzoo.models.records import Record

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def encode(file: h5netcdf.File, contents: dict[str, Any]) -> None:
    """Put `contents` into an open file, one subject at a time."""
    manifest = json.dumps(_Encoder(file).encode(contents, "state"))
    _put(file, "state/manifest", np.frombuffer(manifest.encode(), np.uint8))


def decode(file: h5netcdf.File, path: Path, on_demand: bool) -> dict[str, Any]:
    """The `contents` that `encode` was given. With `on_demand`, the file must stay open for the subjects."""
    decoder = _Decoder(file, path, on_demand)
    return decoder.decode(json.loads(decoder.array("state/manifest", "uint8").tobytes()))


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """A block in which a failure to make sense of a file is an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path}: this is not a saved fit, or it is damaged ({error}).") from error


class _Encoder:
    """Puts arrays into a file, and gives the manifest's entry for each value."""

    def __init__(self, file: h5netcdf.File) -> None:
        self.file = file
        self.written: dict[int, tuple[np.ndarray, Any]] = {}  # subjects often share the arrays of a grid

    def encode(self, value: Any, path: str, dims: tuple[str, ...] = ()) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, torch.dtype):
            return {"dtype": str(value).removeprefix("torch.")}
        if isinstance(value, np.ndarray):
            if id(value) not in self.written:
                _put(self.file, path, value, dims)
                self.written[id(value)] = value, {"array": path, "type": value.dtype.name}
            return self.written[id(value)][1]
        if isinstance(value, torch.Tensor):
            _put(self.file, path, array := value.detach().cpu().numpy(), dims)
            # Rounding depends on the order in memory, and a resumed fit must round as an unbroken one does.
            order = sorted(range(value.ndim), key=value.stride().__getitem__, reverse=True)
            return {"tensor": path, "type": array.dtype.name, "order": order}
        if isinstance(value, Record):
            contents = {
                name: self.encode(
                    item, f"{path}/{name}", getattr(getattr(type(value), name, None), "dims", ())
                )
                for name, item in value.contents().items()
            }
            return {"record": value.kind(), "contents": contents}
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"dict": {key: self.encode(value[key], f"{path}/{quote(key, safe='')}") for key in value}}
        if isinstance(value, Sequence):
            kind = (
                "subjects" if path.endswith("/subjects") else "tuple" if isinstance(value, tuple) else "list"
            )
            return {kind: [self.encode(item, f"{path}/{index}") for index, item in enumerate(value)]}
        raise InputError(f"Cannot save {path.replace('/', '.')}, which is a {type(value).__name__}.")


def _put(file: h5netcdf.File, path: str, array: np.ndarray, dims: tuple[str, ...] = ()) -> None:
    interrupts.check()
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


class _Decoder:
    """Rebuilds values from the manifest. With `on_demand`, each subject is read when it is asked for."""

    def __init__(self, file: h5netcdf.File, path: Path, on_demand: bool) -> None:
        self.file, self.path, self.on_demand = file, path, on_demand
        self.shared: dict[str, np.ndarray] = {}

    def array(self, name: str, dtype: str) -> np.ndarray:
        variable = self.file[name]
        if np.dtype(dtype).kind not in "biuf":
            raise ValueError(f"{name} does not hold numbers")
        require_memory(math.prod(variable.shape) * np.dtype(dtype).itemsize, f"{self.path}: {name}")
        return np.asarray(variable[...], dtype)

    def decode(self, node: Any) -> Any:
        match node:
            case {"dtype": name}:
                return _DTYPES[name]
            case {"array": name, "type": dtype}:
                if name not in self.shared:
                    self.shared[name] = self.array(name, dtype)
                return self.shared[name]
            case {"tensor": name, "type": dtype, "order": order}:
                tensor = torch.from_numpy(self.array(name, dtype))
                return tensor.permute(order).contiguous().permute(np.argsort(order).tolist())
            case {"record": kind, "contents": contents}:
                return _build(kind, {name: self.decode(item) for name, item in contents.items()})
            case {"dict": items}:
                return {key: self.decode(item) for key, item in items.items()}
            case {"subjects": items} if self.on_demand and items and isinstance(items[0], dict):
                return Lazy.map(self._later, items)
            case {"list": items} | {"subjects": items}:
                return [self.decode(item) for item in items]
            case {"tuple": items}:
                return tuple(self.decode(item) for item in items)
        return node

    def _later(self, node: Any) -> Any:
        with readable(self.path):
            return self.decode(node)


def _build(kind: str, contents: dict[str, Any]) -> Record:
    if kind not in Record.kinds:
        raise InputError(f"The saved fit uses the class {kind}. Import or define it before loading.")
    cls = Record.kinds[kind]
    fields = {
        field.name: contents.pop(field.name) for field in dataclasses.fields(cls) if field.name in contents
    }
    return cls(**fields).replace(**contents)
