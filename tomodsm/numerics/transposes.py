"""Transpose small tiles of floats inside kernels, in registers. Indices are flat, and are not checked."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from tomodsm.numerics.lanes import FLOATS, WIDTH, checked_address, indices_of


@intrinsic
def transpose(_: Any, source: Any, i: Any, source_step: Any, target: Any, j: Any, target_step: Any) -> Any:
    """Transpose a tile of 16 x 16 float32, whose rows start at `i`, `i + source_step` and so on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = [builder.load(each, align=4) for each in _rows(context, builder, FLOATS, source, *args[:3])]
        targets = _rows(context, builder, FLOATS, target, *args[3:])
        for row, address in zip(_zipped(builder, rows), targets, strict=True):
            builder.store(row, address, align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


@intrinsic
def deal(_: Any, source: Any, i: Any, target: Any, j: Any) -> Any:
    """Transpose the 16 x 8 floats from `i` on to the 8 x 16 from `j` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = [builder.load(each, align=4) for each in _rows(context, builder, WIDTH, source, *args[:2])]
        unzips = [indices_of(list(range(k, 2 * FLOATS, 2))) for k in (0, 1)]
        for _ in range(3):
            rows = [builder.shuffle_vector(*rows[k : k + 2], each) for each in unzips for k in range(0, WIDTH, 2)]
        for row, address in zip(rows, _rows(context, builder, WIDTH, target, *args[2:]), strict=True):
            builder.store(row, address, align=4)

    return types.void(source, types.intp, target, types.intp), emit


@intrinsic
def add_collected(_: Any, source: Any, i: Any, target: Any, j: Any) -> Any:
    """Undo `deal`, and add the result to the target."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = [builder.load(each, align=4) for each in _rows(context, builder, WIDTH, source, *args[:2])]
        targets = _rows(context, builder, WIDTH, target, *args[2:])
        for row, address in zip(_zipped(builder, rows), targets, strict=True):
            builder.store(builder.fadd(builder.load(address, align=4), row), address, align=4)

    return types.void(source, types.intp, target, types.intp), emit


def _rows(
    context: Any, builder: Any, count: int, array_type: Any, array: Any, first: Any, step: Any = None
) -> list[Any]:
    """Return the addresses of so many rows of 16 floats. Without a `step`, each follows the last."""
    step = first.type(FLOATS) if step is None else step
    starts = (builder.add(first, builder.mul(step, step.type(k))) for k in range(count))
    return [checked_address(context, builder, array_type, array, start) for start in starts]


def _zipped(builder: Any, rows: list[Any]) -> list[Any]:
    """Return the floats of 8 or 16 rows, column by column. Each perfect shuffle moves one bit of the row's number."""
    zips = [indices_of([half + k // 2 + k % 2 * FLOATS for k in range(FLOATS)]) for half in (0, WIDTH)]
    half = len(rows) // 2
    for _ in range(half.bit_length()):
        rows = [builder.shuffle_vector(rows[k], rows[k + half], each) for k in range(half) for each in zips]
    return rows
