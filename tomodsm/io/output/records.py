"""The record that every volume carries. `docs/files.md` describes its keys."""

from typing import Any

import numpy as np

Record = dict[str, Any]


def stored_type(record: Record) -> np.dtype[Any]:
    return np.dtype(record.get("dtype", "float32")).newbyteorder("<")


def stored_shape(record: Record) -> tuple[int, ...]:
    """Return (slice, row, column), or for a series (time frame, slice, row, column). Its slices count through time."""
    return (len(record["times"]), *record["shape"]) if "times" in record else tuple(record["shape"])


def time_step(record: Record) -> float:
    """Return the usual time from one frame of a series to the next."""
    return float(np.median(np.diff(record["times"]))) if len(record["times"]) > 1 else 1.0
