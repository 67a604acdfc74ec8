"""Lists of angles in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from tomodsm.checks import TooLargeError
from tomodsm.io.scan import AngleList
from tomodsm.numerics.arrays import Array

MOST_BYTES = 20_000_000

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_UNIT = re.compile(r"(?<![a-z])(deg(?:rees?)?|rad(?:ians?)?)(?![a-z])|(°)", re.IGNORECASE)
_SPOILT = re.compile(r"[\W\d]+|\W*(nan|inf(inity)?|n/?a|null)\W*|\S+ [-+]?\d+[.,]\d+", re.IGNORECASE)
_ANGLE = re.compile("angle|theta|omega|rot", re.IGNORECASE)


def read_angles(path: Path, count: int) -> AngleList:
    """Read one angle for each of `count` frames. The count only decides between readings of a comma."""
    if (size := path.stat().st_size) > MOST_BYTES:
        raise TooLargeError(f"{path} has {size:,} bytes, and the limit for a list of angles is {MOST_BYTES:,}")
    content = _decoded(path.read_bytes())
    lines = [(number, line.split("#")[0].strip()) for number, line in enumerate(content.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line.strip(",;\t\"' ")]
    lines = _angle_column(lines)
    start = next((i for i, (_, line) in enumerate(lines) if _is_numbers(line)), None)
    if start is None:
        raise ValueError(f"{path} holds no line of numbers; give one angle a line")
    # What comes first is a title or a header, unless it looks like an angle gone wrong.
    while start and _SPOILT.fullmatch(lines[start - 1][1]):
        start -= 1
    for number, line in lines[start:]:
        if not _is_numbers(line):
            raise ValueError(
                f"{path}, line {number}: expected an angle, got {line[:40]!r}; remove it or start it with #"
            )
    header, body = lines[start - 1][1] if start else "", [line for _, line in lines[start:]]
    readings = [values for decimal in (False, True) if (values := _values(body, decimal, count)) is not None]
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1]):
        readings = _likeliest(readings, header, count)
        if len(readings) == 2:
            number, line = next(pair for pair in lines[start:] if "," in pair[1])
            raise ValueError(
                f"{path}, line {number}: {line[:40]!r} is ambiguous, as a decimal comma or as two columns; "
                "use decimal points, or keep only the angles"
            )
    if not readings:
        raise ValueError(f"{path} has several columns, and it is ambiguous which holds the angles; head it 'angle'")
    units = {"radians" if word.lower().startswith("r") else "degrees" for word, _ in _UNIT.findall(content)}
    return AngleList(readings[0], str(path), units.pop() if len(units) == 1 else None)


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:64].count(0) > len(data[:64]) / 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        content = data.decode(encoding)
    except UnicodeDecodeError:
        content = data.decode("latin-1")  # The numbers are the same in every code page.
    return re.sub("[\ufeff\u200b\x00\x1a]", "", unicodedata.normalize("NFKC", content)).replace("\u2212", "-")


def _fields(line: str, decimal_comma: bool) -> list[str]:
    line = re.sub(r"[\[\]]", " ", _UNIT.sub("", line))
    if decimal_comma:
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return [field for field in re.split(r"[\s,;|\"']+", line) if field]


def _is_numbers(line: str) -> bool:
    fields = _fields(line, False)
    return bool(fields) and all(_NUMBER.fullmatch(field) for field in fields)


def _values(body: list[str], decimal_comma: bool, count: int) -> Array | None:
    """Return the angles under one reading of the commas, if it gives a list or a table that has them."""
    rows = [_fields(line, decimal_comma) for line in body]
    if not all(_NUMBER.fullmatch(field) for row in rows for field in row):
        return None
    flat, widths = np.array([float(field) for row in rows for field in row]), {len(row) for row in rows}
    if len(rows) == 1 or widths == {1}:
        return flat
    if widths == {2} and flat[0] in (0, 1) and (np.diff(flat[::2]) == 1).all() and np.ptp(flat[1::2]):
        return flat[1::2]  # Beside a column of frame numbers.
    steps = np.diff(flat)
    return flat if len(flat) == count and ((steps >= 0).all() or (steps <= 0).all()) else None


def _angle_column(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Reduce a table to the one column that is headed as the angle, if there is such a table."""
    for first, (_, header) in enumerate(lines[:20]):
        mark = next((mark for mark in "\t;|," if mark in header), " ")
        if not _ANGLE.search(header):
            continue
        names, *rows = (next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for _, line in lines[first:])
        named = [index for index, name in enumerate(names) if _ANGLE.search(name)]
        if len(names) > 1 and len(named) == 1 and rows and all(len(row) == len(names) for row in rows):
            return [(number, row[named[0]] or "nan") for (number, _), row in zip(lines[first + 1 :], rows, strict=True)]
    return lines


def _likeliest(readings: list[Array], header: str, count: int) -> list[Array]:
    """Narrow down [commas part fields, commas are decimal]."""
    fitting = [values for values in readings if len(values) == count] or [
        min(readings, key=lambda v: abs(len(v) - count))
    ]
    if len(fitting) == 2 and header:
        return [readings[0] if "," in header.strip(",") else readings[1]]
    return fitting
