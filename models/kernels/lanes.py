"""Sixteen float32 values as one, for Numba.

A node has too few states for a loop over them to be vectorised with profit. LLVM maps these operations
onto whatever vector registers the processor has.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_FUSE = ["contract"]

_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_LANES = _Lanes("lanes")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _FLOATS.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The values of a contiguous array from a flat offset on."""
    return _LANES(array, types.intp), lambda *call: call[1].load(_address(*call), align=4, typ=_FLOATS)


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _LANES), emit


@intrinsic
def floats_at(_: Any, address: Any) -> Any:
    """A pointer to the values at an address. Unlike a list of arrays, addresses cost nothing to pass."""
    pointer = types.CPointer(types.float32)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for the values at a flat offset to be brought into the second-level cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])

    return types.void(array, types.intp), emit


def _operation(signature: Any, emit: Callable) -> Any:
    """An intrinsic of one or two arguments, given the function that emits its instructions."""
    result = signature, lambda context, builder, _, arguments: emit(builder, *arguments)
    return intrinsic((lambda _, a: result) if len(signature.args) == 1 else (lambda _, a, b: result))


def _shuffled(builder: Any, lanes: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(lanes, lanes, ir.Constant(_INTEGERS, order))


def _spread(builder: Any, value: Any) -> Any:
    return _shuffled(builder, builder.insert_element(_FLOATS(0.0), value, cgutils.int32_t(0)), [0] * WIDTH)


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _across(combine: Callable) -> Callable:
    def emit(builder: Any, lanes: Any) -> Any:
        for bit in (8, 4, 2, 1):
            lanes = combine(builder, lanes, _shuffled(builder, lanes, [lane ^ bit for lane in range(WIDTH)]))
        return lanes

    return emit


def _exp2(builder: Any, lanes: Any) -> Any:
    """2^x for x ≤ 0, and at least 2^−70: a series for the fraction, and the whole part as exponent bits."""
    x = _larger(builder, lanes, _FLOATS(-70.0))
    whole = builder.fptosi(builder.fsub(x, _FLOATS(0.5)), _INTEGERS)
    rest, series = builder.fsub(x, builder.sitofp(whole, _FLOATS)), _FLOATS(0.0)
    for power in range(6, -1, -1):
        term = _FLOATS(math.log(2) ** power / math.factorial(power))
        series = (
            builder.fadd(builder.fmul(series, rest, flags=_FUSE), term, flags=_FUSE) if power < 6 else term
        )
    bits = builder.shl(builder.add(whole, _INTEGERS(127)), _INTEGERS(23))
    return builder.fmul(series, builder.bitcast(bits, _FLOATS))


spread = _operation(_LANES(types.float32), _spread)
"""One number in every lane."""
larger = _operation(_LANES(_LANES, _LANES), _larger)
"""The larger value in each lane."""
largest = _operation(_LANES(_LANES), _across(_larger))
"""The largest of all lanes, in every lane."""
summed = _operation(_LANES(_LANES), _across(ir.IRBuilder.fadd))
"""The sum of all lanes, in every lane."""
powers_of_two = _operation(_LANES(_LANES), _exp2)
"""2^x in each lane, for x ≤ 0."""


def _define(symbol: Callable, emit: Callable) -> None:
    operation = _operation(_LANES(_LANES, _LANES), emit)
    overload(symbol)(lambda a, b: (lambda a, b: operation(a, b)) if a == b == _LANES else None)


for _symbol, _name in {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define(_symbol, partial(getattr(ir.IRBuilder, _name), flags=_FUSE))
