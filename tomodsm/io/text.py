"""Text files in whichever encoding they were saved."""

import math
import re
import unicodedata
from pathlib import Path

from tomodsm.checks import TooLargeError

MOST_BYTES = 20_000_000  # Limit: of a header, or a list of angles.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]


def lines_of(path: Path) -> list[str]:
    """Return them with each space, sign and digit in its plain form."""
    return list(map(plain, lines_as_typed(path)))


def lines_as_typed(path: Path) -> list[str]:
    if (size := path.stat().st_size) > MOST_BYTES:
        raise TooLargeError(f"{path} has {size:,} bytes, and the limit for a text file is {MOST_BYTES:,}")
    return decoded(path.read_bytes()).splitlines()


def decoded(data: bytes) -> str:
    import charset_normalizer

    # The numbers are the same in every code page, so one stands for them all.
    content = str(charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf).best() or "")
    return re.sub("[\ufeff\u200b\x00\x1a]", "", content)


def plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-")
