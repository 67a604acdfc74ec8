import numpy as np
import pytest
from common import LOPSIDED, counted, half_turn, radii
from hypothesis import example, given
from hypothesis import strategies as st

from tomodsm import ParallelBeam, reconstruct
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import Ellipse, box, disc
from tomodsm.survey.padding import filled_with_zeros

SIZE, ANGLES = 128, half_turn(150)
SCENES = {"wrong flat": (LOPSIDED, 0.3), "interior": ([*LOPSIDED, (0.5, disc(0.1, 0, 1.6))], 0)}


@pytest.mark.parametrize("name", SCENES)
def test_zeros_that_shifts_brought_in_are_not_air(name):
    scene, offset = SCENES[name]
    data = counted(phantoms.sinogram(scene, ANGLES, SIZE) / 100) + offset
    moved = np.arange(SIZE) - np.random.default_rng(0).integers(-6, 7, (len(ANGLES), 1))
    image, whole = reconstruct(data * ((moved >= 0) & (moved < SIZE)), ANGLES), reconstruct(data, ANGLES)
    assert phantoms.error(image[radii(SIZE) < 52], whole[radii(SIZE) < 52]) < 0.05


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.parametrize(("left", "right"), [(0, 7), (30, 30)])
def test_padding_with_zeros_changes_nothing(name, left, right):
    scene, offset = SCENES[name]
    data = counted(phantoms.sinogram(scene, ANGLES, SIZE) / 100) + offset
    padded, beam = np.pad(data, ((0, 0), (left, right))), ParallelBeam(ANGLES, center=63.5 + left)
    np.testing.assert_array_equal(reconstruct(padded, beam, shape=SIZE), reconstruct(data, ANGLES))


@given(st.integers(0, 10**6), st.sampled_from([48, 96, 400]))
@example(257, 48)  # The tube's shadow is as level as a truncated object's.
def test_the_zeros_of_exact_data_and_of_few_counts_are_air(seed, size):
    rng = np.random.default_rng(seed)
    radius, wall, filling = rng.uniform(0.3, 0.95), rng.uniform(0.01, 0.2), rng.uniform(0, 1)
    scenes = {
        "tube": [(1, disc(0, 0, radius)), (filling - 1, disc(0, 0, radius - wall))],
        "box": [(1, box(*rng.uniform(-0.1, 0.1, 2), *rng.uniform(0.1, 0.6, 2)))],
        "leaving at one end": [(1, Ellipse(0.4, 0, 0.9, 0.7))],
        "head": phantoms.HEAD,
    }
    for name, scene in scenes.items():
        paths = phantoms.sinogram(scene, ANGLES[::5], size)
        assert filled_with_zeros(paths) is None, name
        assert filled_with_zeros(rng.poisson(5 * paths / paths.max()).astype(np.float32)) is None, name
        assert filled_with_zeros(counted(paths / paths.max(), 100, seed=seed).clip(0)) is None, name
