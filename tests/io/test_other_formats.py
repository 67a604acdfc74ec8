import struct
import sys

import mrcfile
import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from scans import CENTER, COUNTS, DARKS, DEGREES, FLATS, LOGGED, assert_reads, exchange

from tomodsm.io.output.volumes import volume_for
from tomodsm.pipeline import Reading, Setup, describe, load_sinograms, reconstruct_file

WRITERS = {".png": lambda path, frame: Image.fromarray(frame).save(path), ".fits": fits.writeto}


def folder(path, suffix):
    for name, frames in (("tomo", COUNTS), ("flat", FLATS), ("dark", DARKS)):
        for number, frame in enumerate(frames):
            WRITERS[suffix](path / f"{name}_{number}{suffix}", frame)
    np.savetxt(path / "angles.txt", DEGREES)
    return path


def tilt_series(path, data=LOGGED, angles="series.rawtlt"):
    mrcfile.write(path / "series.mrc", data, voxel_size=33.6)
    np.savetxt(path / angles, DEGREES, "%7.2f")
    return path / "series.mrc"


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_folder_of_frames(tmp_path, suffix):
    Image.new("RGB", (9, 9)).save(folder(tmp_path, suffix) / "photo.png")
    assert_reads(tmp_path)
    assert "unused       photo.png" in describe(tmp_path)


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("keep", [0, 20, 0.53])
def test_a_frame_that_is_cut_short_is_named(tmp_path, suffix, keep):
    frame = folder(tmp_path, suffix) / f"tomo_7{suffix}"
    frame.write_bytes(frame.read_bytes()[: int(keep if keep > 1 else keep * frame.stat().st_size)])
    with pytest.raises((OSError, ValueError), match=f"tomo_7{suffix}"):
        assert_reads(tmp_path)


def test_a_frame_in_another_depth_is_named(tmp_path):
    Image.fromarray((COUNTS[7] >> 8).astype(np.uint8)).save(folder(tmp_path, ".png") / "tomo_7.png")
    with pytest.raises(OSError, match=r"tomo_7\.png"):
        assert_reads(tmp_path)


def test_fits_without_astropy_says_what_to_install(tmp_path, monkeypatch):
    folder(tmp_path, ".fits")
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    with pytest.raises(ImportError, match="pip install astropy"):
        assert_reads(tmp_path)


@pytest.mark.parametrize("angles", ["series.rawtlt", "series.tlt", "SERIES.mrc.tlt"])
def test_a_tilt_series_in_dark_field(tmp_path, caplog, angles):
    path = tilt_series(tmp_path, angles=angles)
    assert_reads(path)
    assert_reads(tmp_path)
    assert "taken as --logged" in caplog.text
    assert "33.6 angstrom" in describe(path)


def test_a_tilt_series_in_bright_field_is_logged_by_us(tmp_path):
    assert_reads(tilt_series(tmp_path, (1000 * np.exp(-LOGGED)).astype(np.float32)))


def test_refined_angles_come_first_and_the_others_are_named(tmp_path):
    np.savetxt(tmp_path / "series.rawtlt", DEGREES + 1)
    assert_reads(path := tilt_series(tmp_path, angles="series.tlt"))
    assert "unused       series.rawtlt" in describe(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:5000], "cut short"),
        (lambda data: data[:100], "cut short"),
        (lambda data: struct.pack("<3i", 9000, 9000, 150_000) + data[12:], "the limit is"),
        (lambda data: data[:12] + struct.pack("<i", 99) + data[16:], "mode is 99"),
    ],
)
def test_a_damaged_mrc_file_is_refused(tmp_path, damage, message):
    path = tilt_series(tmp_path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        describe(path)


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_a_volume_as_mrc(tmp_path, dtype):
    scan, setup = exchange(tmp_path / "scan.h5"), Setup(center=CENTER, pixel_size=2, unit="nm", dtype=dtype)
    as_mrc, as_tiff = (reconstruct_file(scan, tmp_path / name, setup=setup).output for name in ("out.mrc", "out.tif"))
    assert mrcfile.validate(as_mrc)
    with mrcfile.open(as_mrc) as file:
        assert file.voxel_size.item() == (20, 20, 20)
        np.testing.assert_array_equal(file.data[3], volume_for(as_tiff, as_tiff).read(3))
    assert reconstruct_file(scan, as_mrc, setup=setup, resume=True).repaired is None


def test_a_horizontal_axis(tmp_path):
    data, flats, darks = (each.swapaxes(1, 2) for each in (COUNTS, FLATS, DARKS))
    scan = exchange(tmp_path / "scan.h5", data=data, data_white=flats, data_dark=darks)
    assert_reads(scan, axis="horizontal")
    assert load_sinograms(scan, Reading(axis="horizontal"))[1].center == pytest.approx(CENTER, abs=0.1)
