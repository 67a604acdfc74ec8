"""Eight complex64 numbers as one SIMD value inside kernels.

Numba does not vectorise short fixed-length loops, so the vector is spelled out here and LLVM maps
it to whatever registers the processor has. Lanes add and subtract, and multiply by lanes or by a
number. `load` and `store` take a flat index into a contiguous array, and check it only for tests.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
FLOATS = 2 * WIDTH  # The same register, taken as real numbers.

VECTOR = ir.VectorType(ir.FloatType(), FLOATS)
_FAST = ("fast",)


class _LanesType(types.Type):
    pass


LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def indices_of(floats: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(floats)), floats)


def pick(builder: Any, vector: Any, floats: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, indices_of(floats))


def address_of(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), VECTOR.as_pointer())


def checked_address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, size: int = 4 * FLOATS) -> Any:
    """The same, for so many bytes that are to be read or written. With `NUMBA_BOUNDSCHECK` they must be the array's."""
    if config.BOUNDSCHECK:
        view = context.make_array(array_type)(context, builder, array)
        shape, strides = (cgutils.unpack_tuple(builder, each) for each in (view.shape, view.strides))
        end = view.itemsize  # Bytes from the first element to the end of the last. Rows may have gaps between them.
        for length, stride in zip(shape, strides, strict=True):
            end = builder.add(end, builder.mul(builder.sub(length, length.type(1)), stride))
        first = builder.mul(index, view.itemsize)
        for byte in (first, builder.add(first, first.type(size - 1))):
            cgutils.do_boundscheck(context, builder, byte, end)
    return address_of(context, builder, array_type, array, index)


def repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(number.type, FLOATS), None), number, ir.IntType(32)(0))
    return pick(builder, first, [0] * 2 * WIDTH)


def called(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(VECTOR, [each.type for each in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def zeros(_: Any) -> Any:
    return LANES(), lambda *_: ir.Constant(VECTOR, None)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(checked_address(context, builder, array, *args[:2]), align=4)

    return LANES(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], checked_address(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an element into the cache. An index out of bounds does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        byte = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(address_of(context, builder, array, *args), byte)
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(array, types.intp), emit


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while (half := vector.type.count // 2) > 1:
            low, high = (pick(builder, vector, list(range(i, i + half))) for i in (0, half))
            vector = builder.fadd(low, high, flags=_FAST)
        number = context.make_complex(builder, types.complex64)
        number.real, number.imag = (builder.extract_element(vector, ir.IntType(32)(i)) for i in (0, 1))
        return number._getvalue()

    return types.complex64(lanes), emit


@intrinsic
def counting(_: Any) -> Any:
    """Return the floats 0 to 7, twice."""
    return LANES(), lambda *_: ir.Constant(VECTOR, [float(k % WIDTH) for k in range(FLOATS)])


@intrinsic
def counting_on(_: Any) -> Any:
    """Return the floats 0 to 15."""
    return LANES(), lambda *_: ir.Constant(VECTOR, [float(k) for k in range(FLOATS)])


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """Return one float sixteen times."""
    return LANES(types.float32), lambda _, builder, __, args: repeated(builder, *args)


@intrinsic
def halves(_: Any, first: Any, second: Any) -> Any:
    """Return one float eight times, and then another."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.shuffle_vector(
            *(repeated(builder, each) for each in args), indices_of([0] * WIDTH + [FLOATS] * WIDTH)
        )

    return LANES(types.float32, types.float32), emit


@intrinsic
def preceding(_: Any, earlier: Any, lanes: Any) -> Any:
    """Return the float before each of `lanes`. The first one's is the last of `earlier`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.shuffle_vector(*args, indices_of(list(range(FLOATS - 1, 2 * FLOATS - 1))))

    return LANES(earlier, lanes), emit


@intrinsic
def fused(_: Any, one: Any, other: Any, addend: Any) -> Any:
    """Multiply float by float, and add. The compiler cannot reorder it, so it rounds alike wherever it is used."""
    return LANES(one, other, addend), lambda _, builder, __, args: called(builder, "llvm.fmuladd.v16f32", *args)


@intrinsic
def less(_: Any, one: Any, other: Any) -> Any:
    """Subtract, in a way that the compiler cannot reorder either."""
    return LANES(one, other), lambda _, builder, __, args: builder.fsub(*args)


@intrinsic
def over(_: Any, one: Any, other: Any) -> Any:
    """Divide float by float."""
    return LANES(one, other), lambda _, builder, __, args: builder.fdiv(*args)


@intrinsic
def times(_: Any, one: Any, other: Any) -> Any:
    """Multiply float by float."""
    return LANES(one, other), lambda _, builder, __, args: builder.fmul(*args)


@intrinsic
def over_root(_: Any, one: Any, other: Any) -> Any:
    """Divide by the square root, float by float. The last digit may be wrong."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fdiv(args[0], called(builder, "llvm.sqrt.v16f32", args[1]), flags=_FAST)

    return LANES(one, other), emit


@intrinsic
def greater(_: Any, one: Any, other: Any) -> Any:
    """Return the greater of each two floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args, flags=_FAST), *args, flags=_FAST)

    return LANES(one, other), emit


def _typed(_: Any) -> Any:
    """Lanes and lanes, or lanes and a number, give lanes."""
    return lambda a, b: LANES if a == LANES else None


for _symbol in (operator.add, operator.sub, operator.mul):
    type_callable(_symbol)(_typed)


@lower_builtin(operator.add, _LanesType, _LanesType)
def _add(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fadd(*args, flags=_FAST)


@lower_builtin(operator.sub, _LanesType, _LanesType)
def _subtract(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fsub(*args, flags=_FAST)


@lower_builtin(operator.mul, _LanesType, types.Float)
def _scale(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    factor = context.cast(builder, args[1], signature.args[1], types.float32)
    return builder.fmul(args[0], repeated(builder, factor), flags=_FAST)


@lower_builtin(operator.mul, _LanesType, types.Complex)
def _turn(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    factor = context.cast(builder, args[1], signature.args[1], types.complex64)
    return _product(builder, args[0], *(repeated(builder, builder.extract_value(factor, k)) for k in (0, 1)))


@lower_builtin(operator.mul, _LanesType, _LanesType)
def _multiply(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    parts = (pick(builder, args[1], [i // 2 * 2 + k for i in range(2 * WIDTH)]) for k in (0, 1))
    return _product(builder, args[0], *parts)


def _product(builder: Any, lanes: Any, real: Any, imag: Any) -> Any:
    """Multiply by complex numbers, given as vectors that hold each one's `real` and `imag` part twice."""
    swapped = pick(builder, lanes, [i ^ 1 for i in range(2 * WIDTH)])
    signed = builder.fmul(imag, ir.Constant(VECTOR, [-1.0, 1.0] * WIDTH), flags=_FAST)
    products = builder.fmul(lanes, real, flags=_FAST), builder.fmul(swapped, signed, flags=_FAST)
    return builder.fadd(*products, flags=_FAST)
