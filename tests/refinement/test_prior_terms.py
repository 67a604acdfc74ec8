import numpy as np
import pytest
from common import LOPSIDED, counted, half_turn, radii, surveyed
from hypothesis import given
from hypothesis import strategies as st

from tomodsm import Settings, backends, reconstruct
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import whole_volume
from tomodsm.examples import phantoms
from tomodsm.examples.fbp import WINDOWS, fbp
from tomodsm.examples.shapes import box, disc
from tomodsm.geometry import as_beam
from tomodsm.operators import projector_for
from tomodsm.refinement import plateaus, texture
from tomodsm.refinement.bridging import Bridges
from tomodsm.refinement.variation import TotalVariation
from tomodsm.rows import InMemory
from tomodsm.tuning.prior import ray_weights

SIZE, DENSE = 128, half_turn(180)
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(1, 21, 30), (3, 8, 8), (11, 13, 5)])
def test_shrinkage_keeps_all_without_noise_and_removes_what_the_pilot_lacks(shape):
    slab, noise = RNG.standard_normal((2, *shape), np.float32)
    out, flat = np.empty_like(slab), np.ones_like(slab)
    texture.Shrinkage(slab, slab, 0 * slab, 1, 2)(slab, slab, (3, 0, -5), out, 2)
    np.testing.assert_allclose(out, slab, atol=1e-4)
    texture.Shrinkage(flat, 1 + noise, noise, 1, 2)(flat, 1 + noise, (0, 0, 0), out, 2)
    assert out.std() < 0.3


def test_shrinkage_of_a_wide_slab_is_that_of_a_narrow_part():
    """Blocks at a face are copied by way of a spare line, and the others directly."""
    pilot, noise = np.random.default_rng(1).standard_normal((2, 9, 10, 300), np.float32)
    shrinkage, wide = texture.Shrinkage(pilot, pilot + noise, noise, 1, 2), np.empty_like(pilot)
    shrinkage(pilot, pilot + noise, (0, 0, 0), wide, 2)
    part = np.s_[..., 141:221]
    shrinkage(pilot[part].copy(), (pilot + noise)[part].copy(), (0, 0, 141), narrow := wide[part] * 0, 2)
    np.testing.assert_allclose(narrow[..., 8:-8], wide[part][..., 8:-8], atol=1e-5)


def test_a_slope_takes_the_smoother_value_and_a_plateau_and_its_cliff_do_not():
    profile = np.r_[np.zeros(6), np.ones(6), 1 + np.arange(1, 9)]
    slab = np.tile(profile.astype(np.float32), (3, 7, 1))
    plateaus.mix(slab, slab + 1, 0.1, 0, np.empty_like(slab), 2)
    np.testing.assert_allclose((slab[1, 3] - profile)[[3, 5, 6, 9, 14, 16]], [0, 0, 0, 0, 1, 1], atol=1e-5)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_total_variation_lowers_a_step_by_what_theory_says(axis):
    """Each side of an edge moves by the weight over its length."""
    step = np.ascontiguousarray(
        np.moveaxis(np.repeat([0, 1], 4)[:, None, None] * np.ones((8, 8, 8), np.float32), 0, axis), "f4"
    )
    denoise, out = TotalVariation(np.ones_like(step), False, 1, 2), np.empty_like(step)
    for _ in range(60):
        denoise(step, 0.4, 0, 8, out)
    np.testing.assert_allclose(out, 0.1 + 0.8 * step, atol=0.01)


def plainly_denoised(slab, inside, weight, huber, across, iterations):
    scales = [across * (len(slab) > 1), 1, 1]
    rate, duals = 0.7 / ((4 + 2 * scales[0] ** 2) * weight), np.zeros((3, *slab.shape))
    for _ in range(iterations + 1):
        divergence = sum(scale * np.diff(duals[axis], axis=axis, prepend=0) for axis, scale in enumerate(scales))
        result = inside * np.maximum(slab + weight * divergence, 0)
        for axis, scale in enumerate(scales):
            duals[axis] += rate * scale * np.diff(result, axis=axis, append=result.take([-1], axis))
        duals /= np.maximum(np.linalg.norm(duals, axis=0), 1 + rate * huber)
    return result


