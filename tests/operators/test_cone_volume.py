import dataclasses

import cones
import numpy as np
import pytest
import samples
from common import SHARP, degrees, grey_level, radii
from cones import SHAPE, SIZE, TURN
from scipy.ndimage import binary_erosion, gaussian_filter

import tomodsm
from tomodsm import FanBeam, ParallelBeam, reconstruct, tune
from tomodsm.examples import phantoms
from tomodsm.examples.phantoms import error

MIDDLE = slice(cones.SLICES // 2 - 1, cones.SLICES // 2 + 1)


def inner_error(volume, truth, rim=2):
    inside = binary_erosion(truth > 0.2, iterations=rim)
    return error(volume[inside], truth[inside])


@pytest.mark.parametrize("magnification", [1.3, 7])
@pytest.mark.parametrize(
    ("angles", "changes", "columns", "most"),
    [
        (TURN, {}, cones.COLUMNS, 0.07),
        (np.arange(40, 250, 1.5), {}, cones.COLUMNS, 0.09),
        (-np.arange(0, 290, 1.5), {}, cones.COLUMNS, 0.09),
        (np.random.default_rng(0).uniform(0, 360, 250), {}, cones.COLUMNS, 0.07),
        (TURN, {"center": 9.4}, 44, 0.07),
    ],
    ids=["full turn", "short scan", "backward, four fifths", "shuffled and uneven", "offset axis"],
)
def test_a_solid_comes_back(magnification, angles, changes, columns, most):
    beam = cones.beam(angles, magnification, **changes)
    volume = reconstruct(cones.data(beam, columns=columns), beam, shape=SHAPE)
    assert error(volume, cones.truth()) < most
    assert grey_level(volume[MIDDLE].mean(0), cones.truth()[MIDDLE].mean(0)) == pytest.approx(1, abs=0.01)


def test_the_middle_plane_is_a_fan_and_a_distant_source_is_parallel():
    beam = cones.beam(center_row=30)
    data, fan = (
        cones.data(beam),
        FanBeam(beam.angles, source_origin=200, origin_detector=200, center=cones.CENTER, pixel_size=2),
    )
    smooth = dataclasses.replace(SHARP, width=1)
    middle = reconstruct(data, beam, shape=(1, SIZE, SIZE), settings=smooth)[0]
    assert error(middle, reconstruct(data[30], fan, shape=SIZE, settings=smooth)) < 0.015
    far = cones.beam(source=1e7, center_row=None)
    data, parallel = cones.data(far), ParallelBeam(far.angles, center=cones.CENTER)
    assert error(*(reconstruct(data, each, shape=SIZE, settings=smooth) for each in (far, parallel))) < 0.015


@pytest.mark.parametrize("voxel", [0.5, 2])
def test_units_and_other_voxels(voxel):
    beam = dataclasses.replace(cones.beam(), source_origin=20, origin_detector=20, pixel_size=0.2)
    size, slices = round(SIZE / voxel), round(20 / voxel)
    volume = reconstruct(cones.full_turn(), beam, shape=(slices, size, size), voxel_size=0.1 * voxel) / 10
    assert inner_error(volume, samples.volume(samples.LOPSIDED, size, slices)) < 0.03


def test_the_default_volume_spans_the_detector_round_the_source():
    assert reconstruct(cones.full_turn()[:, ::8], cones.beam(TURN[::8])).shape == (60, 76, 76)
    half = reconstruct(cones.full_turn()[20:], cones.beam(center_row=cones.CENTER_ROW - 20), shape=SIZE)
    assert len(half) == 64
    assert not half[:23].any()
    assert inner_error(half[28:54], cones.truth()[18:]) < 0.03


@pytest.mark.parametrize("refine", [0, 8])
@pytest.mark.parametrize(("columns", "most"), [(cones.COLUMNS, 0.01), (44, 0.05)], ids=["long", "truncated too"])
def test_a_rod_longer_than_the_detector_is_even_to_its_ends(columns, most, refine):
    beam = cones.beam(TURN[::2], center=None, center_row=None)
    volume = reconstruct(cones.data(beam, np.array([samples.cylinder(1)]), 24, columns), beam, refine=refine)
    assert np.abs(volume[:, radii(columns) < 19] - 1).mean(axis=1).max() < most


@pytest.mark.parametrize(
    ("angles", "gain"), [(TURN[::6], 0.6), (np.arange(0, 130, 1.5), 0.6)], ids=["sparse", "limited"]
)
def test_refinement_helps(angles, gain):
    beam = cones.beam(angles)
    data = phantoms.noisy(cones.data(beam), "photons", 5000)
    once, refined = (reconstruct(data, beam, shape=SHAPE, refine=steps) for steps in (0, 15))
    assert inner_error(once, cones.truth()) < 0.11
    assert inner_error(refined, cones.truth()) < gain * inner_error(once, cones.truth())


def test_noise_is_smoothed_as_an_expert_would_and_tune_fixes_the_choice():
    data, beam = phantoms.noisy(cones.full_turn(), "photons", 100), cones.beam()
    plain, auto = reconstruct(data, beam, shape=SHAPE, settings=SHARP), reconstruct(data, beam, shape=SHAPE)
    best = min(inner_error(gaussian_filter(plain, (0, each, each)), cones.truth(), 1) for each in (0.7, 1, 1.4, 2))
    assert inner_error(auto, cones.truth(), 1) < 1.1 * best
    assert inner_error(reconstruct(data, beam, shape=SHAPE, volumetric=True), cones.truth(), 1) < best
    np.testing.assert_array_equal(reconstruct(data, beam, shape=SHAPE, settings=tune(data, beam), workers=1), auto)


def test_refined_slabs_leave_no_seam(monkeypatch):
    data, beam = phantoms.noisy(cones.full_turn()[:, ::4], "photons", 2000), cones.beam(TURN[::4])
    whole = reconstruct(data, beam, shape=SHAPE, refine=10)
    monkeypatch.setattr("tomodsm.operators.one_pass._CROSSED_VOXELS", 1)
    monkeypatch.setattr("tomodsm.operators.one_pass._CROSSED_SLICES", 16)
    in_slabs = reconstruct(data, beam, shape=SHAPE, refine=10)
    assert 0 < np.sqrt(((in_slabs - whole) ** 2).mean(axis=(1, 2))).max() < 0.006


def test_bad_frames_and_a_jump_in_the_beam_are_mended():
    data = phantoms.noisy(cones.full_turn() / 40, "gaussian", 0.005)
    data[:, 100:] += 0.2
    data[:, 30:32] = 0
    with pytest.warns(UserWarning, match="30 to 31|beam drifts") as said:
        volume = reconstruct(data, cones.beam(), shape=SHAPE)
    assert len(said) == 2
    assert inner_error(40 * volume, cones.truth()) < 0.03


def test_a_hull_is_cut_only_if_asked_for_and_keeps_a_small_part():
    solid, beam = np.vstack([samples.LOPSIDED, samples.part(1, (0.1, 0.8, 0.6), 0.05)]), cones.beam(TURN[::5])
    cut = reconstruct(cones.data(beam, solid), beam, shape=SHAPE, support="hull")
    assert not cut[:, 58:].any()
    assert cut[39:43, 4:8, 33:37].max() > 0.7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data, beam: reconstruct(data[0], beam), "one row is a FanBeam"),
        (lambda data, beam: reconstruct(data[:1], dataclasses.replace(beam, center_row=0)), "at least 2 detector rows"),
        (lambda data, beam: reconstruct(data, dataclasses.replace(beam, center_row=70)), "center_row must be"),
        (lambda data, beam: reconstruct(data, dataclasses.replace(beam, pixel_size=20)), "cone must open at most 45"),
        (lambda data, beam: reconstruct(data, beam, shape=(1, 2, 3, 4)), "shape must be 3"),
        (lambda data, beam: reconstruct(data, beam, shape=(9, 400, 400), support="square"), "clear of the source"),
        (lambda data, beam: reconstruct(data, beam, shape=(10**6, 4000, 4000)), "GB of memory"),
        (lambda data, beam: reconstruct(data, beam, backend="tomopy"), "cannot take a cone"),
        (lambda data, beam: reconstruct(np.where(data > 40, np.nan, data), beam), "non-finite"),
        (lambda data, beam: tomodsm.project(data[0, :9], beam), r"must be \(slice, row, column\)"),
        (lambda data, beam: tomodsm.project(data, degrees(0, 180, 9), rows=5), "rows is for a cone"),
        (lambda data, beam: tomodsm.Stream(beam), "Stream cannot take a cone"),
        (lambda data, beam: tomodsm.noise_map(beam, 1, columns=9), "noise_map cannot take a cone"),
    ],
)
def test_what_cannot_be_done_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call(cones.full_turn(), cones.beam())


def test_a_tall_cone_is_judged_by_its_own_angle():
    beam = cones.beam(TURN[::8], source=160, center=None, center_row=None)  # It opens 32 degrees to a side.
    volume = reconstruct(cones.data(beam, np.array([samples.cylinder(1, 0.3)]), 200, 32), beam, refine=1)
    assert np.abs(volume[:, radii(32) < 6].mean(axis=1) - 1).max() < 0.05
