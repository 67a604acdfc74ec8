"""Lists of angles in text files, as people and spreadsheets save them."""

import csv
import re
from pathlib import Path

import numpy as np

from tomodsm.axes import PerView
from tomodsm.io.scan_files import AngleList
from tomodsm.io.text import lines_of

_MOST_TITLE_LINES = 40  # Limit: above a table's headings.

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_UNIT = re.compile(r"(?<![a-z])(deg(?:rees?)?|rad(?:ians?)?)(?![a-z])|(°)", re.IGNORECASE)
SPREADSHEET_ERROR = re.compile(
    r"#(?:N/A\b|#{2,}[,;\t][-+.\d]|[A-Z/0_]{3,14}[!?](?=[\s,;|\"]|$))"
)  # Such as #REF!, in any language.
_COMMENT = re.compile(rf"(?<!#)(?!{SPREADSHEET_ERROR.pattern})#")
_COUNTER = re.compile(
    r"\W*(frame|image|index|view|proj(ection)?)s?([\W_]*(n[or]|num(ber)?|id|index))?\W*", re.IGNORECASE
)
_SPOILT = re.compile(r"#.*|[\W\d]+|\W*(nan|inf(inity)?|n/?a|null)\W*|\S+ [-+]?\d+[.,]\d+", re.IGNORECASE)
_ANGLE = re.compile(r"(?<![a-z])(angles?|thetas?|omega|rot(ation)?)(?![a-z])|rotationangle", re.IGNORECASE)
_NO_ANGLE = re.compile(r"time|current|exposure|speed|velocity|step|temperature|monitor|intensity", re.IGNORECASE)
# A unit counts in brackets, alone on a line, or after a word that announces it. "2 deg/s" and "Rad. hardness" do not.
_GIVEN_UNIT = re.compile(
    rf"(?:[(\[]|^|\b(?:in|units?|angles?|theta|omega|rotation)[\W_]+)\s*(?:{_UNIT.pattern})\s*(?:[)\]]|[,;.:\"]*\s*$)",
    re.IGNORECASE,
)
_UNIT_OF_VALUE = re.compile(rf"\d\s*(?:{_UNIT.pattern})", re.IGNORECASE)
_HEADING = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?")  # A name, with its unit if that is in brackets.

Lines = list[tuple[int, str]]  # Each with its number in the file.


def read_angles(path: Path, count: int) -> AngleList:
    """Read one angle for each of `count` frames. The count only decides between readings of a comma."""
    numbered = list(enumerate(lines_of(path), 1))
    heading, column = _angle_column(numbered, path)
    lines = column or without_comments(numbered)
    start = next((i for i, (_, line) in enumerate(lines) if _is_numbers(line)), None)
    if start is None:
        raise ValueError(f"{path} holds no line of numbers; give one angle a line")
    # What comes first is a title or a header, unless it looks like an angle gone wrong.
    while start and (column or _SPOILT.fullmatch(lines[start - 1][1])):
        start -= 1
    for number, line in lines[start:]:
        if not _is_numbers(line):
            raise ValueError(
                f"{path}, line {number}: expected an angle, got {line[:40]!r}; remove it or start it with #"
            )
    header = lines[start - 1][1] if start else ""
    body = [line for _, line in lines[start:]]
    readings = [values for decimal in (False, True) if (values := _values(body, decimal, count)) is not None]
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1]):
        readings = _likeliest(readings, header, count)
        if len(readings) == 2:
            number, line = next(pair for pair in lines[start:] if "," in pair[1])
            raise ValueError(
                f"{path}, line {number}: {line[:40]!r} is ambiguous, as a decimal comma or as two columns; "
                "use decimal points, or keep only the angles"
            )
    title = next((line for number, line in numbered[: lines[start][0] - 1][::-1] if line.strip()), "")
    if readings and _COUNTER.fullmatch(title) and all(len(fields_of(line, False)) == 1 for line in body):
        raise ValueError(
            f"{path} has one column, headed {title.strip()!r}, which is no angle; give the angles, headed 'angle'"
        )
    if not readings:
        raise ValueError(f"{path} has several columns, and it is ambiguous which holds the angles; head it 'angle'")
    above = [heading] if column else [line for number, line in numbered if number < lines[start][0]]
    stated = [line for _, line in numbered if re.search(r"\b(angles?|theta) (are )?in |^\W*units?\b", line, re.I)]
    return AngleList(readings[0], str(path), _unit([*above, *stated], body))


