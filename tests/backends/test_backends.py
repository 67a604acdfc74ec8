import numpy as np
import pytest
from common import LOPSIDED, SHARP, degrees, displacement, grey_level, half_turn
from hypothesis import given
from hypothesis import strategies as st

from tomodsm import ParallelBeam, reconstruct
from tomodsm.backends.direct import DirectBackprojector
from tomodsm.backends.gridding import Gridding
from tomodsm.core.backprojector import Rays
from tomodsm.examples import phantoms
from tomodsm.geometry import Grid


def backproject(backend, rays, grid, views):
    out = np.empty((1, *grid.shape), np.float32)
    backend(rays, grid)(views[None], out)
    return out[0]


@pytest.mark.parametrize(("size", "offset"), [(127, 0.3), (128, -0.7), (500, 1.25)])
def test_every_backend_is_accurate(backend, size, offset):
    beam = ParallelBeam(half_turn(min(2 * size, 500)), center=(size - 1) / 2 + offset)
    truth = phantoms.image(LOPSIDED, size)
    image = reconstruct(phantoms.sinogram(LOPSIDED, beam, size), beam, settings=SHARP, backend=backend)
    assert phantoms.error(image, truth) < 0.06
    assert grey_level(image, truth) == pytest.approx(1, abs=0.01)
    assert displacement(image, truth) < 0.1


@pytest.mark.parametrize(("shape", "voxel"), [((70, 97), 1), ((150, 150), 0.6), ((48, 49), 2), ((160, 160), 1)])
def test_backends_agree_on_any_grid_with_a_gap_and_noise(backend, shape, voxel):
    angles = degrees(0, 140, 1)
    data = phantoms.noisy(phantoms.sinogram(phantoms.BRACKET, angles, 96), "gaussian", 0.05)
    options = {"shape": shape, "voxel_size": voxel, "gamma": 0.45, "width": 1.5, "alpha": 5}
    assert (
        phantoms.error(reconstruct(data, angles, backend=backend, **options), reconstruct(data, angles, **options))
        < 0.03
    )


@given(st.integers(8, 90), st.integers(8, 90), st.floats(0.3, 3), st.floats(-20, 20), st.integers(5, 60))
def test_gridding_is_within_half_a_percent_of_the_direct_sum(rows, columns, voxel, shift, count):
    rng, grid = np.random.default_rng(count), Grid((rows, columns), voxel, (shift, -shift / 3))
    rays = Rays.covering(grid, np.inf, rng.uniform(-7, 7, count), 0.37)
    views = rng.standard_normal((count, rays.columns), np.float32)
    assert (
        phantoms.error(backproject(Gridding, rays, grid, views), backproject(DirectBackprojector, rays, grid, views))
        < 0.005
    )


def test_direct_sum_is_exact_for_waves():
    grid, angles = Grid((9, 14)), np.array([0.3, 2.0])
    rays = Rays.covering(grid, np.inf, angles, 0.25)
    frequency = 9 / rays.columns
    views = np.tile(np.cos(2 * np.pi * frequency * (np.arange(rays.columns) - rays.center)), (2, 1)).astype(np.float32)
    exact = sum(np.cos(2 * np.pi * frequency * (grid.x * np.cos(a) + grid.y[:, None] * np.sin(a))) for a in angles)
    np.testing.assert_allclose(
        backproject(DirectBackprojector, rays, grid, views), exact * np.sinc(frequency) ** 2, atol=2e-3
    )


@pytest.mark.parametrize("name", ["tomopy", "astra"])
def test_a_host_backend_refuses_attenuation(name):
    with pytest.raises(ValueError, match=f"backend='{name}' cannot .* attenuation; use backend='native'"):
        reconstruct(np.ones((36, 32)), ParallelBeam(degrees(0, 360, 10), attenuation=0.01), backend=name)
