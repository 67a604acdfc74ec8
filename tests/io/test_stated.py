"""What NXtomo and SerialEM state about a scan is used, or named."""

import h5py
import numpy as np
import pytest
import rays
import scans
from scipy import ndimage

from tomodsm import ParallelBeam, VectorBeam
from tomodsm.pipeline import Reading, Setup, describe, load_sinograms, reconstruct_file

DEGREES, PLACED = np.arange(0, 360, 3.0), Setup(center=23.5, tilt=0)
SOLID = [rays.ball(0.02, (2, 0, 0), (15, 12, 9)), rays.ball(0.05, (-5, 4, 2), 4), rays.ball(0.05, (6, -2, -4), 3)]
BEAM = ParallelBeam(np.radians(DEGREES))
PATHS = rays.line_integrals(SOLID, VectorBeam.helix(BEAM, 0), 40, 48).swapaxes(0, 1)
JITTER = np.random.default_rng(0).integers(-3, 4, (len(DEGREES), 2))


def nexus(path, paths, system="McStas", **stated):
    """Its pixels are 2 um wide, and its translations are given in pixels."""
    others = {f"entry/sample/{name}": 0.002 * np.r_[0, value] for name, value in stated.items()}
    datasets = {
        "entry/instrument/detector/data": 1e4 * np.exp(-np.concatenate([0 * paths[:1], paths])),
        "entry/instrument/detector/image_key": [1] + [0] * len(paths),
        "entry/instrument/detector/x_pixel_size": 2.0,
        "entry/sample/rotation_angle": np.r_[0, DEGREES],
    }
    scans.save_h5(path, datasets | others, x_pixel_size={"units": "um"}, **dict.fromkeys(stated, {"units": "mm"}))  # noqa: RUF024
    with h5py.File(path, "a") as file:
        file["entry"].attrs["NeXus_Coordinate_System"] = system
    return path


def test_each_frames_count_time_is_used(tmp_path, caplog):
    seconds = np.where(scans.CONTROL == 1, 0.25, np.where(np.arange(len(scans.CONTROL)) == 20, 2, 1))
    counts = 100 + (scans.FRAMES - 100.0) * seconds[:, None, None]
    scans.assert_reads(
        scans.nxtomo(tmp_path / "a.nx", "entry", counts, {"entry/instrument/detector/count_time": seconds})
    )
    assert "the flats were exposed for 0.25" in caplog.text


@pytest.mark.parametrize("sign", [1, -1], ids=["as we expect", "mirrored"])
def test_a_stages_jitter_is_undone(tmp_path, caplog, sign):
    moved = np.array([ndimage.shift(frame, move, order=0) for frame, move in zip(PATHS, JITTER, strict=True)])
    path = nexus(tmp_path / "a.nx", moved, y_translation=-JITTER[:, 0], x_translation=-sign * JITTER[:, 1])
    sinograms = load_sinograms(path, Reading(skip_views="7"), PLACED)[0]
    np.testing.assert_allclose(sinograms.swapaxes(0, 1), np.delete(PATHS, 7, 0), atol=1e-3)
    assert "translation" in caplog.text
    assert ("the other sign" in caplog.text) == (sign == -1)
    assert "unsure" not in caplog.text


def test_a_stage_that_rises_evenly_makes_a_helix(tmp_path, caplog):
    helix = VectorBeam.helix(BEAM, 10)
    path = nexus(
        tmp_path / "a.nx", rays.line_integrals(SOLID, helix, 40, 48).swapaxes(0, 1), y_translation=DEGREES / 36
    )
    np.testing.assert_allclose(load_sinograms(path, setup=PLACED)[1].vectors, helix.vectors, atol=1e-4)
    assert "translation" in caplog.text
    assert "--pitch 10;" in caplog.text
    in_mm = load_sinograms(path, setup=Setup(center=23.5, pixel_size=0.002))[1]
    np.testing.assert_allclose(in_mm.vectors[:, 3:], 0.002 * helix.vectors[:, 3:], atol=1e-6)


def test_a_translation_of_unknown_meaning_is_named(tmp_path):
    path = nexus(tmp_path / "a.nx", PATHS, system="", z_translation=DEGREES / 36, x_translation=0 * DEGREES + 7)
    (translation,) = (line for line in describe(path).splitlines() if line.startswith("unused"))
    assert "z_translation" in translation
    assert "--pitch" in translation


