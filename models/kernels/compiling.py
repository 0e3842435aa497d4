"""Numba's decorator, with a cache of machine code that can be full, read-only or damaged without harm."""

import hashlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import intrinsic

INNER = {"no_cpython_wrapper": True}
"""Options for a function that only compiled code calls. It then compiles sooner."""

_addresses: dict[Hashable, int] = {}


def compiled(**options: Any) -> Callable[[Callable], Any]:
    """Compile a function on its first call. Where the code cannot be kept, each process compiles it."""

    def decorate(function: Callable) -> Any:
        dispatcher = njit(
            function, nogil=True, fastmath=True, error_model="numpy", no_cfunc_wrapper=True, **options
        )
        with suppress(RuntimeError, OSError):  # Numba finds no folder to write to
            dispatcher._cache = _Cache(function)
        return dispatcher

    return decorate


def address_of(function: Any, *arguments: Any) -> int:
    """Where the machine code is that a compiled function runs for such arguments."""
    if (key := (function, _likeness(arguments))) not in _addresses:
        kinds = tuple(map(function.typeof_pyval, arguments))
        if kinds not in function.overloads:
            function.compile(kinds)
        result = function.overloads[kinds]
        _addresses[key] = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    return _addresses[key]


def _likeness(value: object) -> Hashable:
    """All that Numba's type of a value depends on. It is far quicker to find than that type."""
    if isinstance(value, tuple):
        return tuple(map(_likeness, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return type(value).__name__


@intrinsic
def call_at(_: Any, address: Any, arguments: Any) -> Any:
    """Call a function that gives nothing. A parallel loop that called it by name would compile it again."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        convention, kinds = context.call_conv, tuple(arguments)
        function = builder.inttoptr(values[0], convention.get_function_type(types.none, kinds).as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[1])
        status, _ = convention.call_function(builder, function, types.none, kinds, unpacked)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)

    return types.void(types.intp, arguments), emit


class _Cache(FunctionCache):
    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)


class _Files(IndexDataCacheFile):
    """Each file ends in its checksum, since damaged machine code would run. A damaged file is made again."""

    def _dump(self, contents: Any) -> bytes:
        return (data := super()._dump(contents)) + hashlib.sha256(data).digest()

    def _load_index(self) -> dict:
        with suppress(Exception):
            return super()._load_index()
        return {}

    def _load_data(self, name: str) -> Any:
        with open(self._data_path(name), "rb") as file:  # noqa: PTH123
            data = file.read()
        return super()._load_data(name) if hashlib.sha256(data[:-32]).digest() == data[-32:] else None
