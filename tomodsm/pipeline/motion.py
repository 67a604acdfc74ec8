"""The motion that files state: a stage that rises, or a vector for each view."""

import dataclasses

import numpy as np

from tomodsm.axes import Array
from tomodsm.geometry import VectorBeam
from tomodsm.io.scan_files import ScanFiles
from tomodsm.io.stated import Stated
from tomodsm.pipeline.options import Setup
from tomodsm.preparation.layout import Region
from tomodsm.watcher import notice

_AGREE = 1e-3  # Limit: relative. Numbers in a text file have few digits.
_FIXED_BY_VECTORS = "center", "center_row", "source_origin", "tilt", "align", "laminography", "pitch"


def with_stated_pitch(setup: Setup, files: ScanFiles) -> Setup:
    """Return the setup of the helix that the stage's translation describes, unless a flag gives the motion."""
    if not (stated := files.pitch):
        return setup
    if setup.pitch is not None or setup.laminography is not None or setup.align:
        files.unused.append(f"{stated.source} (a translation of {stated.value:g} mm a turn; a flag gives the motion)")
        return setup
    unit = Stated(1, setup.unit or "mm", "") if setup.pixel_size else files.stated["pixel_size"]
    pitch = float(f"{stated.value / abs(unit.converted(is_energy=False) or 1):.6g}")
    notice(f"the stage's translation in {stated.source} makes a helix, with --pitch {pitch:g}; --pitch 0 ignores it")
    return dataclasses.replace(setup, pitch=pitch)


def listed(files: ScanFiles, setup: Setup, region: Region) -> VectorBeam:
    """Return the beam of a file of vectors, which describe whole frames."""
    assert files.vectors is not None
    source, middle, along, upward = VectorBeam(files.vectors, parallel=not setup.cone).triples
    if _are_in_pixels(files.vectors):
        source = source * setup.pixel if setup.cone else source
        middle, along, upward = (each * setup.pixel for each in (middle, along, upward))
    _, rows, columns = files.projections.shape
    right = region.file_column((len(region.columns) // region.across - 1) / 2) - (columns - 1) / 2
    middle = middle + right * along - rows % region.down / 2 * upward
    return VectorBeam(np.hstack([source, middle, region.across * along, region.down * upward]), parallel=not setup.cone)


def with_vectors(setup: Setup, files: ScanFiles) -> Setup:
    """Return the setup with the vectors' pitch, or refuse what they contradict."""
    assert files.vectors is not None
    for name in _FIXED_BY_VECTORS:
        if (value := getattr(setup, name)) is not None and value is not False:
            raise ValueError(f"--vectors gives all the geometry, got --{name.replace('_', '-')} too; leave that out")
    lengths = np.nanmedian(np.linalg.norm(files.vectors.reshape(-1, 4, 3), axis=2), axis=0)
    if not setup.cone and abs(lengths[0] - 1) > _AGREE:
        raise ValueError(
            f"the vectors start with triples of length {lengths[0]:.4g}, so they may be sources or directions; "
            "add --cone for sources, or scale directions to length 1"
        )
    if _are_in_pixels(files.vectors) or not lengths[2]:
        return setup
    if setup.pixel_size and abs(setup.pixel_size / lengths[2] - 1) > _AGREE:
        raise ValueError(f"the vectors' pitch is {lengths[2]:g}, got --pixel-size {setup.pixel_size:g}; leave it out")
    return dataclasses.replace(setup, pixel_size=float(f"{lengths[2]:.6g}"))


def _are_in_pixels(vectors: Array) -> bool:
    """Return whether (view, 12) vectors are. A pixel size, given or stated, then scales them."""
    return bool(abs(np.nanmedian(np.linalg.norm(vectors[:, 6:9], axis=1)) - 1) < _AGREE)
