"""The record that every volume carries. `docs/files.md` describes its keys."""

from typing import Any

import numpy as np

Record = dict[str, Any]


def stored_type(record: Record) -> np.dtype[Any]:
    return np.dtype(record.get("dtype", "float32")).newbyteorder("<")
