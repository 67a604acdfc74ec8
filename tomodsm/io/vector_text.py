"""Files of vectors, twelve numbers a view, as people, NumPy and spreadsheets save them."""

import re
from pathlib import Path

import numpy as np

from tomodsm import checks
from tomodsm.axes import Array
from tomodsm.io.scan_files import MOST_FRAMES
from tomodsm.io.table import NUMBER, SPREADSHEET_ERROR, Line, read_table

_WIDTH = 12  # Four triples.
_PARTS = "s|src|source|ray|dir|direction", "d|det|detector", "u", "v"  # As ASTRA's manual names them, or nearly.
_NAMES = [f"({part})[_.-]?{axis}" for part in _PARTS for axis in "xyz"]


def read_vectors(path: Path) -> Array:
    """Return the (view, 12) numbers in a text or .npy file."""
    if not path.is_file():
        raise FileNotFoundError(f"--vectors must be a text or .npy file, and {path} does not exist")
    if path.suffix.lower() == ".npy":
        return _from_npy(path)
    whole = read_table(path)
    lines = [line for line in whole.rows if any(field.strip("`") for field in line.fields())]
    # What comes first is a title or a header, unless it is mostly numbers.
    start = next((at for at, line in enumerate(lines) if _is_a_view(line)), None)
    if start is None:
        raise ValueError(f"{path} holds no line of numbers; give twelve a line, one line a view")
    tables = [[line.fields(decimal_comma) for line in lines[start:]] for decimal_comma in (False, True)]
    names = _named_columns(whole.above(lines[start]), path)
    readings = [values for table in tables if (values := _values(table, *names)) is not None]
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1]):
        raise ValueError(f"the commas in {path} are ambiguous, as decimal or as between columns; use decimal points")
    if readings:
        return readings[0]
    table = max(tables, key=lambda each: sum(map(_is_whole, each)))
    line = lines[start + next((at for at, row in enumerate(table) if not _is_whole(row)), 0)]
    fix = "transpose the table" if len(table) == _WIDTH != len(table[0]) else "mend it, or start it with #"
    raise whole.refusal(line, "a view's twelve numbers", fix)


def _from_npy(path: Path) -> Array:
    """Return (view, 12) numbers."""
    try:
        values = np.load(path, mmap_mode="r")
    except ValueError:
        raise ValueError(f"{path} is damaged, or holds no array of numbers; save it with numpy.save") from None
    if values.shape[1:] not in ((_WIDTH,), (4, 3)) or len(values) > MOST_FRAMES:
        raise ValueError(f"{path} must hold a (view, 12) array of up to {MOST_FRAMES} views, got shape {values.shape}")
    return checks.array(str(path), values.reshape(-1, _WIDTH), "(view, 12)", (2,)).astype(float)


def _named_columns(titles: list[str], path: Path) -> tuple[int, list[int]]:
    """Return how many columns a header names, and which are our twelve. Without one, they are all."""
    header = next((text for text in reversed(titles) if re.search(r"\w", text)), "")
    names = Line(0, header.strip("# ")).fields()
    places = [[at for at, name in enumerate(names) if re.fullmatch(each, name, re.IGNORECASE)] for each in _NAMES]
    if all(len(each) == 1 for each in places):
        return len(names), [each[0] for each in places]
    axes = "".join(name[-1].lower() for name in names[-_WIDTH:])
    if sorted(axes) == sorted("xyz" * 4) and axes != "xyz" * 4:
        raise ValueError(f"the columns of {path} are not in ASTRA's order; name them srcX, dX, uX, vX and so on")
    return _WIDTH, list(range(_WIDTH))


def _is_a_view(line: Line) -> bool:
    fields = line.fields()
    return 2 * sum(bool(NUMBER.fullmatch(field)) for field in fields) > len(fields) or bool(
        SPREADSHEET_ERROR.match(line.text)
    )


def _is_whole(row: list[str]) -> bool:
    return len(row) == _WIDTH and all(map(NUMBER.fullmatch, row))


def _values(table: list[list[str]], width: int, places: list[int]) -> Array | None:
    """Return the (view, 12) numbers at these places, if every line has so many cells, perhaps after its own number."""
    firsts = [row[0] for row in table]
    is_numbered = any(firsts == [str(first + at) for at in range(len(table))] for first in (0, 1))
    for rows in (table, [row[1:] for row in table])[: 1 + is_numbered]:
        chosen = [[row[at] for at in places] if len(row) == width else [] for row in rows]
        if all(map(_is_whole, chosen)):
            return np.array(chosen, float)
    return None