@pytest.mark.parametrize(
    ("system", "name", "axis"),
    [
        ("McStas", "transformations/ry", 2),
        ("", "transformations/ry", 1),
        ("", "transformations/rz", 2),
        ("", "y_flipped", 1),
    ],
)
def test_a_flip_of_the_detector_is_undone(tmp_path, system, name, axis):
    with h5py.File(path := scans.nxtomo(tmp_path / "a.nx", data=np.flip(scans.FRAMES, axis)), "a") as file:
        file["entry0000"].attrs["NeXus_Coordinate_System"] = system
        file[f"entry0000/instrument/detector/{name}"] = 180
    scans.assert_reads(path)


def test_frames_are_scaled_to_one_current_of_the_ring(tmp_path):
    current = np.where(scans.CONTROL == 2, 0, np.linspace(200, 170, len(scans.FRAMES)))
    frames = (100 + (scans.FRAMES - 100.0) * current[:, None, None] / 200).astype("f4")
    scans.assert_reads(scans.nxtomo(tmp_path / "a.nx", data=frames, others={"entry0000/control/data": current}))


def series(path, degrees, label=None, paths=PATHS):
    """IMOD shows y upward, so its anticlockwise is that from the columns toward the rows."""
    square = np.pad(paths, ((0, 0), (4, 4), (0, 0)))
    np.savetxt(path.with_suffix(".tlt"), DEGREES)
    label = label or f"SerialEM: Tilt axis angle = {degrees}, binning = 1"
    return scans.tilt_series(path, ndimage.rotate(square, -degrees, (1, 2), reshape=False), label), square


@pytest.mark.parametrize("degrees", [-94.0, -11.5, 85.3, 176.0])
def test_the_stated_tilt_axis_is_made_upright(tmp_path, degrees):
    path, upright = series(tmp_path / "a.mrc", degrees)
    found = load_sinograms(path, Reading(logged=True), Setup(center=23.5))[0].swapaxes(0, 1)
    assert np.linalg.norm(found - upright) < 0.03 * np.linalg.norm(upright)


def test_a_script_that_gave_the_axis_keeps_its_mirror_image(tmp_path):
    path, upright = series(tmp_path / "a.mrc", 85.3)
    found = load_sinograms(path, Reading(logged=True, axis="horizontal"), Setup(center=23.5))[0].swapaxes(0, 1)
    assert np.linalg.norm(found[:, ::-1] - upright) < 0.03 * np.linalg.norm(upright)


def test_alignment_starts_from_the_stated_axis(tmp_path):
    """A tilt shows only in detail that lies far along the axis."""
    rod = [rays.ball(0.01, (0, 0, 0), (11, 11, 19)), *rays.grains(0, 30, (9, 9, 16))]
    paths = rays.line_integrals(rod, VectorBeam.helix(BEAM, 0), 40, 48).swapaxes(0, 1)

    def miss(degrees, label):
        path, _ = series(tmp_path / f"{degrees}.mrc", degrees, label, paths)
        setup = Setup(align=True, rows="24", as_given=True)
        result = reconstruct_file(path, tmp_path / f"{degrees}.tif", reading=Reading(logged=True), setup=setup)
        return abs(abs(result.tilt) - min(degrees, 90 - degrees))

    # Without a label, alignment reaches 18 degrees. With one that is 2 degrees off, it does as well at 30.
    assert miss(60, "Tilt axis angle = 62.0") == pytest.approx(miss(10, "Unlabelled"), abs=0.1)


@pytest.mark.parametrize(
    ("name", "label", "axis"),
    [("a_ali.mrc", None, "vertical"), ("a.mrc", None, "as-saved"), ("a.mrc", "TiltAxisAngle = 85.3", "vertical")],
)
def test_an_axis_that_does_not_apply_is_named(tmp_path, name, label, axis):
    said = describe(series(tmp_path / name, 85.3, label)[0], Reading(logged=True, axis=axis))
    assert "unused       the tilt axis's angle" in said


def test_an_empty_dataset_is_passed_over_or_named(tmp_path):
    with h5py.File(path := scans.exchange(tmp_path / "scan.h5"), "a") as file:
        file["measurement/nothing"] = h5py.Empty("f")
    assert "projections" in describe(path)
    with pytest.raises(ValueError, match="is an empty dataset"):
        describe(path, Reading(data="/measurement/nothing"))
