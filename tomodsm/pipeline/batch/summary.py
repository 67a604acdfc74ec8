"""The table of a batch's volumes."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tomodsm.io.output.durable import atomic
from tomodsm.pipeline.batch.items import Item
from tomodsm.pipeline.result import Result

SUMMARY = "summary.csv"
_TEXTS = "volume", "scan", "views", "notices"  # The columns that hold users' text.


class Outcome(NamedTuple):
    """A row of the summary."""

    volume: str
    scan: str
    views: str
    status: str  # done, doubtful or failed.
    center: float | str | None = None
    noise: float | str | None = None
    smallest_pore: float | str | None = None
    resolution: float | str | None = None
    unit: str = ""
    notices: str = ""  # For one that failed, the error.

    @classmethod
    def of(cls, item: Item, result: Result) -> "Outcome":
        status, notices = "doubtful" if result.doubts else "done", " | ".join(result.notices)
        outcome = cls(
            item.name, str(item.scan), item.views or "", status, result.center, unit=result.unit, notices=notices
        )
        if not (quality := result.quality):
            return outcome
        return outcome._replace(noise=quality.noise, smallest_pore=quality.smallest_pore, resolution=quality.resolution)


def read_summary(path: Path) -> dict[str, Outcome]:
    """Return the rows by their volumes, or refuse a table that is not ours."""
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        reader = csv.DictReader(file, restval="")
        columns = tuple(reader.fieldnames or ())
        if columns[:4] != Outcome._fields[:4] or not set(columns) <= set(Outcome._fields):
            raise FileExistsError(f"{path} is not a batch's summary, so it is never replaced; choose another --output")
        rows = [Outcome(**{name: _from_text(row[name]) for name in columns}) for row in reader]
    return {row.volume: row for row in rows}


def save_summary(path: Path, outcomes: Iterable[Outcome]) -> None:
    text = io.StringIO()
    rows = ([_as_text(cell) if name in _TEXTS else cell for name, cell in each._asdict().items()] for each in outcomes)
    csv.writer(text).writerows([Outcome._fields, *rows])
    content = text.getvalue()
    with atomic(path) as file:  # Excel needs a mark to read anything but ASCII as UTF-8.
        file.write(content.encode("ascii" if content.isascii() else "utf-8-sig", "backslashreplace"))


def _as_text(cell: str) -> str:
    """Return it with an apostrophe before it, if a spreadsheet would take it for a formula, a number or a time.

    >>> [_as_text(each) for each in ("=1+1.h5", "0012", "0:60", "1e5", "001.h5")]
    ["'=1+1.h5", "'0012", "'0:60", "'1e5", '001.h5']
    """
    return f"'{cell}" if re.match(r"\s*[-=+@]|[\t\r]|[\d\s.,:/eE%-]*\d[\d\s.,:/eE%-]*$", cell) else cell


def _from_text(cell: str) -> str:
    return cell[1:] if cell == _as_text(cell[1:]) else cell
