"""Which files belong together, and in what order, going by their names."""

import glob
import re
from pathlib import Path

import numpy as np

from tomodsm.io.formats import images, tiff

# What cameras add to the name of a stack's later files: s@0001, s_1, s-file002, s_X2, s (2).
_LATER_PART = re.compile(r"[\W_]*(?:X|(?:file|part)[\W_]*)?\d+\)?")
_MOST_SCANS = 8  # Limit: with more runs of one counter, the numbers before it are more likely a clock.


def matching(pattern: str, *folders: Path) -> list[Path]:
    """Return what a name or a pattern matches, in the first of these folders where it matches anything."""
    for folder in folders:
        if (folder / pattern).exists():
            return [(folder / pattern).absolute()]
        names = glob.glob(pattern, root_dir=folder)  # noqa: PTH207  (Path.glob refuses an absolute pattern.)
        if names:
            return sorted((folder / name).absolute() for name in names)
    return []


def stem(path: Path) -> str:
    return re.sub(r"\.ome$", "", path.stem, flags=re.IGNORECASE)


def grouped(files: list[Path]) -> list[list[Path]]:
    """Return the files as series, each in the order of its numbers, which need not be zero-padded."""
    alike: dict[tuple[Path, str], list[Path]] = {}
    for path in files:
        alike.setdefault((path.parent, re.sub(r"\d+", "#", stem(path))), []).append(path)
    found = [_in_order(paths) for _, paths in sorted(alike.items())]
    # A camera that splits a stack often gives the first file no number.
    for first in [series for series in found if len(series) == 1]:
        rest = next((series for series in found if all(continues(first[0], path) for path in series)), None)
        if first in found and rest and images.open_files(first).shape[0] > 1:
            rest.insert(0, first[0])
            found.remove(first)
    # OME-TIFF lists its own files.
    for whole in [tiff.ome_files(series[0]) for series in found if series[0].stem != stem(series[0])]:
        if len(whole) > 1 and whole not in found:
            found = [rest for series in found if (rest := [path for path in series if path not in whole])] + [whole]
    return found


def continues(first: Path, other: Path) -> bool:
    """Return whether a file is named as a later part of the stack that begins in `first`."""
    added = stem(other).removeprefix(stem(first))
    return other.parent == first.parent and added != stem(other) and bool(_LATER_PART.fullmatch(added))


def check_numbers(files: list[Path], chosen: bool, others: list[Path]) -> str:
    """Refuse projections whose numbers do not make one sequence. The user may have `chosen` several runs.

    Return what to say of a jump in the numbers, unless `others`, such as flats, have those that are missing.
    """
    numbered = [path for path in files if len(_numbers(path)) == len(_numbers(files[-1]))]
    numbers = np.array([_numbers(path) for path in numbered], float)
    if len(numbered) < 2 or not numbers.size or files[0].stem != stem(files[0]):
        return ""
    steps = np.diff(numbers, axis=0)
    if (same := np.flatnonzero(~steps.any(axis=1))).size:
        raise ValueError(f"{numbered[same[0]]} and {numbered[same[0] + 1].name} have the same number; remove one")
    for column in np.flatnonzero((steps > 0).all(axis=0))[:1]:
        step = np.median(steps[:, column])
        taken = {number for path in others for number in _numbers(path)[-1:]}
        for at in np.flatnonzero(steps[:, column] > 1.5 * step):
            if not taken.issuperset(np.arange(numbers[at, column] + step, numbers[at + 1, column], step)):
                return (
                    f"frames seem to be lost, since the numbers jump from {numbered[at].name} to "
                    f"{numbered[at + 1].name}; copy the scan again, or give each frame's angle in a file with --angles"
                )
        return ""
    restarts = np.flatnonzero((steps < 0).any(axis=1))
    if not chosen and len(restarts) < min(_MOST_SCANS, len(files) / 4):
        second = numbered[restarts[0] + 1] if len(restarts) else numbered[-1]
        raise ValueError(
            f"{files[0].parent} seems to hold several scans, as {files[0].name} and {second.name} each begin one; "
            "choose the projections with --data PATTERN"
        )
    return ""


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", stem(path))]


def _in_order(files: list[Path]) -> list[Path]:
    """An angle in a name is one number: 0.25 comes before 0.5."""
    decimal = [[float(text) for text in re.findall(r"\d+(?:\.\d+)?", stem(path))] for path in files]
    is_angle = len({int(each) for numbers in decimal for each in numbers if each % 1}) > 1
    keys = decimal if is_angle else [list(map(float, _numbers(path))) for path in files]
    return [path for _, path in sorted(zip(keys, files, strict=True))]
