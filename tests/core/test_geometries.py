import numpy as np
import pytest
from common import LOPSIDED, SHARP, degrees, displacement, grey_level, half_turn, radii

from tomodsm import FanBeam, ParallelBeam, reconstruct
from tomodsm.core.weights import Circle, view_weights
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import disc

SIZE = 128
RNG = np.random.default_rng(3)
TURN = degrees(0, 360, 1)
ANGLES = {
    "shuffled": RNG.permutation(half_turn(200)),
    "descending": half_turn(200)[::-1],
    "uneven": RNG.uniform(0, np.pi, 500),
    "dense and sparse": np.r_[degrees(0, 90, 0.25), degrees(90, 180, 1.5)],
    "golden": np.arange(300) * np.pi * (np.sqrt(5) - 1) / 2,
    "repeated": half_turn(180).repeat(RNG.integers(1, 4, 180)),
    "both ends": np.linspace(0, np.pi, 201),
    "270 degrees": degrees(0, 270, 0.7),
    "360 degrees": TURN,
    "three turns": degrees(0, 1080, 1) + RNG.normal(0, 1e-4, 1080),
    "far origin": (292 + half_turn(200)).astype(np.float32),
}


def fan(angles, magnification=2.0, pitch=1.0, center=None, source=200):
    distance = source * pitch / magnification
    return FanBeam(
        angles, source_origin=distance, origin_detector=distance * (magnification - 1), pixel_size=pitch, center=center
    )


COMPLETE = {
    **{name: (ParallelBeam(angles, center=63.8), SIZE) for name, angles in ANGLES.items()},
    "full turn, off centre": (ParallelBeam(TURN, center=60.2), SIZE),
    "offset left": (ParallelBeam(TURN, center=9.3), 80),
    "offset right": (ParallelBeam(np.linspace(0, 2 * np.pi, 400), center=72.6), 80),
    "offset, axis at the very edge": (ParallelBeam(TURN, center=2.5), 80),
    "fan": (fan(TURN), 140),
    "fan, fine pitch": (fan(TURN, 1.3, 0.2), 140),
    "fan, magnified": (fan(TURN, 7, 2), 140),
    "fan, wide": (fan(TURN, source=90), 180),
    "fan, short scan": (fan(degrees(20, 241, 0.5)), 140),
    "fan, short scan off centre": (fan(degrees(0, -225, -0.5), center=73.4), 140),
    "fan, 270 degrees": (fan(degrees(0, 270, 1)), 140),
    "fan, golden": (fan(np.arange(500) * np.pi * (3 - np.sqrt(5))), 140),
    "fan, two turns": (fan(degrees(0, 721, 1)), 140),
    "fan, blocked range": (fan(np.r_[degrees(0, 100, 1), degrees(140, 360, 1)]), 140),
    "fan, offset axis": (fan(TURN, center=12.4), 90),
}


@pytest.mark.parametrize("support", ["auto", "disc"])
@pytest.mark.parametrize("name", COMPLETE)
def test_every_complete_scan_is_accurate(name, support):
    beam, columns = COMPLETE[name]
    truth = phantoms.image(LOPSIDED, SIZE)
    image = reconstruct(
        phantoms.sinogram(LOPSIDED, beam, SIZE, columns), beam, shape=SIZE, settings=SHARP, support=support
    )
    assert phantoms.error(image, truth) < 0.07
    assert grey_level(image, truth) == pytest.approx(1, abs=0.01)
    assert displacement(image, truth) < 0.1


@pytest.mark.parametrize("name", ["offset left", "offset right", "fan, offset axis"])
def test_an_offset_axis_gives_the_wider_field_without_a_ring(name):
    beam, columns = COMPLETE[name]
    image = reconstruct(phantoms.sinogram([(1, disc(0, 0, 0.95))], beam, SIZE, columns), beam, settings=SHARP)
    assert len(image) > SIZE
    np.testing.assert_allclose(image[radii(len(image)) < 45], 1, atol=0.01)


def test_a_slightly_offset_turn_keeps_the_detectors_width():
    assert reconstruct(np.zeros((360, 100)), ParallelBeam(TURN, center=47)).shape == (100, 100)


@pytest.mark.parametrize(
    ("angles", "missing"),
    [
        *((angles, []) for angles in ANGLES.values()),
        *((half_turn(count), []) for count in (1, 2, 3, 10)),
        (ANGLES["golden"][:8], []),
        (np.r_[degrees(0, 90, 0.5), degrees(90, 180, 15)], []),
        (degrees(0, 121, 1), [60]),
        (degrees(0, 91, 15), [90]),
        (np.r_[degrees(0, 61, 1), degrees(90, 180, 1)], [30]),
        (np.r_[degrees(10, 51, 1), degrees(80, 101, 1), degrees(150, 171, 1)], [20, 30, 50]),
        (np.r_[degrees(0, 121, 1), degrees(180, 301, 1)], [60]),
    ],
)
def test_gaps_are_told_from_sparse_views(angles, missing):
    circle = Circle.of(angles.astype(float), np.pi)
    gaps = np.sort(np.degrees(circle.spacing[circle.gap]))
    np.testing.assert_allclose(gaps[gaps > 10], missing)  # The tapers bridge a narrower one.


def test_each_edge_of_a_gap_is_tapered():
    views, angles, weights = view_weights(np.r_[degrees(0, 61, 1), degrees(90, 151, 1)], np.radians(10))
    np.testing.assert_allclose(np.degrees(weights[:122]), 1)
    assert set(views[122:]) == {0, 60, 61, 121}
    np.testing.assert_allclose(np.degrees(angles[views == 60]), np.arange(60, 70))
    np.testing.assert_allclose(np.degrees(weights[views == 60]), np.linspace(1, 0.1, 10))


def test_a_limited_fan_scan_is_the_parallel_one_near_the_axis():
    angles, options = degrees(0, 130, 0.5), {"shape": SIZE, "settings": SHARP, "support": "disc"}
    parallel, fanned = (
        reconstruct(phantoms.sinogram(LOPSIDED, beam, SIZE, 140), beam, **options)[radii(SIZE) < 10]
        for beam in (ParallelBeam(angles), fan(angles))
    )
    assert phantoms.error(fanned, parallel) < 0.03


@pytest.mark.parametrize("beam", [ParallelBeam(half_turn(200)), fan(TURN, source=400)], ids=["parallel", "fan"])
@pytest.mark.parametrize("radius", [1.1, 1.6])
def test_a_truncated_object_has_no_bright_rim(beam, radius):
    image = reconstruct(phantoms.sinogram([(1, disc(0.04, 0, radius))], beam, SIZE), beam)
    np.testing.assert_allclose(image[radii(SIZE) < 62], 1, atol=0.1)
