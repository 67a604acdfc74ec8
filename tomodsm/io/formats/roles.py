"""Which of a folder's series are the projections, the flats and the darks.

Whole words in the names propose a role, and the frames must bear it out, since a sample may be called anything.
"""

import glob
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from tomodsm.axes import Array
from tomodsm.io.formats.series import matching, stem
from tomodsm.io.frames import Frames

_WORDS = {
    "flats": r"(flat|white|bright)(field|image|img)?s?|refs?|references?|refhst|openbeams?|ob|ff|io",
    "darks": r"dark(field|current|frame|image|img|end|hst)?s?|dc|df|di",
}
# Empirical:
_BLOCKS = 8  # Each way. Frames are compared by the means of these, in which noise is averaged away.
_SAMPLE_ROWS = 64
_FEWEST_IN_A_SCAN = 8
_CLEARLY_MORE = 3  # Times as much change from frame to frame as any other series has.
_ALIKE = 0.25  # Of the projections' contrast: a beam's drift may leave a flat this much dimmer than their air.


@dataclass(frozen=True, eq=False)
class Series:
    frames: Frames
    folder: Path  # That of the scan.

    @property
    def pattern(self) -> str:
        """A pattern for its files and no others, as the flags take."""
        files = self.frames.files
        first = files[0].relative_to(self.folder)
        if len(files) == 1:
            return str(first)
        pieces = [glob.escape(piece) for piece in re.split(r"\d+", stem(files[-1]))]
        ending = files[-1].name.removeprefix(stem(files[-1]))
        numbers = re.findall(r"\d+", stem(files[-1]))
        # From the plainest to the strictest. Numbers that all files share are kept in the last two.
        shared = [
            n if all(re.findall(r"\d+", stem(path))[k : k + 1] == [n] for path in files) else ""
            for k, n in enumerate(numbers)
        ]
        choices = [
            ["*"] * len(numbers),
            [same or "[0-9]*" for same in shared],
            [same or "[0-9]" * len(n) for same, n in zip(shared, numbers, strict=True)],
        ]
        names = ["".join(map(str.__add__, pieces, [*wild, ending])) for wild in choices]
        patterns = [str(Path(glob.escape(str(first.parent)), name)) for name in names]
        return next((each for each in patterns if matching(each, self.folder) == sorted(files)), patterns[0])

    @property
    def quoted(self) -> str:
        """The pattern, ready to paste into a shell."""
        return "'" + self.pattern.replace("'", "'\\''") + "'"

    @cached_property
    def words(self) -> list[list[str]]:
        """The words of each part of its path, from the file's own name outward."""
        first = self.frames.files[0].relative_to(self.folder)
        return [words_in(part) for part in (stem(first), *first.parts[-2::-1])]

    @cached_property
    def looks(self) -> Array:
        """The (frame, block) means of up to four frames, from the first to the last."""
        count, rows, columns = self.frames.shape
        frames, some_rows = (
            np.unique(np.linspace(0, size - 1, n).astype(int)) for size, n in ((count, 4), (rows, _SAMPLE_ROWS))
        )
        means = np.nan_to_num(self.frames.read(some_rows, frames).astype(float), posinf=0, neginf=0)
        for axis, size in ((1, len(some_rows)), (2, columns)):
            starts = np.unique(np.arange(_BLOCKS) * size // _BLOCKS)
            widths = np.diff(starts, append=size).reshape((-1, 1) if axis == 1 else -1)
            means = np.add.reduceat(means, starts, axis) / widths
        return means.reshape(len(frames), -1)

    @property
    def change(self) -> float:
        """How much the frames differ but for their brightness, as a turning sample makes them."""
        typical = np.median(self.looks, axis=0)
        gains = self.looks @ typical / (typical @ typical or 1)
        return float(np.median(np.std(self.looks - gains[:, None] * typical, axis=1)))

    @property
    def is_plain(self) -> bool:
        return not any(_role_of(word) for part in self.words for word in part)


def choose_projections(candidates: list[Series], folder: Path) -> Series:
    """Return the longest series, unless it is named as flats or darks. Then return the one in which a sample turns."""
    longest = max(candidates, key=lambda series: (series.frames.shape[0], series.is_plain))
    stacks = [each for each in candidates if each.frames.shape[0] > 1]
    if longest.is_plain or len(stacks) < 2:
        return longest
    second, first = sorted(stacks, key=lambda series: series.change)[-2:]
    if first.change > _CLEARLY_MORE * second.change:
        return first
    plain = [each for each in stacks if each.is_plain]
    if len(plain) == 1 and _looks_like(longest, plain[0]):
        return plain[0]
    raise ValueError(
        f"it is unclear whether {first.pattern} or {second.pattern} in {folder} holds the projections; "
        "choose them with --data PATTERN"
    )


def role_of(series: Series, projections: Series) -> str | None:
    """Return "flats", "darks" or None for another series. The most specific part of its path decides."""
    if series.words == projections.words and series.frames.shape[0] > 1:  # Another part or run of the same sample.
        return None
    sample = Counter(projections.words[0])
    looks = _looks_like(series, projections)
    shared = [part for part in projections.words[1:] if part in series.words[1:]]
    parts = [series.words[0], *(part for part in series.words[1:] if part not in shared)]
    for part in parts:
        # The sample's own name, as in dark_chocolate_flat_01, says nothing of the role.
        roles = {role for word in Counter(part) - sample if (role := _role_of(word))}
        if len(roles) == 2 and looks:
            return looks
        if len(roles) == 1:
            return _borne_out(roles.pop(), series, projections)
    return looks if any(_role_of(word) == looks for part in parts for word in part) else None


def check_unused(series: Series, projections: Series, missing: list[str]) -> None:
    """Refuse to pass over a series that may well be needed. `missing` are the roles that nothing fills."""
    if series.frames.shape[1:] != projections.frames.shape[1:]:
        return
    looks = _looks_like(series, projections)
    if looks in missing:
        raise ValueError(
            f"{series.pattern} in {series.folder} has no usual name, but looks like {looks}; add --{looks} "
            f"{series.quoted}, or leave it out with --data {projections.quoted}"
        )
    if not looks and series.frames.shape[0] > 1:
        raise ValueError(
            f"{series.folder} must hold one series of projections, got {projections.pattern} and {series.pattern}; "
            f"choose one with --data {projections.quoted} or --data {series.quoted}"
        )


def check_continuous(parts: list[Series]) -> None:
    """Refuse two stacks that are named as parts of one, if the second starts where the first began."""
    if len(parts) < 2 or parts[0].frames.shape[0] < _FEWEST_IN_A_SCAN:
        return
    start, end, following = parts[0].looks[0], parts[0].looks[-1], parts[1].looks[0]
    if _CLEARLY_MORE * np.std(following - start) < np.std(following - end):
        raise ValueError(
            f"{parts[0].pattern} and {parts[1].pattern} in {parts[0].folder} seem to be two scans, since both begin "
            "with the same view; choose the projections with --data PATTERN"
        )


def words_in(name: str) -> list[str]:
    split = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.findall(r"[^\W\d_]+", re.sub(r"open[\W_]*beam", "openbeam", split))


def _role_of(word: str) -> str | None:
    return next((role for role, words in _WORDS.items() if re.fullmatch(words, word)), None)


def _looks_like(series: Series, projections: Series) -> str | None:
    """Flats are nowhere dimmer than the projections, and darks are dimmer everywhere."""
    if series.frames.shape[1:] != projections.frames.shape[1:]:
        return None
    typical = np.median(series.looks, axis=0)
    views = projections.looks
    excess = typical - views.max(axis=0)
    if (typical < views.min(axis=0)).all() and np.ptp(typical) < _ALIKE * np.ptp(views):
        return None if _has_same_shadow(series, projections) else "darks"
    shadow = float((typical - views).max(axis=1).min())  # A projection among them has none on itself.
    return (
        "flats" if shadow > 0 and excess.min() > -_ALIKE * shadow and (typical > views.mean(0)).mean() > 0.5 else None
    )


def _has_same_shadow(series: Series, projections: Series) -> bool:
    """Return whether a series is the projections at another dose: its first frame is theirs, times a gain."""
    first, view = series.looks[0], projections.looks[0]
    relative = first / (first.mean() or 1) - view / (view.mean() or 1)
    return bool(relative.std() < _ALIKE * view.std() / (abs(view.mean()) or 1))


def _borne_out(role: str, series: Series, projections: Series) -> str:
    brighter = np.median(series.looks.mean(axis=1)) > projections.looks.mean(axis=1).max()
    if (brighter and role == "darks") or (role == "flats" and _looks_like(series, projections) == "darks"):
        raise ValueError(
            f"{series.pattern} in {series.folder} is named as {role}, but is {'brighter' if brighter else 'darker'} "
            f"than the projections, {projections.pattern}; say which is which with --data, --flats and --darks"
        )
    return role
