"""What the text headers of laboratory scanners have in common."""

import glob
import math
import re
from pathlib import Path

from tomodsm.io.text import lines_as_typed, plain

NUMBERED_TIFF = "[0-9]*.[tT][iI][fF]*"
# Limits:
MOST_TILT = 1  # Degrees toward the source, which a circular orbit can still stand for.
_LARGEST = 1e12


class Keys:
    """The `key=value` lines of a file. Where a key comes again, as under [Reconstruction], the first counts.

    A key may also be asked for with its section, as "[Geometry] FDD".
    """

    def __init__(self, path: Path) -> None:
        self.path, self._values = path, dict[str, str]()
        section = ""
        for line in lines_as_typed(path):
            key, equals, value = line.partition("=")
            key = " ".join(plain(key).lower().split())
            if equals:
                self._values.setdefault(key, value.strip())
                self._values.setdefault(f"{section} {key}", value.strip())
            elif key.startswith("["):
                section = key.replace(" ", "")

    def text(self, key: str) -> str:
        return self._values.get(key.lower(), "")

    def number(self, key: str, default: float | None = None, low: float = -math.inf) -> float:
        text = plain(self.text(key))
        if not text and default is not None:
            return default
        try:
            value = float(text.replace(",", "."))  # Windows writes the decimal mark of its language.
        except ValueError:
            value = math.nan
        if not max(low, -_LARGEST) < value < _LARGEST:
            wanted = "a number" + f" above {low:g}" * math.isfinite(low)
            raise ValueError(f"{key} in {self.path} must be {wanted}, got {repr(text) if text else 'none'}; mend it")
        return value


def frames_named(prefix: str) -> str:
    """Return the pattern of their files. A header's code page is unknown, so a letter beyond ASCII may be any."""
    return re.sub(r"[^\x00-\x7f]+", "*", glob.escape(prefix)) + NUMBERED_TIFF


def not_a_circle(path: Path, what: str) -> ValueError:
    return ValueError(
        f"{path} describes {what}, and only a circular orbit is read from a header; move it away, and give the "
        "frames' folder with the geometry's flags, such as --pitch, --laminography or --vectors"
    )
