import beads
import numpy as np
import pytest
import samples
from common import degrees, half_turn
from hypothesis import given, settings
from hypothesis import strategies as st
from scans import exchange, read_volume

from tomodsm import ParallelBeam
from tomodsm.examples.phantoms import error
from tomodsm.preparation import find_axis, find_shifts, straightened


def noisy(frames, seed=0):
    return frames + np.random.default_rng(seed).normal(0, 0.01 * frames.max(), frames.shape).astype(np.float32)


def saved(path, frames, angles):
    return exchange(path, data=frames, data_white=None, data_dark=None, theta=np.degrees(angles))


@settings(max_examples=8)
@given(st.sampled_from([-3, -1.5, 0, 1.5]), st.sampled_from([180, 360]), st.floats(44, 52), st.integers(0, 99))
def test_the_lean_is_found(tilt, span, center, seed):
    angles = degrees(0, span, span / 90)
    frames = beads.frames(beads.scattered(30, 34, 36, seed), angles, (64, 96), center, tilt, rod=36, oversample=1)
    found_center, found_tilt = find_axis(noisy(frames, seed), angles)
    assert found_tilt == pytest.approx(tilt, abs=0.1 if tilt else 0)
    assert found_center == pytest.approx(center, abs=0.15)


@pytest.fixture(scope="module")
def tilted(tmp_path_factory):
    """Beads that repeat every 20 rows, so that the end slices are like the middle one."""
    layer = beads.scattered(8, 34, 10)
    solid = np.vstack([layer + np.array([0, 0, 0, 20 * k, 0]) for k in range(-4, 5)])
    frames = beads.frames(solid, half_turn(120), (121, 96), 49.2, 1.5, rod=36)
    path = tmp_path_factory.mktemp("tilted") / "scan.h5"
    return saved(path, noisy(frames), half_turn(120)), beads.volume(solid, 121, 96, rod=36)


def test_the_command_corrects_a_tilt_and_says_so(command, tilted, tmp_path):
    scan, truth = tilted
    _, out, err = command("recon", scan, "--logged", "-o", tmp_path / "out.tif")
    center, tilt = (out.split()[at] for at in (1, 3))
    assert float(tilt) == pytest.approx(1.5, abs=0.1)
    assert f"the axis tilts by {tilt} degrees" in err
    volume = read_volume(tmp_path / "out.tif")
    assert max(error(volume[row], truth[row]) for row in (0, 120)) < 1.3 * error(volume[60], truth[60])
    for flags in (["--center", center], ["--center", center, "--tilt", tilt]):
        command("recon", scan, "--logged", "-o", tmp_path / "again.tif", "--overwrite", "--rows", "0:121:60", *flags)
        np.testing.assert_array_equal(read_volume(tmp_path / "again.tif"), volume[::60])


def test_a_centre_given_for_another_row_does_not_switch_the_tilt_off(command, tilted, tmp_path):
    flags = "recon", tilted[0], "--logged", "--rows", 0, "-o"
    assert "in the middle row, and not 47.6" in command(*flags, tmp_path / "out.tif", "--center", 47.6)[2]
    command(*flags, tmp_path / "found.tif")
    np.testing.assert_array_equal(read_volume(tmp_path / "out.tif"), read_volume(tmp_path / "found.tif"))


@pytest.mark.parametrize(
    ("angles", "rod", "height"),
    [(half_turn(60), 0, 12), (degrees(-60, 61, 3), 0, 12), (degrees(0, 360, 5), 36, 36), (half_turn(60), 60, 36)],
    ids=["beads", "limited angle", "tall", "wide"],
)
def test_random_shifts_are_recovered(angles, rod, height):
    rng = np.random.default_rng(1)
    shifts = rng.normal(0, 3, (len(angles), 2))
    frames = beads.frames(beads.scattered(12 + rod, rod or 34, height), angles, (48, 96), shifts=shifts, rod=rod)
    flicker = rng.normal(0, 0.01 * frames.max(), (len(angles), 1, 1))
    assert max(beads.shift_error(find_shifts(noisy(frames) + flicker - 500, angles), shifts, angles)) < 0.3


def test_the_command_aligns_and_saves_the_shifts(command, tmp_path):
    angles, shifts = half_turn(60), np.random.default_rng(0).normal(0, 3, (60, 2))
    frames = beads.frames(beads.scattered(12, 60, 20), angles, (96, 192), 101.3, shifts=shifts, oversample=1)
    scan, flags = saved(tmp_path / "scan.h5", noisy(frames), angles), ("--logged", "--align", "--bin", 2)
    center = float(command("recon", scan, "-o", tmp_path / "out.tif", *flags)[1].split()[1])
    table = np.loadtxt(tmp_path / "out.tif.shifts.csv", delimiter=",", skiprows=1)
    assert max(beads.shift_error(table[:, 2:] + [0, center], shifts + np.array([0, 101.3]), angles)) < 0.3
    for name in ("out.tif", "out.tif.png"):
        (tmp_path / name).unlink()
    assert "shifts.csv exists" in command("recon", scan, "-o", tmp_path / "out.tif", *flags)[2]


def test_straightening_undoes_a_lean_and_shifts():
    solid, angles, shifts = (
        beads.scattered(10, 30, 14),
        half_turn(4),
        np.array([[1.3, -2.6], [0, 0], [-3, 0.5], [2, 2]]),
    )
    moved = beads.frames(solid, angles, (48, 96), 50.2, -4, shifts)
    upright = straightened(moved, tilt=-4, center=50.2, shifts=shifts)
    assert error(upright, beads.frames(solid, angles, (48, 96), 50.2)) < 0.05
    np.testing.assert_array_equal(straightened(moved), moved)


def test_the_measured_needle_is_turned_and_aligned_with_no_flag(command, data_folder, tmp_path):
    def sharpness(*flags):
        scan = data_folder / "tilt_series" / "HAADF.mrc"
        assert command("recon", scan, "-o", tmp_path / "out.tif", "--bin", 2, "--overwrite", *flags)[0] == 0
        image = read_volume(tmp_path / "out.tif")[57]
        level = np.quantile(image, 0.98)
        return np.mean(image > 0.7 * level) / np.mean(image > 0.3 * level)  # 1 for a step.

    assert sharpness() > 0.85 > 0.6 > sharpness("--as-given", "--axis", "horizontal")


def test_too_little_to_align_is_refused():
    with pytest.raises(ValueError, match="at least 8 views"):
        find_shifts(np.ones((5, 20, 20)), ParallelBeam(half_turn(5)))


@pytest.mark.parametrize("height", [0.3, 0.5, 0.7, 0.9], ids=["disc", "squat", "ball", "egg"])
def test_no_shape_gives_a_wrong_lean(height):
    """The rows of a squat sample have centres that tilt the other way."""
    solid = np.array([samples.part(1, (0.05, 0, 0), (0.7, 0.7, height)), samples.part(1, (0.3, 0.1, 0.1), 0.1)])
    frames = samples.sinograms(solid, half_turn(60), 128, 128).swapaxes(0, 1)
    tilt = find_axis(straightened(frames, tilt=-2), half_turn(60))[1]
    assert tilt == pytest.approx(2, abs=0.3) or (height, tilt) == (0.7, 0)
