"""With no flag but the geometry's, a fault is corrected, a mistake is refused, and a sound scan is left alone."""

from dataclasses import replace

import defaults
import numpy as np
import pytest
import rays
from defaults import FAULTS, RIGHT, error_of, made, scan_for, with_fault
from scans import exchange, read_volume
from scipy import ndimage

from tomodsm import FanBeam, ParallelBeam, reconstruct
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import Ellipse, disc
from tomodsm.pipeline import Reading, Setup, reconstruct_file
from tomodsm.preparation import line_integrals


def small_scan(kind, sample="grains"):
    return scan_for(np.random.default_rng(0), kind, sample, widths=[64], photons=(4, 4))


def without_fault(scan):
    return with_fault(None, scan, "")


@pytest.mark.parametrize(
    ("fault", "kind", "found"),
    [
        ("stripes", "helix", "rings"),
        ("a moving beam", "parallel", "drift"),
        ("hardening", "fan", "hardening"),
        ("scatter", "parallel", "scatter"),
        ("jitter", "parallel", "geometry"),
        ("drift", "cone", "geometry"),
        ("a tilt beside a given centre", "parallel", "geometry"),
        ("a wrong centre", "fan", "geometry"),
        ("the sense", "fan", "geometry"),
        ("the sign", "plate", "geometry"),
        ("a horizontal axis", "parallel", "geometry"),
        ("the sense and the axis", "cone", "geometry"),
    ],
)
def test_a_fault_is_corrected_and_told(fault, kind, found):
    scan = small_scan(kind)
    volume, findings = made(*with_fault(np.random.default_rng(1), scan, fault), seed=0)
    ideal, _ = made(*without_fault(scan), seed=0, as_given=True, center=scan.center)
    assert found in [each.kind for each in findings]
    assert error_of(volume, scan, may_move=fault in defaults.MOVING) < RIGHT * error_of(ideal, scan)


def test_distances_with_whole_frames_mean_a_cone():
    scan = small_scan("cone")
    implied, _ = made(*with_fault(None, scan, "no --cone"), seed=0)
    np.testing.assert_array_equal(implied, made(*without_fault(scan), seed=0)[0])


@pytest.mark.doubts
@pytest.mark.parametrize("fault", [name for name, (_, cause) in FAULTS.items() if cause])
def test_a_mistake_is_refused_for_its_cause_unless_the_scan_is_taken_as_given(fault):
    stated = with_fault(np.random.default_rng(1), small_scan("parallel"), fault)
    lost = range(20, 26) if fault == "lost frames" else ()
    refusal, _ = made(*stated, 0, lost)
    assert FAULTS[fault][1] in refusal
    assert "--as-given" in refusal
    assert made(*stated, 0, lost, as_given=True)[0].ndim == 3


@pytest.mark.parametrize("kind", ["parallel", "fan"])
@pytest.mark.parametrize("sample", defaults.SAMPLES)
def test_a_sound_scan_is_left_as_it_is(kind, sample):
    volume, findings = made(*without_fault(small_scan(kind, sample)), seed=0)
    assert not isinstance(volume, str)
    assert findings == ()


def test_alignment_that_is_asked_for_must_pass_the_judge_too():
    stated = without_fault(small_scan("parallel", "few rows"))
    np.testing.assert_array_equal(made(*stated, seed=0, align=True)[0], made(*stated, seed=0)[0])


def test_a_correction_keeps_the_mean_level_unless_calibration_is_asked_for():
    stated = with_fault(None, small_scan("fan"), "hardening")
    plain, default, asked = (made(*stated, seed=0, **each)[0] for each in ({"as_given": True}, {}, {"calibrate": True}))
    assert default.sum() == pytest.approx(plain.sum(), rel=0.02)
    assert asked.sum() > 1.1 * plain.sum()


def test_as_given_is_what_arrays_give(tmp_path):
    scan, through, flats = with_fault(np.random.default_rng(1), small_scan("parallel", "few rows"), "stripes")
    counts = np.random.default_rng(0).poisson(1e4 * through)
    path = exchange(tmp_path / "scan.h5", data=counts, data_white=1e4 * flats, data_dark=None, theta=scan.degrees)
    result = reconstruct_file(path, tmp_path / "out.tif", setup=Setup(as_given=True, center=scan.center))
    beam = ParallelBeam(np.radians(scan.degrees), center=scan.center)
    on_arrays = reconstruct(line_integrals(counts, 1e4 * flats).swapaxes(0, 1), beam)
    assert phantoms.error(read_volume(result.output), on_arrays) < 1e-4
    assert result.calibration is None


