"""Whatever leaves the field of view is solved for, by however little and in however few views."""

import numpy as np
import pytest
import samples
from common import counted, half_turn, radii, surveyed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tomodsm import ConeBeam, FanBeam, reconstruct
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import Ellipse, box, disc

DISTANCES = {"source_origin": 400, "origin_detector": 400, "pixel_size": 2}
BEAMS = {"parallel": half_turn(150), "fan": FanBeam(2 * half_turn(200), **DISTANCES)}


def shell(aside, towards, wall):
    """Return (density, x, y, a, b, turn) ellipses, of which the outer one reaches `aside` beyond the field."""
    x, y = (0.12 + aside) * np.cos(towards), (0.12 + aside) * np.sin(towards)
    hollow = [(-1, x, y, 0.88 - wall, 0.68 - wall, towards)] if wall else []
    return [(1, x, y, 0.88, 0.68, towards), *hollow, (0.5, 0, 0, 0.2, 0.2, 0)]


def assert_safe(paths, beam, truth, **options):
    """The rim is the material in the field's outermost twelfth."""
    scale, radius = 1.5 / paths.max(), radii(truth.shape[-1]) / (truth.shape[-1] / 2)
    once, refined = (reconstruct(counted(scale * paths, 2e4) / scale, beam, refine=n, **options) for n in (0, 15))
    field = np.broadcast_to(radius < 0.97, truth.shape)
    assert phantoms.error(refined[field], truth[field]) < phantoms.error(once[field], truth[field])
    rim = field & (radius > 0.89) & (truth > 0.9)
    assert refined[rim].mean() == pytest.approx(truth[rim].mean(), rel=0.05)


SLIDES = st.floats(-0.02, 0.4), st.floats(0, 2 * np.pi), st.sampled_from([0, 0.16, 0.25])


@pytest.mark.parametrize("name", BEAMS)
@settings(max_examples=20)
@given(*SLIDES)
def test_an_object_that_slides_out_of_a_slice(name, aside, towards, wall):
    scene = [(density, Ellipse(*rest)) for density, *rest in shell(aside, towards, wall)]
    assert_safe(phantoms.sinogram(scene, BEAMS[name], 112, 112), BEAMS[name], phantoms.image(scene, 112), shape=112)


@settings(max_examples=6)
@given(*SLIDES)
def test_an_object_that_slides_out_of_a_cone_and_is_taller_than_it(aside, towards, wall):
    parts = [
        samples.part(density, (x, y, 0), (a, b, 2.5), Rotation.from_euler("z", turn))
        for density, x, y, a, b, turn in shell(aside, towards, wall)
    ]
    beam, solid = ConeBeam(2 * half_turn(120), **DISTANCES), np.array(parts)
    assert_safe(samples.through_cone(solid, beam, 80, 20, 80), beam, samples.volume(solid, 80, 20), shape=(20, 80, 80))


@pytest.mark.parametrize("name", BEAMS)
@pytest.mark.parametrize("across", [box(0, 0.6, 1.7, 0.06, 0.3), box(0, 0, 1.9, 0.2, 0)], ids=["holder", "film"])
def test_a_holder_or_a_film_that_crosses_the_whole_field(name, across):
    scene = [(1, disc(0.1, 0, 0.15)), (1, across)]
    assert_safe(phantoms.sinogram(scene, BEAMS[name], 112, 112), BEAMS[name], phantoms.image(scene, 112), shape=112)


def test_the_overhang_grows_from_zero_without_a_jump():
    scenes = ([(0.01, disc(0.3 + aside, 0, 0.7))] for aside in np.arange(-0.04, 0.1, 0.005))
    surveys = (surveyed(counted(phantoms.sinogram(scene, half_turn(150), 128)), half_turn(150)) for scene in scenes)
    overhangs = np.array([survey.farthest_overhang for survey in surveys])
    assert overhangs[0] == 0
    assert overhangs[-1] > 0.09 * 64
    assert np.abs(np.diff(overhangs)).max() < 2.5


def test_a_wall_that_passes_both_ends_is_no_change_in_the_beam():
    scene = [(1, Ellipse(-0.25, -0.075, 0.92, 0.75, 0.3)), (-1, Ellipse(-0.25, -0.075, 0.76, 0.6, 0.3))]
    paths = phantoms.sinogram(scene, BEAMS["fan"], 128, 128)
    assert np.ptp(surveyed(counted(1.5 * paths / paths.max(), 2e4), BEAMS["fan"]).air.drift) < 0.02


def test_a_wall_that_leaves_the_view_gets_no_bright_line():
    tube = [(1, disc(0.2, 0, 0.9)), (-0.7, disc(0.2, 0, 0.82))]
    data = counted(phantoms.sinogram(tube, half_turn(200), 128) / 50, 2e4)
    assert 50 * reconstruct(data, half_turn(200), refine=15).max() < 1.2
