"""Open a scan in any format."""

import re
from pathlib import Path

import h5py

from tomodsm.io import tiff
from tomodsm.io.angles import parse_angles
from tomodsm.io.frames import Frames, MappedFrames
from tomodsm.io.layouts import open_hdf5
from tomodsm.io.scan import RawScan, Reading, check_size
from tomodsm.numerics.arrays import Array


def open_raw(path: Path, reading: Reading) -> RawScan:
    """Find the frames and the angles, reading headers only."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if reading.logged and (reading.flats or reading.darks):
        raise ValueError("--logged data need no --flats or --darks; give one or the other")
    path = path.absolute()
    in_hdf5 = path.is_file() and h5py.is_hdf5(path)
    scan = open_hdf5(path, reading) if in_hdf5 else _open_plain(path, reading)
    views, rows, columns = scan.projections.shape
    check_size(scan.projections.name, scan.projections.shape, scan.projections.dtype.itemsize)
    for role in ("flats", "darks"):
        given = getattr(reading, role)
        if given and (Path(given).exists() or not in_hdf5):
            setattr(scan, role, _frames(Path(given).absolute(), False, "sinograms" if rows == 1 else "frames"))
        if (frames := getattr(scan, role)) and frames.shape[1:] != (rows, columns) and not reading.logged:
            raise ValueError(
                f"the {role} in {frames.name} are {frames.shape[1:]}, but the frames are {(rows, columns)}; "
                f"give others with --{role}"
            )
    if reading.logged:
        scan.flats, scan.darks, scan.logged = None, None, True
    listed = [p for p in sorted(path.glob("*")) if re.fullmatch(r".*(angle|theta).*\.(txt|csv|dat)", p.name.lower())]
    given = reading.angles or (str(listed[0]) if len(listed) == 1 else None)
    if given and scan.angles is None:
        scan.angles = parse_angles(given, views)
        scan.files += [Path(given)] if Path(given).is_file() else []
    return scan


def read_mask(path: Path) -> Array:
    """Return where the image in a .npy or TIFF file is not zero."""
    frames = _frames(path, False, "frames")
    if frames.shape[0] != 1:
        raise ValueError(f"--support must be one image, got {frames.shape[0]} in {path}")
    return frames.mean() != 0


def _open_plain(path: Path, reading: Reading) -> RawScan:
    if reading.data or reading.image_key:
        raise ValueError(f"--data and --image-key name datasets in an HDF5 file, and {path} is not one; leave them out")
    if path.is_dir():
        given = [Path(name).resolve() for name in (reading.flats, reading.darks) if name]
        return tiff.open_folder(
            path, reading.sinogram_order, [f for p in given for f in (tiff.tiffs_in(p) if p.is_dir() else [p])]
        )
    return RawScan(
        path, "NumPy" if path.suffix.lower() == ".npy" else "TIFF", _frames(path, reading.sinogram_order, "sinograms")
    )


def _frames(path: Path, sinogram_order: bool, single: str) -> Frames:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_dir() and (files := tiff.tiffs_in(path)):
        return tiff.folder_frames(files)
    if path.suffix.lower() == ".npy":
        return MappedFrames.of_npy(path, sinogram_order, single)
    if path.suffix.lower() in tiff.SUFFIXES:
        return tiff.file_frames(path, sinogram_order, single)
    raise ValueError(f"{path} must be HDF5, TIFF, a folder of TIFFs or .npy, and is none of them or is damaged")
