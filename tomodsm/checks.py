"""Input is checked once, here, and every error names the argument, what came and the fix."""

import math
import numbers
from typing import Any

import numpy as np

from tomodsm.axes import AnyShape
from tomodsm.numerics import machine

FIX_THE_LOGARITHM = "replace them, or clip the counts above zero before the logarithm"


class TooLargeError(MemoryError, ValueError):
    """A job was refused, before it began, because it cannot fit."""


def number(
    name: str, value: Any, wanted: str = "a finite number", low: float = -math.inf, high: float = math.inf
) -> float:
    """Return `value` as a float, if it lies strictly between `low` and `high`."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    return number(name, value, "a finite number above 0", low=0)


def count(name: str, value: Any, least: int) -> int:
    wanted = f"an integer, {least} or more"
    if not number(name, value, wanted, low=least - 1).is_integer():
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return int(value)


def workers(value: Any) -> int:
    return machine.cores() if value is None else count("workers", value, 1)


def shape(value: Any, axes: int) -> tuple[int, ...]:
    """Return an image's shape. One number stands for a square or a cube."""
    sides = (value,) * axes if np.ndim(value) == 0 else tuple(value)
    if len(sides) != axes:
        raise ValueError(f"shape must be {axes} integers, got {value!r}")
    return tuple(count("each side of shape", side, 1) for side in sides)


def array(name: str, value: Any, layout: str, axes: tuple[int, ...], kinds: str = "biuf") -> AnyShape:
    """Return `value` as a non-empty array of numbers, without a copy where it is one."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has {np.ma.count_masked(value)} masked values; fill them first")
    try:
        result = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a {layout} array, got rows of unequal length") from None
    if result.dtype.kind not in kinds:
        raise ValueError(f"{name} must hold {'' if 'c' in kinds else 'real '}numbers, got dtype {result.dtype}")
    if result.ndim not in axes or result.size == 0:
        raise ValueError(f"{name} must be a non-empty {layout} array, got shape {result.shape}")
    return result


def mask(name: str, value: Any, axes: tuple[int, ...]) -> AnyShape:
    """Return a read-only boolean copy of `value`."""
    values = array(name, value, " or ".join(f"{n}D" for n in axes) + " boolean", axes)
    if values.dtype != bool and not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"{name} must be a boolean mask, got values from {values.min()} to {values.max()}; threshold them"
        )
    if not values.any():
        raise ValueError(f"{name} is False everywhere; set it True where the object may be")
    result = np.array(values, bool, order="C")
    result.flags.writeable = False
    return result


def is_finite(values: AnyShape) -> bool:
    """A quick look, with no temporary array. `finite` says where the fault is."""
    if values.ndim == 2 and np.isfinite(np.einsum("ij->", values)):  # One pass, but a sum may overflow.
        return True
    return bool(np.isfinite(values.max()) and np.isfinite(values.min()))


def finite(name: str, values: AnyShape, fix: str = "replace or remove them") -> None:
    """Refuse NaN, infinity, and what would be infinite in single precision."""
    total, first = 0, None
    for index, part in enumerate(values if values.ndim > 2 else [values]):
        bad = ~(np.abs(part) <= np.finfo(np.float32).max)
        if first is None and bad.any():
            first = (index,) * (values.ndim > 2) + tuple(np.argwhere(bad)[0].tolist())
        total += int(bad.sum())
    if first is not None:
        raise ValueError(
            f"{name} has {total} non-finite value{'' if total == 1 else 's'} (NaN or infinite), "
            f"the first at index {first[0] if len(first) == 1 else first}; {fix}"
        )


def fits(what: str, size: float, fix: str, memory: float | None = None) -> None:
    """By default the `memory` is the machine's."""
    if size > (limit := machine.memory() if memory is None else memory):
        raise TooLargeError(f"{what} needs {size / 1e9:,.1f} GB of memory, and there is {limit / 1e9:.1f} GB; {fix}")
