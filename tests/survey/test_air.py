import numpy as np
import pytest
from common import LOPSIDED, counted, degrees, grey_level, half_turn, radii, surveyed

from tomodsm import FanBeam, ParallelBeam, reconstruct
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import Ellipse, disc

SIZE, DENSE = 128, half_turn(180)
TRUTH, VIEWS = phantoms.image(LOPSIDED, SIZE) / 80, np.arange(180)[:, None]
BEAMS = {
    "drop": np.where(VIEWS < 120, 1, 0.7),
    "fade": 1 - VIEWS / 900,
    "top-up": 1 - VIEWS % 40 / 200,
    "flicker": np.random.default_rng(0).normal(1, 0.05, VIEWS.shape),
}
SCANS = {
    "parallel": (DENSE, SIZE),
    "fan": (FanBeam(degrees(0, 360, 2), source_origin=400, origin_detector=0), SIZE),
    "offset axis": (ParallelBeam(degrees(0, 360, 2), center=12.5), 80),
}


@pytest.mark.parametrize("refine", [0, 10])
@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("scan", SCANS)
def test_a_changing_beam_is_levelled_and_reported(scan, beam, refine):
    geometry, columns = SCANS[scan]
    paths = phantoms.sinogram(LOPSIDED, geometry, SIZE, columns) / 80
    with pytest.warns(UserWarning, match="the beam drifts or jumps"):
        image = reconstruct(counted(paths, beam=BEAMS[beam]), geometry, shape=SIZE, refine=refine)
    steady = reconstruct(counted(paths), geometry, shape=SIZE, refine=refine)
    # A beam of 0.7 alone brings a fifth more noise.
    assert phantoms.error(image, TRUTH) < 1.2 * phantoms.error(steady, TRUTH)


@pytest.mark.filterwarnings("ignore:the beam drifts")
@pytest.mark.parametrize("refine", [0, 10])
@pytest.mark.parametrize("beam", BEAMS)
def test_a_changing_beam_leaves_no_streaks_in_a_truncated_object(beam, refine):
    paths, seen = phantoms.sinogram([(0.5, disc(0.1, 0, 1.5)), *LOPSIDED], DENSE, SIZE) / 80, radii(SIZE) < 56
    image, steady = (reconstruct(counted(paths, 1e5, each), DENSE, refine=refine) for each in (BEAMS[beam], 1))
    assert (image - TRUTH)[seen].std() < 1.15 * (steady - TRUTH)[seen].std()


@pytest.mark.parametrize("offset", [-0.3, 0.01, 0.4])
@pytest.mark.parametrize("radius", [0.5, 0.92])
@pytest.mark.parametrize("support", ["auto", "disc"])
def test_air_that_is_not_zero_leaves_the_grey_level_right(offset, radius, support):
    scene = [(0.004, disc(0, 0, radius))]
    image = reconstruct(counted(phantoms.sinogram(scene, DENSE, SIZE) + offset), DENSE, support=support)
    assert grey_level(image, phantoms.image(scene, SIZE)) == pytest.approx(1, abs=0.02)


def test_the_slope_of_a_wider_object_is_not_taken_for_air():
    air = surveyed(counted(phantoms.sinogram([(0.004, disc(0, 0, 1.5))], DENSE, SIZE)), DENSE).air
    assert (air.offset, np.ptp(air.drift)) == (0, 0)
    assert air.overhang == pytest.approx(32, rel=0.3)


def test_refinement_keeps_a_negative_object_on_a_positive_offset():
    image = reconstruct(counted(2 - phantoms.sinogram(LOPSIDED, DENSE, SIZE) / 80, 1e5), DENSE, refine=15)
    assert grey_level(-image, TRUTH) == pytest.approx(1, abs=0.02)


def test_a_jump_of_the_beam_is_levelled_though_no_air_is_in_view():
    angles = np.linspace(0, np.pi, 200, endpoint=False)
    clean = phantoms.sinogram([(0.008, Ellipse(0.2, 0.1, 1.7, 1.3, 0.4))], angles, 128)
    jump = 0.1 * (np.arange(200) >= 80)
    drift = surveyed(counted(clean + jump[:, None]), angles).air.drift
    assert np.std(drift - jump) < 0.005


@pytest.mark.parametrize(("gap", "wall", "photons"), [(2.6, 3.5, 1000), (1.7, 1.5, 3000), (2.2, 2.7, 3000)])
def test_a_tube_that_nearly_fills_the_detector_is_no_wrong_flat(gap, wall, photons):
    outer, angles = 1 - 2 * gap / SIZE, half_turn(60)
    tube = [(1, disc(0, 0, outer)), (-1, disc(0, 0, outer - 2 * wall / SIZE)), (1, Ellipse(0.1, 0, 0.4, 0.3))]
    clean = phantoms.sinogram(tube, angles, SIZE)
    airs = [surveyed(counted(1.2 * clean / clean.max(), photons, seed=seed), angles).air for seed in range(20)]
    assert max(air.matrix / air.peak for air in airs) < 0.015  # From 0.01 the air is blended in, and at 0.025 by half.


def test_a_beam_that_fades_steadily_is_levelled_though_there_is_little_air():
    angles = half_turn(48)
    paths = phantoms.sinogram([(1, disc(0, 0, 0.88))], angles, 96) / 60
    beam = np.linspace(0.73, 0.67, len(angles))
    air = surveyed(counted(paths, 5000, beam[:, None]), angles).air
    np.testing.assert_allclose(air.offset + air.drift, -np.log(beam), atol=0.005)
