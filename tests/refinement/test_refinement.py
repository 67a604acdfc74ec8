import numpy as np
import pytest
from common import LOPSIDED, degrees, grey_level, half_turn, radii
from hypothesis import given
from hypothesis import strategies as st

from tomodsm import FanBeam, ParallelBeam, project, reconstruct
from tomodsm.backends.plane_projector import SliceProjector
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import Blob, disc
from tomodsm.geometry import Grid, ScanGeometry

SIZE, FEW = 128, half_turn(30)
TRUTH = phantoms.image(LOPSIDED, SIZE)
DATA = phantoms.noisy(phantoms.sinogram(LOPSIDED, FEW, SIZE), "gaussian", 0.03)
BEAMS = {
    "sparse": (ParallelBeam(FEW, center=64.2, pixel_size=0.3), 128),
    "limited": (ParallelBeam(degrees(0, 110, 1)), 128),
    "offset": (ParallelBeam(degrees(0, 360, 3), center=11.3), 80),
    "sparse fan": (FanBeam(degrees(0, 360, 11), source_origin=150, origin_detector=150, pixel_size=1.5), 150),
    "short fan": (FanBeam(degrees(0, 220, 1), source_origin=300, origin_detector=0, center=72.5), 140),
}


@pytest.mark.parametrize("name", BEAMS)
def test_project_matches_exact_line_integrals(name):
    beam, columns = BEAMS[name]
    for phantom, tolerance in ((LOPSIDED, 0.01), ([(1, Blob(0.3, -0.2, 0.1))], 0.003)):
        sinogram = project(phantoms.image(phantom, SIZE), beam, columns=columns)
        assert phantoms.error(sinogram, phantoms.sinogram(phantom, beam, SIZE, columns)) < tolerance


def test_project_takes_stacks_and_other_voxels():
    sinograms = project(np.stack([TRUTH, 2 * TRUTH]), FEW, voxel_size=0.5)
    assert phantoms.error(sinograms[1], 2 * phantoms.sinogram(LOPSIDED, FEW, 64)) < 0.015


@given(st.sampled_from(list(BEAMS)), st.integers(3, 70), st.integers(3, 70), st.floats(0.4, 2))
def test_the_projector_and_its_adjoint_agree(name, rows, columns, voxel):
    rng, grid, scan = (
        np.random.default_rng(rows),
        Grid((rows, columns), voxel, (2.5, -1)),
        ScanGeometry.of(*BEAMS[name]),
    )
    projector, image = SliceProjector(scan, grid, grid.radius), rng.standard_normal(grid.shape, np.float32)
    forward = projector.forward(image)
    sinogram = forward + forward.std() * rng.standard_normal(forward.shape, np.float32)
    assert np.vdot(forward, sinogram) == pytest.approx(np.vdot(image, voxel**2 * projector.back(sinogram)), rel=1e-4)


@pytest.mark.parametrize("phantom", [phantoms.grains(3), phantoms.texture(5)], ids=["grains", "texture"])
@pytest.mark.parametrize("name", BEAMS)
def test_fifteen_steps_improve_on_one_pass(name, phantom):
    (beam, columns), truth = BEAMS[name], phantoms.image(phantom, SIZE)
    data = phantoms.noisy(phantoms.sinogram(phantom, beam, SIZE, columns, oversample=2), "gaussian", 0.05)
    once, refined = (reconstruct(data, beam, shape=SIZE, refine=steps) for steps in (0, 15))
    assert phantoms.error(refined, truth) < 0.9 * phantoms.error(once, truth)
    assert refined.min() == 0


@pytest.mark.parametrize("support", ["auto", "square"])
@pytest.mark.parametrize("name", BEAMS)
def test_more_steps_never_diverge(name, support):
    beam, columns = BEAMS[name]
    data = phantoms.noisy(phantoms.sinogram(LOPSIDED, beam, SIZE, columns), "gaussian", 0.1)
    once, many, more = (reconstruct(data, beam, shape=SIZE, refine=n, support=support) for n in (0, 100, 200))
    assert phantoms.error(more, TRUTH) < phantoms.error(once, TRUTH)
    assert phantoms.error(more, many) < 0.02


