"""MRC files as microscopes and IMOD save them."""

import struct

import mrcfile
import numpy as np
import pytest
import tilt_series
from scans import read_volume

from tomodsm.pipeline import Reading, Setup, describe, load_sinograms, reconstruct_file

TILTS = np.arange(-60, 61, 3.0)
_OFFSETS = np.arange(48) - 23.5 - 3 * np.sin(np.radians(TILTS))[:, None]
ROD = np.repeat(0.08 * np.sqrt(np.maximum(12**2 - _OFFSETS**2, 0))[:, None], 16, axis=1)
PLACED = Setup(center=23.5, tilt=0)
MDOC = "PixelSpacing = 5.5\n[T = SerialEM]\n" + "".join(
    f"\n[ZValue = {frame}]\nTiltAngle = {tilt}\nStagePosition = 1 2\n" for frame, tilt in enumerate(TILTS)
)


def saved(path, data=None, angles="a.tlt", extended=None, kind=b"", patches=(), size=1):
    with mrcfile.new(path, (4000 * np.exp(-ROD)).astype("u2") if data is None else data) as file:
        file.voxel_size = size
        if extended is not None:
            file.set_extended_header(np.frombuffer(extended.tobytes(), "V1"))
            file.header.exttyp = kind
    with path.open("r+b") as file:
        for offset, layout, *values in patches:
            file.seek(offset)
            file.write(struct.pack(layout, *values))
    if angles:
        np.savetxt(path.with_name(angles), TILTS)
    return path


def assert_is_the_rod(path, **reading):
    sinograms, beam = load_sinograms(path, Reading(**reading), PLACED)
    np.testing.assert_allclose(sinograms.swapaxes(0, 1), ROD, atol=0.02)
    np.testing.assert_allclose(np.degrees(beam.angles), TILTS, atol=1e-4)


@pytest.mark.parametrize(
    ("beam", "less", "dtype", "imod_flags"),
    [
        (4000, 32768, "i2", None),
        (60000, 32768, "i2", None),
        (4000, 0, "i2", None),
        (250, 128, "i1", 1),
        (250, 0, "u1", 0),
    ],
)
def test_counts_however_they_are_stored(tmp_path, beam, less, dtype, imod_flags):
    data = (np.round(beam * np.exp(-ROD)) - less).astype(dtype).view(dtype.replace("u", "i"))
    patches = [] if imod_flags is None else [(152, "<ii", 1146047817, imod_flags)]
    assert_is_the_rod(saved(tmp_path / "a.mrc", data, patches=patches))


def test_a_bright_field_series_that_was_levelled_to_zero_is_negated(tmp_path):
    sinograms = load_sinograms(saved(tmp_path / "a.mrc", np.float32(ROD.mean() - ROD)), setup=PLACED)[0]
    np.testing.assert_allclose(sinograms.swapaxes(0, 1), ROD - ROD.mean(), atol=1e-5)


def entries(kind, size, place, values):
    table = np.zeros((len(TILTS), size), kind)
    table[:, place] = values
    return table


def fei1():
    table = np.zeros(len(TILTS), mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    table["Metadata size"], table["Alpha tilt"] = table.itemsize, TILTS
    return table


@pytest.mark.parametrize(
    ("extended", "kind", "counts"),
    [
        (entries("<i2", 4, 0, 100 * TILTS), b"SERI", (8, 1 + 4 + 8)),
        (entries("<f4", 32, 0, TILTS), b"", (0, 32)),
        (entries("<f4", 10, 2, TILTS), b"AGAR", (2, 8)),
        (fei1(), b"FEI1", (0, 0)),
    ],
    ids=["SerialEM", "older FEI", "Agard", "FEI1"],
)
def test_angles_in_the_extended_header(tmp_path, extended, kind, counts):
    path = saved(tmp_path / "a.mrc", angles=None, extended=extended, kind=kind, patches=[(128, "<hh", *counts)])
    assert_is_the_rod(path)
    assert "from 0 to 120 degrees" in describe(path, Reading(angles="0..120"))


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [("a.mrc.mdoc", MDOC, "utf-8"), ("A.mdoc", MDOC.replace("\n", "\r\n").replace(".", ","), "utf-16")],
)
def test_angles_in_an_mdoc(tmp_path, name, text, encoding):
    (tmp_path / name).write_text(text, encoding)
    assert_is_the_rod(path := saved(tmp_path / "a.mrc", angles=None))
    (tmp_path / name).write_text(text.replace("[ZValue = 7]", "[ZValue = 6]"), encoding)
    with pytest.raises(ValueError, match=r"no TiltAngle for \[ZValue = 7\]"):
        describe(path)


def test_an_aligned_stack_takes_the_angles_of_its_raw_one(tmp_path):
    assert_is_the_rod(saved(tmp_path / "a_ali.mrc"))


def test_the_pixel_size_labels_the_volume_and_scales_no_value(tmp_path):
    for name, size in (("a", 1), ("b", 6.5)):
        path = saved(tmp_path / f"{name}.mrc", angles=f"{name}.tlt", size=size)
        reconstruct_file(path, tmp_path / f"{name}-out.mrc", setup=Setup(center=23.5, tilt=0, bin=2))
    with mrcfile.open(tmp_path / "b-out.mrc") as file:
        assert file.voxel_size.item() == pytest.approx((13, 13, 13))
        np.testing.assert_array_equal(file.data, read_volume(tmp_path / "a-out.mrc"))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.doubts
def test_the_contrast_of_films_and_particles_is_right_and_shown(tmp_path, seed):
    series = tilt_series.series(seed)
    mrcfile.write(tmp_path / "a.mrc", series.frames)
    np.savetxt(tmp_path / "a.tlt", series.degrees)
    assert f"contrast     {'dark' if series.is_dark_field else 'bright'} field" in describe(tmp_path / "a.mrc")


def test_a_contrast_that_cannot_be_told_is_asked_for(tmp_path):
    path = saved(tmp_path / "a.mrc", np.random.default_rng(0).poisson(500, (41, 64, 64)).astype("u2"))
    assert "contrast     unclear" in describe(path)
    with pytest.raises(ValueError, match="add --bright-field, or --logged"):
        load_sinograms(path, setup=PLACED)
    assert abs(load_sinograms(path, Reading(bright_field=True), PLACED)[0].mean()) < 0.01
    assert load_sinograms(path, Reading(logged=True), PLACED)[0].mean() == pytest.approx(500, abs=1)
