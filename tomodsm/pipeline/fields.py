"""A scan's flat and dark fields, or what stands in for them."""

import functools
import hashlib
from pathlib import Path
from typing import cast

import numpy as np

from tomodsm.axes import Projection, Projections
from tomodsm.io.frames import Frames
from tomodsm.io.output.durable import save_array
from tomodsm.io.scan_files import ScanFiles
from tomodsm.pipeline.cache import StoredArray
from tomodsm.preparation.averaging import levels, mean_dark, mean_flats
from tomodsm.preparation.counts import Fields, saturated_share, tile_gaps
from tomodsm.survey.rows import SAMPLE_ROWS, evenly
from tomodsm.watcher import Recorder, current, doubt, notice, replay, watching

_VIEWS = 32  # Limit: from which air is measured.
_SATURATED = 0.05  # Limit: of the sample's shadow. Fewer pixels are hot ones, or a bright spot.
# Empirical:
_BRIGHTER = 1.15  # Times the flat. A beam's top-ups and a sample's glow gave less.
_BRIGHT_AIR = 0.8  # Of the mean counts. Air is brighter than that even under a beam that fades toward its edges.


def times_of(files: ScanFiles) -> tuple[float, ...]:
    return (0.0,) if files.flat_times is None else tuple(np.unique(files.flat_times).tolist())


def saved_fields(files: ScanFiles, columns: range, path: Path, as_given: bool) -> Fields | None:
    """Return the fields of the columns that are used, which are averaged once and saved. Logged frames have none."""
    if files.logged:
        return None
    if not path.exists():
        save_array(path, _flats_and_dark(files, as_given)[..., columns])
    flats, dark = cast(StoredArray, StoredArray.at(path)).but_last()
    return Fields(flats, dark, times_of(files), files.views)


def _flats_and_dark(files: ScanFiles, as_given: bool) -> Projections:
    """Return the flat at each time, and last the dark. They are of whole frames, whose edges are the likeliest air."""
    views, count, _ = files.projections.shape
    rows = evenly(count, SAMPLE_ROWS)
    sample = files.projections.read(rows, np.union1d(0, evenly(views, _VIEWS)))  # (view, row, column)
    if files.flats:
        dark, flat, heard = _averaged(_SameFields(files))
        replay(heard)
    else:
        dark, flat = _dark_of(files, float(np.quantile(np.nan_to_num(sample[:, 0]), 0.99))), None
    counts = sample - dark[rows]
    if flat is None or not flat.any():  # Some beamlines save one frame of zeros for none.
        flat = np.array([dark + _open_beam(counts, files)] * len(times_of(files)))
    elif np.ptp(flat) == 0 and flat.max() <= 1 and _air_level(counts) < _BRIGHT_AIR * np.nanmean(counts):
        raise ValueError(
            f"the flats of {files.path} are a placeholder, all {flat.max():g}, and its edges are not bright as air "
            "would be; add --logged if it holds line integrals, or give real flats with --flats"
        )
    elif not (flat > dark).any():
        raise ValueError(f"the flats of {files.path} are nowhere above its darks; give others with --flats and --darks")
    if sample.dtype.kind in "iu" and (
        sample.itemsize >= 4 or flat.max() == np.iinfo(sample.dtype).max
    ):  # A pixel with no beam is dead.
        flat = np.where(tile_gaps(flat[0], files.projections.read(np.arange(count), [0])[0]), dark, flat)
    if files.flats and not as_given and (share := saturated_share(flat[0][rows], sample)) > _SATURATED:
        raise ValueError(
            f"the flats of {files.path.name} are saturated, at {flat.max():g} counts, over {100 * share:.0f}% of the "
            "sample's shadow, so grey levels would be wrong; give flats of a shorter exposure with --flats, or add "
            "--as-given to go on"
        )
    with np.errstate(all="ignore"):
        brightness = _air_level(counts / (flat.max(axis=0) - dark)[rows])
    if brightness > _BRIGHTER:
        doubt(
            f"the projections are {brightness:.2g} times as bright as their flats, as with another exposure; "
            "the grey level is wrong unless there is air at the detector's ends, so give flats that match with --flats"
        )
    return np.concatenate([flat, dark[None]])


class _SameFields:
    """Scans are equal if they have the same flats and darks, as the time frames of one have."""

    def __init__(self, files: ScanFiles) -> None:
        stacks = [each for each in (files.flats, files.darks) if each]
        stamps = [(path, path.stat().st_size, path.stat().st_mtime_ns) for each in stacks for path in each.files]
        self.files, self._key = files, repr([stamps, times_of(files), *map(_identity, stacks)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameFields) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _identity(frames: Frames) -> tuple[object, ...]:
    """One file may hold several stacks, or be read in several ways. So the first frame's values count too."""
    first = frames.read(evenly(frames.shape[1], SAMPLE_ROWS), [0])
    return frames.name, frames.shape, hashlib.sha256(first.tobytes()).hexdigest()


@functools.lru_cache(maxsize=1)
def _averaged(fields: _SameFields) -> tuple[Projection, Projections, list[tuple[str, str]]]:
    """Return the mean dark, the mean flats, and what was said of them."""
    files = fields.files
    assert files.flats
    with watching(Recorder(current.get())) as recorder:
        dark = _dark_of(files, float(levels(files.flats).max()))
        return dark, mean_flats(files.flats, dark, files.flat_times), recorder.heard


def _dark_of(files: ScanFiles, beam: float) -> Projection:
    return mean_dark(files.darks, beam) if files.darks else np.zeros(files.projections.shape[1:], np.float32)


def _air_level(counts: Projections) -> float:
    """Return the (view, row, column) counts at the brighter end of the detector."""
    counts, band = np.nan_to_num(counts, posinf=0, neginf=0), max(counts.shape[2] // 32, 1)
    written = counts[(counts > 0).any(axis=(1, 2))] if (counts > 0).any() else counts
    return float(max(np.median(written[..., :band]), np.median(written[..., -band:])))


def _open_beam(counts: Projections, files: ScanFiles) -> np.float32:
    counts, level = np.nan_to_num(counts, posinf=0, neginf=0), _air_level(counts)
    if not counts.any():
        raise ValueError(f"{files.projections.name} holds only zeros; check the file, or name other frames with --data")
    ends = counts[:, [0, -1]]
    if not level > _BRIGHT_AIR * counts.mean() and np.quantile(ends, 0.1) > _BRIGHT_AIR * counts.mean():
        level = float(np.median(ends))  # The axis may be horizontal.
    if files.contrast:  # A film has no air beside it, and its level hardly matters.
        level = max(level, float(counts.mean()))
    if not level > _BRIGHT_AIR * counts.mean() or level <= 0:
        if files.holds_counts and (level := float(np.quantile(counts, 0.99))) > 0:
            doubt(
                f"no flats, and no air at the detector's edges: the open beam is taken as {level:.6g} counts, from the "
                "brightest pixels; grey levels are off, and the beam's pattern stays, until --flats gives real ones"
            )
            return np.float32(level)
        raise ValueError(
            f"{files.path} has no flats, and its edges are not bright as air would be; "
            "add --flats, or --logged if it holds line integrals"
        )
    notice(f"no flats: air is taken as {level:.6g} counts, from the edge of the detector; --flats gives real ones")
    return np.float32(level)
