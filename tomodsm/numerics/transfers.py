"""Load and store the first few of 16 floats, or 16 that are kept as 16-bit integers. Indices are flat and unchecked."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tomodsm.numerics.lanes import FLOATS, LANES, VECTOR, address_of, called, checked_address, indices_of, repeated

_SHORTS, _WORDS = (ir.VectorType(ir.IntType(bits), FLOATS) for bits in (16, 32))
_ALIGNMENT = ir.IntType(32)(4)
_ROUNDER = 1.5 * 2**23  # A small number plus this is rounded to a whole one, which is then the float's lowest bits.


def _first(builder: Any, count: Any) -> Any:
    """Return the mask of the first so many floats."""
    return builder.icmp_signed("<", indices_of(list(range(FLOATS))), repeated(builder, count))


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Return the first `count` floats from an index on, and then zeros. Nothing beyond them is touched."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, nothing = address_of(context, builder, array, *args[:2]), ir.Constant(VECTOR, None)
        return called(builder, "llvm.masked.load.v16f32.p0", address, _ALIGNMENT, _first(builder, args[2]), nothing)

    return LANES(array, types.intp, types.int32), emit


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        operands = args[3], address_of(context, builder, array, *args[:2]), _ALIGNMENT, _first(builder, args[2])
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in operands])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.masked.store.v16f32.p0"), operands)

    return types.void(array, types.intp, types.int32, lanes), emit


@intrinsic
def load_shorts(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(
            checked_address(context, builder, array, args[0], args[1], size=2 * FLOATS), _SHORTS.as_pointer()
        )
        return builder.sitofp(builder.load(address, align=2), VECTOR)

    return LANES(array, types.intp), emit


@intrinsic
def store_shorts(_: Any, array: Any, index: Any, lanes: Any, factors: Any) -> Any:
    """Round the products to the nearest, alike in every kernel. They must fit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(
            checked_address(context, builder, array, args[0], args[1], size=2 * FLOATS), _SHORTS.as_pointer()
        )
        rounded = called(builder, "llvm.fmuladd.v16f32", *args[2:], ir.Constant(VECTOR, [_ROUNDER] * FLOATS))
        builder.store(builder.trunc(builder.bitcast(rounded, _WORDS), _SHORTS), address, align=2)

    return types.void(array, types.intp, lanes, factors), emit
