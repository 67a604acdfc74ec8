"""A small raw scan with a known answer, and ways of saving it."""

import h5py
import mrcfile
import numpy as np
import tifffile
import zarr
from common import LOPSIDED

from tomodsm import ParallelBeam
from tomodsm.examples import phantoms
from tomodsm.pipeline import Reading, Setup, load_sinograms

DEGREES, CENTER, ROWS, COLUMNS = np.arange(0, 180, 2.0), 33.25, 6, 64
_SINOGRAM = phantoms.sinogram(LOPSIDED, ParallelBeam(np.radians(DEGREES), center=CENTER), 56, COLUMNS) / 50
LOGGED = _SINOGRAM[:, None] * np.linspace(0.5, 1, ROWS, dtype=np.float32)[:, None]  # (view, row, column)
DARKS = np.full((2, ROWS, COLUMNS), 100, np.uint16)
FLATS = np.tile(np.random.default_rng(0).integers(40000, 60000, (ROWS, COLUMNS), np.uint16), (3, 1, 1))
COUNTS = np.round(100 + (FLATS[0] - 100) * np.exp(-LOGGED)).astype(np.uint16)

# As NeXus has them: darks, flats, a spoilt frame, projections with flats in their midst, an alignment frame.
FRAMES = np.concatenate([DARKS, FLATS, DARKS[:1], COUNTS[:40], FLATS[:1], COUNTS[40:], COUNTS[:1]])
CONTROL = np.r_[2, 2, 1, 1, 1, 3, [0] * 40, 1, [0] * 50, -1]
FRAME_DEGREES = np.r_[[0] * 6, DEGREES[:40], 80, DEGREES[40:], 0]


def assert_reads(path, rows=slice(None), **reading):
    """It tests the reader alone, so the scan is not examined, which would take most of the time."""
    sinograms, beam = load_sinograms(path, Reading(**reading), Setup(center=CENTER, as_given=True))
    np.testing.assert_allclose(sinograms, LOGGED.swapaxes(0, 1)[rows], atol=1e-4)
    np.testing.assert_allclose(beam.angles, np.radians(DEGREES), atol=1e-6)


def save_h5(path, datasets, **attributes):
    """`attributes` go on the dataset whose name ends in theirs."""
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            if isinstance(value, h5py.VirtualLayout):
                file.create_virtual_dataset(name, value)
            elif isinstance(value, dict):
                file.create_dataset(name, **value)
            elif value is not None:
                file[name] = value
            if (wanted := attributes.get(name.split("/")[-1])) is not None:
                file[name].attrs.update(wanted)
    return path


def exchange(path, attributes=None, others=None, **changes):
    usual = {"data": COUNTS, "data_white": FLATS, "data_dark": DARKS, "theta": DEGREES} | changes
    return save_h5(
        path, {f"exchange/{name}": value for name, value in usual.items()} | (others or {}), **attributes or {}
    )


def nxtomo(path, entry="entry0000", data=FRAMES, others=None):
    datasets = {
        "instrument/detector/data": data,
        "instrument/detector/image_key": CONTROL.clip(0).astype(float),
        "instrument/detector/image_key_control": CONTROL,
        "sample/rotation_angle": FRAME_DEGREES,
    }
    return save_h5(path, {f"{entry}/{name}": value for name, value in datasets.items()} | (others or {}))


def tilt_series(path, frames, label=None):
    with mrcfile.new(path, np.ascontiguousarray(frames), overwrite=True) as file:
        if label:
            file.add_label(label)
    return path


def virtual(*sources):
    """Return a layout that joins the "frames" of files that each hold an equal part of FRAMES."""
    layout, part = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype), len(FRAMES) // len(sources)
    for index, name in enumerate(sources):
        layout[index * part : (index + 1) * part] = h5py.VirtualSource(name, "frames", (part, ROWS, COLUMNS))
    return layout


def read_volume(path):
    """Read an output with its format's own library, as a user would."""
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["volume"][()]
    if path.suffix == ".mrc":
        return mrcfile.read(path)
    if path.suffix == ".zarr":
        return zarr.open_group(path, mode="r")["0"][:]
    return tifffile.imread(path) if path.suffix else np.stack([tifffile.imread(f) for f in sorted(path.glob("*.tif"))])
