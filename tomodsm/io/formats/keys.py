"""What the text headers of laboratory scanners have in common."""

import math
from pathlib import Path

from tomodsm.io.text import lines_of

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
        for line in lines_of(path):
            key, equals, value = line.partition("=")
            key = " ".join(key.lower().split())
            if equals:
                self._values.setdefault(key, value.strip())
                self._values.setdefault(f"{section} {key}", value.strip())
            elif key.startswith("["):
                section = key.replace(" ", "")

    def text(self, key: str) -> str:
        return self._values.get(key.lower(), "")

    def number(self, key: str, default: float | None = None, low: float = -math.inf) -> float:
        text = self.text(key)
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


def not_a_circle(path: Path, what: str) -> ValueError:
    return ValueError(
        f"{path} describes {what}, and only a circular orbit is read from a header; move it away, and give the "
        "frames' folder with the geometry's flags, such as --pitch, --laminography or --vectors"
    )
