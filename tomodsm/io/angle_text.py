"""Lists of angles in text files, as people and spreadsheets save them."""

import re
from pathlib import Path

import numpy as np

from tomodsm.axes import PerView
from tomodsm.io.scan_files import AngleList
from tomodsm.io.table import NUMBER, UNIT, Line, Table, read_table

_COUNTER = re.compile(
    r"\W*(frame|image|index|view|proj(ection)?)s?([\W_]*(n[or]|num(ber)?|id|index))?\W*", re.IGNORECASE
)
_SPOILT = re.compile(r"#.*|[\W\d]+|\W*(nan|inf(inity)?|n/?a|null)\W*|\S+ [-+]?\d+[.,]\d+", re.IGNORECASE)
_ANGLE = re.compile(r"(?<![a-z])(angles?|thetas?|omega|rot(ation)?)(?![a-z])|rotationangle", re.IGNORECASE)
_NO_ANGLE = re.compile(r"time|current|exposure|speed|velocity|step|temperature|monitor|intensity", re.IGNORECASE)
# A unit counts in brackets, alone on a line, or after a word that announces it. "2 deg/s" and "Rad. hardness" do not.
_GIVEN_UNIT = re.compile(
    rf"(?:[(\[]|^|\b(?:in|units?|angles?|theta|omega|rotation)[\W_]+)\s*(?:{UNIT.pattern})\s*(?:[)\]]|[,;.:\"]*\s*$)",
    re.IGNORECASE,
)
_UNIT_OF_VALUE = re.compile(rf"\d\s*(?:{UNIT.pattern})", re.IGNORECASE)


def read_angles(path: Path, count: int) -> AngleList:
    """Read one angle for each of `count` frames. The count only decides between readings of a comma."""
    table = read_table(path)
    heading, column = _angle_column(table)
    lines = column or table.rows
    start = next((at for at, line in enumerate(lines) if line.is_numbers), None)
    if start is None:
        raise ValueError(f"{path} holds no line of numbers; give one angle a line")
    # What comes first is a title or a header, unless it looks like an angle gone wrong.
    while start and (column or _SPOILT.fullmatch(lines[start - 1].text)):
        start -= 1
    header, body = lines[start - 1].text if start else "", lines[start:]
    for line in body:
        if not line.is_numbers:
            raise table.refusal(line, "an angle", "remove it or start it with #")
    readings = [values for decimal in (False, True) if (values := _values(body, decimal, count)) is not None]
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1]):
        readings = _likeliest(readings, header, count)
        if len(readings) == 2:
            number, text = next(line for line in body if "," in line.text)
            raise ValueError(
                f"{path}, line {number}: {text[:40]!r} is ambiguous, as a decimal comma or as two columns; "
                "use decimal points, or keep only the angles"
            )
    above = table.above(body[0])
    title = next((text.strip() for text in reversed(above) if text.strip()), "")
    if readings and _COUNTER.fullmatch(title) and all(len(line.fields()) == 1 for line in body):
        raise ValueError(f"{path} has one column, headed {title!r}, which is no angle; give the angles, headed 'angle'")
    if not readings:
        raise ValueError(f"{path} has several columns, and it is ambiguous which holds the angles; head it 'angle'")
    stated = [text for _, text in table.lines if re.search(r"\b(angles?|theta) (are )?in |^\W*units?\b", text, re.I)]
    titles = [*([heading] if column else above), *stated]
    return AngleList(readings[0], str(path), _unit(titles, [line.text for line in body]))


def _unit(titles: list[str], body: list[str]) -> str | None:
    """Return the unit, if one and only one is given as such."""
    found = [each for line in titles if not _NO_ANGLE.search(line) for each in _GIVEN_UNIT.findall(line.strip("# "))]
    found += [each for line in body for each in _UNIT_OF_VALUE.findall(line)]
    units = {"radians" if word.lower().startswith("r") else "degrees" for word, _ in found}
    return units.pop() if len(units) == 1 else None


def _values(body: list[Line], decimal_comma: bool, count: int) -> PerView | None:
    """Return the angles under one reading of the commas, if it gives a list or a table that has them."""
    rows = [line.fields(decimal_comma) for line in body]
    if not all(NUMBER.fullmatch(field) for row in rows for field in row):
        return None
    flat = np.array([float(field) for row in rows for field in row])
    widths = {len(row) for row in rows}
    if len(rows) == 1 or widths == {1}:
        return flat
    if widths == {2} and flat[0] in (0, 1) and (np.diff(flat[::2]) == 1).all() and np.ptp(flat[1::2]):
        return flat[1::2]  # Beside a column of frame numbers.
    steps = np.diff(flat)
    return flat if len(flat) == count and ((steps >= 0).all() or (steps <= 0).all()) else None


def _angle_column(table: Table) -> tuple[str, list[Line]]:
    """Return the heading and the cells of a table's column of angles, or nothing if it has no headings."""
    for columns in table.under(lambda text: _ANGLE.search(text) or _NO_ANGLE.search(text)):
        if len(columns.names) < 2 or not columns.is_even or not re.search(r"\d", columns.lines[0].text):
            continue
        named = [at for at, name in enumerate(columns.names) if _ANGLE.search(name) and not _NO_ANGLE.search(name)]
        if len(named) != 1:
            raise ValueError(
                f"{table.path}, line {columns.header.number}: it is ambiguous which of {columns.header.text[:60]!r} "
                "holds the angles; head that column, and no other, 'angle'"
            )
        return columns.names[named[0]], columns.column(named[0])
    return "", []


def _likeliest(readings: list[PerView], header: str, count: int) -> list[PerView]:
    """Narrow down [commas part fields, commas are decimal]."""
    fitting = [values for values in readings if len(values) == count] or [
        min(readings, key=lambda v: abs(len(v) - count))
    ]
    if len(fitting) == 2 and header:
        return [readings[0] if "," in header.strip(",") else readings[1]]
    return fitting