@given(
    st.tuples(st.integers(1, 7), st.integers(1, 45), st.sampled_from([1, 15, 16, 17, 48, 700, 1500, 4100])),
    st.integers(1, 5),
    st.integers(1, 3),
)
def test_total_variation_in_strips_and_bands_is_that_of_the_plain_iteration(shape, iterations, workers):
    slab, out = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    rows, columns = np.indices(shape[1:])
    inside = np.broadcast_to(np.float32(columns >= 2 * rows) * 0.9, shape).astype(np.float32)
    TotalVariation(inside, True, 0.8, workers)(slab, 0.3, 0.1, iterations, out)
    np.testing.assert_allclose(out, plainly_denoised(slab, inside, 0.3, 0.1, 0.8, iterations), atol=2e-4)


def test_one_slice_is_denoised_as_a_slab_of_like_ones_is():
    image = RNG.standard_normal((1, 23, 17), np.float32)
    slab, one, many = image.repeat(3, 0), np.empty_like(image), np.empty((3, 23, 17), np.float32)
    TotalVariation(np.ones_like(image), True, 0, 1)(image, 0.5, 0.1, 8, one)
    TotalVariation(np.ones_like(slab), True, 0, 1)(slab, 0.5, 0.1, 8, many)
    np.testing.assert_allclose(many[1], one[0], atol=1e-5)


def test_a_fine_grating_is_no_worse_than_by_fbp():
    scene = [(1, box(x, 0, 0.014, 0.6, 0.2)) for x in np.arange(-0.6, 0.6, 0.06)]
    data, truth = phantoms.noisy(phantoms.sinogram(scene, DENSE, 150), "gaussian", 0.3), phantoms.image(scene, 150)
    best = min(phantoms.error(fbp(data, DENSE, window), truth) for window in WINDOWS)
    assert phantoms.error(reconstruct(data, DENSE, refine=15), truth) < best


def test_a_faint_tube_keeps_most_of_its_contrast():
    body, tube = [(1, disc(0, 0, 0.5))], [(0.1, disc(0, 0, 0.8)), (-0.1, disc(0, 0, 0.76))]
    image = reconstruct(phantoms.noisy(phantoms.sinogram(body + tube, DENSE, SIZE), "gaussian", 0.05), DENSE, refine=15)
    assert image[phantoms.image(tube, SIZE) > 0.099].mean() > 0.05


def test_rays_with_few_photons_count_less():
    paths = phantoms.sinogram([(0.01, disc(0, 0, 0.8)), (0.4, disc(0.3, 0, 0.1))], DENSE, SIZE)
    weights = ray_weights(surveyed(counted(paths, 2000), DENSE))
    assert weights.at(np.array([0, 0.8])).tolist() == [1, 1]
    assert weights.at(paths.max()) < 0.4


def test_made_up_rays_count_for_nothing():
    data, made_up = counted(phantoms.sinogram(LOPSIDED, DENSE, SIZE) / 60, 1e5), np.zeros((1, 180, SIZE), bool)
    made_up[..., 80] = True
    draft = Plan.draft(projector_for(as_beam(DENSE), (1, SIZE)), Settings(refine=30), backends.native)
    rings = []
    for mask in (None, made_up):
        out = whole_volume(InMemory(data[None] + np.float32(0.1) * made_up, mask), draft, 1)
        rings.append((60 * out[0] - phantoms.image(LOPSIDED, SIZE))[np.abs(radii(SIZE) - 16.5) < 2].std())
    assert rings[1] < 0.5 * rings[0]


def test_bridges_ignore_made_up_rays_and_have_an_adjoint():
    made_up, (a, b) = RNG.random((9, 30)) < 0.3, RNG.standard_normal((2, 9, 30), np.float32)
    bridges, filled, spoilt, handed = Bridges(made_up), a.copy(), np.where(made_up, 1e6, a), b.copy()
    bridges.fill(filled)
    bridges.fill(spoilt)
    bridges.hand_back(handed)
    np.testing.assert_array_equal(spoilt, filled)
    assert np.vdot(filled, b) == pytest.approx(np.vdot(a, handed), rel=1e-4)