def _unit(titles: list[str], body: list[str]) -> str | None:
    """Return the unit, if one and only one is given as such."""
    found = [each for line in titles if not _NO_ANGLE.search(line) for each in _GIVEN_UNIT.findall(line.strip("# "))]
    found += [each for line in body for each in _UNIT_OF_VALUE.findall(line)]
    units = {"radians" if word.lower().startswith("r") else "degrees" for word, _ in found}
    return units.pop() if len(units) == 1 else None


def without_comments(lines: Lines) -> Lines:
    bare = [(number, _COMMENT.split(line)[0].strip()) for number, line in lines]
    return [(number, line) for number, line in bare if line.strip(",;\t\"' ")]


def fields_of(line: str, decimal_comma: bool) -> list[str]:
    line = re.sub(r"[\[\]]", " ", _UNIT.sub("", line))
    if decimal_comma:
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return [field for field in re.split(r"[\s,;|\"']+", line) if field]


def _is_numbers(line: str) -> bool:
    fields = fields_of(line, False)
    return bool(fields) and all(NUMBER.fullmatch(field) for field in fields)


def _values(body: list[str], decimal_comma: bool, count: int) -> PerView | None:
    """Return the angles under one reading of the commas, if it gives a list or a table that has them."""
    rows = [fields_of(line, decimal_comma) for line in body]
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


def _angle_column(lines: Lines, path: Path) -> tuple[str, Lines]:
    """Return the heading and the cells of a table's column of angles, or nothing if there is no such table."""
    for first, (number, line) in enumerate(lines[:_MOST_TITLE_LINES]):
        header = line.strip("# ")
        if not (_ANGLE.search(header) or _NO_ANGLE.search(header)) or not (
            body := without_comments(lines[first + 1 :])
        ):
            continue
        mark = next((mark for mark in "\t;|," if mark in header), None)
        names, *rows = (_cells(text, mark) for text in (header, *(text for _, text in body)))
        if (
            len(rows) > 1
            and not re.search(r"\d", body[0][1])
            and any(_UNIT.fullmatch(cell.strip("()[] ")) for cell in rows[0])
        ):
            names = [f"{name} ({unit.strip('()[] ')})" for name, unit in zip(names, rows.pop(0), strict=False)]
            body = body[1:]
        if len(names) < 2 or not all(len(row) == len(names) for row in rows) or not re.search(r"\d", body[0][1]):
            continue
        named = [index for index, name in enumerate(names) if _ANGLE.search(name) and not _NO_ANGLE.search(name)]
        if len(named) != 1:
            raise ValueError(
                f"{path}, line {number}: it is ambiguous which of {header[:60]!r} holds the angles; "
                "head that column, and no other, 'angle'"
            )
        return names[named[0]], [(number, row[named[0]] or "nan") for (number, _), row in zip(body, rows, strict=True)]
    return "", []


def _cells(line: str, mark: str | None) -> list[str]:
    return next(csv.reader([line], delimiter=mark, skipinitialspace=True)) if mark else _HEADING.findall(line)


def _likeliest(readings: list[PerView], header: str, count: int) -> list[PerView]:
    """Narrow down [commas part fields, commas are decimal]."""
    fitting = [values for values in readings if len(values) == count] or [
        min(readings, key=lambda v: abs(len(v) - count))
    ]
    if len(fitting) == 2 and header:
        return [readings[0] if "," in header.strip(",") else readings[1]]
    return fitting