@pytest.mark.parametrize("views", [70, 400])
def test_the_shortcut_of_a_dense_scan_gives_what_exact_steps_do(views, monkeypatch):
    data = phantoms.noisy(phantoms.sinogram(LOPSIDED, half_turn(views), SIZE), "photons", 500)
    quick, long = (reconstruct(data, half_turn(views), refine=steps) for steps in (15, 400))
    monkeypatch.setattr("tomodsm.operators.shortcut.Convolution.serves", lambda *_: False)
    exact = reconstruct(data, half_turn(views), refine=15)
    assert 0 < phantoms.error(quick, exact) < 0.01
    assert phantoms.error(long, exact) < 0.02


@pytest.mark.parametrize("support", ["auto", "disc"])
@pytest.mark.parametrize("air", [-4, 15])
def test_air_that_is_not_zero_does_not_spoil_it(air, support):
    image = reconstruct(DATA + air, FEW, refine=15, support=support)
    assert phantoms.error(image, TRUTH) < 1.3 * phantoms.error(
        reconstruct(DATA, FEW, refine=15, support=support), TRUTH
    )


@pytest.mark.parametrize("steps", [15, 100])
def test_a_truncated_object_does_not_spoil_it(steps):
    phantom, angles, seen = [(0.5, disc(0.1, 0, 1.5)), *LOPSIDED], half_turn(60), radii(SIZE) < 62
    data, truth = (
        phantoms.noisy(phantoms.sinogram(phantom, angles, SIZE), "gaussian", 0.03),
        phantoms.image(phantom, SIZE),
    )
    once, refined = (phantoms.error(reconstruct(data, angles, refine=n)[seen], truth[seen]) for n in (0, steps))
    assert refined < once


def test_a_window_is_a_crop_of_the_whole():
    whole, window = reconstruct(DATA, FEW, refine=15), reconstruct(DATA, FEW, shape=(40, 60), refine=15)
    np.testing.assert_allclose(window, whole[44:84, 34:94], atol=1e-3)


def test_negative_data():
    assert grey_level(-reconstruct(-DATA, FEW, refine=15), TRUTH) == pytest.approx(1, abs=0.02)
    with pytest.raises(ValueError, match="use positive=False"):
        reconstruct(-DATA, FEW, refine=15, positive=True)
    hollow = phantoms.sinogram([(1, disc(0, 0, 0.8)), (-1.5, disc(0, 0, 0.2))], FEW, SIZE)
    assert reconstruct(hollow, FEW, refine=15, positive=False)[64, 64] == pytest.approx(-0.5, abs=0.05)


def test_sharpness_leans_it_even_with_a_given_width():
    variation = [np.abs(np.diff(reconstruct(DATA, FEW, refine=15, width=1, sharpness=s))).sum() for s in (-1, 0, 1)]
    assert variation[0] < variation[1] < 0.9 * variation[2]


def test_many_repaired_rays_do_not_spoil_it():
    clean = phantoms.sinogram(phantoms.HEAD, half_turn(360), SIZE, SIZE + 30)
    data, truth = phantoms.noisy(clean, "impulses", 0.08), phantoms.image(phantoms.HEAD, SIZE)
    once, refined = (reconstruct(data, half_turn(360), shape=SIZE, refine=steps) for steps in (0, 15))
    assert phantoms.error(refined, truth) < 0.9 * phantoms.error(once, truth)


def test_attenuation_is_refused_by_name():
    with pytest.raises(ValueError, match="cannot serve attenuation"):
        reconstruct(DATA, ParallelBeam(2 * FEW, attenuation=0.01), refine=1)
