"""Tables in text files, as people, instruments and spreadsheets save them."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tomodsm.io.text import lines_of

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
UNIT = re.compile(r"(?<![a-z])(deg(?:rees?)?|rad(?:ians?)?)(?![a-z])|(°)", re.IGNORECASE)
# Such as #REF!, in any language.
SPREADSHEET_ERROR = re.compile(r"#(?:N/A\b|#{2,}[,;\t][-+.\d]|[A-Z/0_]{3,14}[!?](?=[\s,;|\"]|$))")

_MOST_TITLE_LINES = 40  # Limit: above a table's headings.
_COMMENT = re.compile(rf"(?<!#)(?!{SPREADSHEET_ERROR.pattern})#")
_SPACED_CELL = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?")  # With its unit, if that is in brackets.


class Line(NamedTuple):
    number: int  # In the file, from 1.
    text: str

    def fields(self, decimal_comma: bool = False) -> list[str]:
        """Return what lies between separators of any kind, without units of angle."""
        text = re.sub(r"[\[\]]", " ", UNIT.sub("", self.text))
        if decimal_comma:
            text = re.sub(r"(?<=\d),(?=\d)", ".", text)
        return [field for field in re.split(r"[\s,;|\"']+", text) if field]

    @property
    def is_numbers(self) -> bool:
        return bool(fields := self.fields()) and all(map(NUMBER.fullmatch, fields))


class Columns(NamedTuple):
    """The part of a table from its headings on."""

    header: Line
    names: list[str]  # Each with any unit.
    lines: list[Line]
    cells: list[list[str]]  # Of each line. There may be more or fewer than names.

    @property
    def is_even(self) -> bool:
        return all(len(row) == len(self.names) for row in self.cells)

    def column(self, index: int) -> list[Line]:
        return [Line(line.number, row[index] or "nan") for line, row in zip(self.lines, self.cells, strict=True)]


@dataclass(frozen=True)
class Table:
    path: Path
    lines: list[Line]  # All of them.

    @property
    def rows(self) -> list[Line]:
        """The lines without comments, and without the empty ones."""
        bare = [Line(number, _COMMENT.split(text)[0].strip()) for number, text in self.lines]
        return [line for line in bare if line.text.strip(",;\t\"' ")]

    def above(self, line: Line) -> list[str]:
        return [text for number, text in self.lines if number < line.number]

    def under(self, is_header: Callable[[str], object]) -> list[Columns]:
        """Return the table as it is read from each line that may hold its headings."""
        found = []
        for at, (number, text) in enumerate(self.lines[:_MOST_TITLE_LINES]):
            header = text.strip("# ")
            if not is_header(header) or not (lines := Table(self.path, self.lines[at + 1 :]).rows):
                continue
            mark = next((mark for mark in "\t;|," if mark in header), None)
            names, *cells = (_cells(each, mark) for each in (header, *(line.text for line in lines)))
            has_units = not re.search(r"\d", lines[0].text) and any(UNIT.fullmatch(_bare(cell)) for cell in cells[0])
            if has_units and len(cells) > 1:
                names = [f"{name} ({_bare(unit)})" for name, unit in zip(names, cells[0], strict=False)]
                lines, cells = lines[1:], cells[1:]
            found.append(Columns(Line(number, header), names, lines, cells))
        return found

    def refusal(self, line: Line, expected: str, fix: str) -> ValueError:
        return ValueError(f"{self.path}, line {line.number}: expected {expected}, got {line.text[:60]!r}; {fix}")


def read_table(path: Path) -> Table:
    return Table(path, [Line(*each) for each in enumerate(lines_of(path), 1)])


def _cells(text: str, mark: str | None) -> list[str]:
    return next(csv.reader([text], delimiter=mark, skipinitialspace=True)) if mark else _SPACED_CELL.findall(text)


def _bare(unit: str) -> str:
    return unit.strip("()[] ")