def test_a_wire_on_the_axis_outlasts_the_removal_of_stripes():
    solid = [rays.ball(1, (1, 0, 0), (25, 19, 999)), rays.ball(3, (0, 0, 0), (1.2, 1.2, 999))]
    scan = replace(small_scan("parallel"), solid=solid)
    volume, findings = made(*with_fault(np.random.default_rng(1), scan, "stripes"), seed=0)
    ideal, _ = made(*without_fault(scan), seed=0, as_given=True)
    assert [each.kind for each in findings] == ["rings"]
    assert volume[:, 31:33, 31:33].mean() == pytest.approx(ideal[:, 31:33, 31:33].mean(), rel=0.1)


def test_metal_that_the_detector_blurs_is_inpainted_and_keeps_its_shape(tmp_path):
    size, beam = 192, ParallelBeam(np.radians(np.arange(0, 360, 1.5)))
    body = [(1, Ellipse(0, 0, 0.85, 0.65)), (0.5, disc(0.1, -0.35, 0.12))]
    rods = [(1, disc(-0.3, 0.25, 0.06)), (1, disc(0.25, 0.15, 0.05))]
    light, dense = (each * phantoms.sinogram(solid, beam, size) for each, solid in ((0.02, body), (0.6, rods)))
    tube = zip(defaults.SPECTRUM, defaults.LIGHT, defaults.METAL, strict=True)
    through = sum(share * np.exp(-soft * light - hard * dense) for share, soft, hard in tube)
    counts = np.random.default_rng(0).poisson(2e5 * (ndimage.gaussian_filter1d(through, 0.7) + 2e-4))
    np.save(path := tmp_path / "scan.npy", -np.log(counts / 2e5))
    truth, metal = phantoms.image(body, size), phantoms.image(rods, size) > 0.5
    scored = ndimage.binary_erosion(truth > 0.5, iterations=4) & ~ndimage.binary_dilation(metal, iterations=4)

    def image_with(**options):
        reading, setup = Reading(logged=True, angles="0:360"), Setup(**options)
        return read_volume(
            reconstruct_file(path, tmp_path / "out.tif", reading=reading, setup=setup, overwrite=True).output
        ).squeeze()

    def unevenness(image):
        return np.std(image[scored] / truth[scored]) / np.mean(image[scored] / truth[scored])

    corrected = image_with()
    assert unevenness(corrected) < 0.3 * unevenness(image_with(as_given=True))
    assert np.mean((corrected > corrected[metal].mean() / 2) != metal) < 0.15 * metal.mean()


@pytest.mark.parametrize("seed", [0, 1])
def test_a_full_turn_of_a_nearly_round_sample_is_not_taken_for_a_half(tmp_path, seed):
    rng = np.random.default_rng(seed)
    pores = [(-1, disc(*place, 0.04)) for place in rng.uniform(-0.45, 0.45, (25, 2))]
    paths = phantoms.sinogram([(1, disc(0.02, 0.03, 0.8)), *pores], np.radians(np.arange(0, 360, 3)), 96)
    counts = rng.poisson(1e4 * np.exp(-0.02 * paths[:, None]), (120, 16, 96))
    path = exchange(tmp_path / "scan.h5", data=counts, data_white=np.full((1, 16, 96), 1e4), data_dark=None, theta=None)
    with pytest.raises(ValueError, match=r"seem to span about 3\d\d degrees, and not 180"):
        reconstruct_file(path, tmp_path / "out.tif", reading=Reading(angles="0:180"))
    assert reconstruct_file(path, tmp_path / "out.tif", reading=Reading(angles="0:360")).calibration is None


def test_a_fan_with_no_distances_is_refused_and_a_few_clean_parallel_views_are_not(tmp_path):
    fan = FanBeam(np.radians(np.arange(0, 360, 3)), source_origin=300, origin_detector=0)
    np.save(
        path := tmp_path / "fan.npy",
        phantoms.noisy(phantoms.sinogram(phantoms.BRACKET, fan, 112, 128), "gaussian", 0.02),
    )
    with pytest.raises(ValueError, match="the rays seem to come from a point"):
        reconstruct_file(path, tmp_path / "out.tif", reading=Reading(angles="0:360", logged=True))

    rod = [(0.04, disc(0.125, 0, 0.5))]
    np.save(path := tmp_path / "rod.npy", phantoms.sinogram(rod, np.radians(np.arange(0, 180, 9)), 48, oversample=1))
    result = reconstruct_file(path, tmp_path / "out.tif", reading=Reading(angles="0:180", logged=True))
    assert phantoms.error(read_volume(result.output)[0], phantoms.image(rod, 48)) < 0.15
