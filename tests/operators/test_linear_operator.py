"""The public projector pair."""

import numpy as np
import pytest
import rays
from scipy.sparse.linalg import lsqr

from tomodsm import ConeBeam, FanBeam, ParallelBeam, VectorBeam, linear_operator, project
from tomodsm.examples.phantoms import error

TURN, SHAPE = np.radians(np.arange(0, 360, 6)), (12, 24, 28)
SOURCE = {"source_origin": 30, "origin_detector": 30, "pixel_size": 0.6}
BEAMS = {
    "parallel": ParallelBeam(TURN, pixel_size=0.3, center=17.2),
    "fan": FanBeam(TURN, **SOURCE),
    "cone": ConeBeam(TURN, **SOURCE, center_row=4),
    "helix": VectorBeam.helix(ConeBeam(TURN, **SOURCE), 2),
    "laminography": VectorBeam.laminography(ParallelBeam(TURN, pixel_size=0.3), 0.5),
}


@pytest.mark.parametrize("voxel_size", [None, 0.45])
@pytest.mark.parametrize("name", BEAMS)
def test_it_is_project_and_has_an_exact_adjoint(name, voxel_size):
    sizes = {"columns": 36, "rows": 12, "voxel_size": voxel_size}
    operator, rng = linear_operator(BEAMS[name], shape=SHAPE, **sizes), np.random.default_rng(0)
    volume, data = rng.random(operator.shape[1]), rng.random(operator.shape[0]).astype(np.float32)
    given = data.copy()
    np.testing.assert_allclose(
        operator @ volume, project(volume.reshape(SHAPE), BEAMS[name], **sizes).ravel(), atol=1e-4
    )
    assert (operator @ volume) @ data == pytest.approx(volume @ (operator.T @ data), rel=1e-5)
    np.testing.assert_array_equal(data, given)


def test_it_takes_an_image_several_vectors_and_complex_ones():
    operator, vectors = linear_operator(TURN, shape=16, columns=24), np.random.default_rng(0).random((256, 2))
    both = operator @ vectors
    assert both.shape == (60 * 24, 2)
    np.testing.assert_allclose(operator @ (vectors @ [1, 1j]), both @ [1, 1j], atol=1e-5)


def test_lsqr_inverts_exact_line_integrals():
    solid, shape = [rays.ball(1, (1, 0, 0), (17, 14, 8)), rays.ball(1, (-5, 3, 0), 5)], (20, 40, 40)
    beam = VectorBeam.helix(ConeBeam(TURN, source_origin=130, origin_detector=130, pixel_size=2), 4)
    operator = linear_operator(beam, shape=shape, rows=30, columns=50)
    volume = lsqr(operator, rays.line_integrals(solid, beam, 30, 50).ravel(), iter_lim=10)[0]
    assert error(volume.reshape(shape), rays.volume(solid, shape)) < 0.1


@pytest.mark.parametrize(
    ("beam", "changes", "message"),
    [
        ("cone", {"shape": (24, 24)}, r"shape must be \(slice, row, column\)"),
        ("parallel", {"rows": 5}, "each slice gives one row"),
        ("fan", {"columns": None}, "columns"),
    ],
)
def test_bad_input_is_refused(beam, changes, message):
    with pytest.raises(ValueError, match=message):
        linear_operator(BEAMS[beam], **{"shape": SHAPE, "columns": 36} | changes)


@pytest.mark.parametrize("degrees", [0, 45, 90])
def test_rays_that_miss_the_volume_or_graze_its_planes_are_finite_and_right(degrees):
    """The detector is so small and wide that a tile of rays, which runs on past its edge, turns by a right angle."""
    cone = ConeBeam(np.radians([degrees, degrees + 180]), source_origin=40, origin_detector=0, pixel_size=12)
    beam = VectorBeam.helix(cone, 1)
    solid, shape = [rays.ball(1, (0, 0, 0), 14)], (32, 32, 32)
    made = project(rays.volume(solid, shape), beam, rows=5, columns=5, voxel_size=1)
    np.testing.assert_allclose(made, rays.line_integrals(solid, beam, 5, 5, oversample=1), atol=0.5)
