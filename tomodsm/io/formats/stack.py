"""A scan in one file of frames: an image format, or .npy."""

from pathlib import Path

from tomodsm.io.formats import images, mrc, series, tiff, unread
from tomodsm.io.frames import Frames, MappedFrames, SwappedFrames
from tomodsm.io.scan_files import Reading, ScanFiles


def matches(path: Path, reading: Reading, cone: bool) -> bool:
    """Any file may be one. If it is not, opening it says so."""
    return True


def open_scan(path: Path, reading: Reading, given: dict[str, Frames]) -> ScanFiles:
    reading.refuse_datasets(path)
    frames = open_stack(path)
    if reading.sinogram_order or (frames.shape[0] == 1 and not frames.is_stack):
        frames = SwappedFrames(frames)
    kind = images.format_of(path) or "NumPy"
    scan = ScanFiles(path, kind, frames, given.get("flats"), given.get("darks"))
    if kind == "MRC":
        mrc.describe(scan, path, reading.angles is None)
    used = set(scan.inventory.paths)
    if later := [each for each in _later_parts(path) if each.resolve() not in used]:
        scan.unused.append(f"{later[0].name} (if it continues the stack, give their folder)")
    return scan


def _later_parts(path: Path) -> list[Path]:
    beside = path.parent.iterdir() if images.format_of(path) == "TIFF" else []
    return sorted(each for each in beside if images.format_of(each) == "TIFF" and series.continues(path, each))


def open_stack(path: Path) -> Frames:
    """Return the frames of a file, with those of the files that surely continue it."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.suffix.lower() == ".npy":
        return MappedFrames.of_npy(path)
    if not images.format_of(path):
        unread.refuse_known([path])
        raise ValueError(
            f"{path} must be HDF5, .npy, {images.NAMES}, a scanner's header or a folder, "
            "and is none of them or is damaged"
        )
    # Only PCO's cameras mark later parts with an @. Any other number may as well be another scan's.
    later = [each for each in _later_parts(path) if each.stem[len(path.stem) :].startswith("@")]
    return images.open_files([path, *later] if later else tiff.ome_files(path))
