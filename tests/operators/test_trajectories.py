"""Scans whose rays are given view by view, from exact line integrals."""

import functools

import numpy as np
import pytest
import rays
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import binary_erosion, gaussian_laplace
from scipy.spatial.transform import Rotation

import tomodsm
import tomodsm.pipeline
from tomodsm import ConeBeam, ParallelBeam, VectorBeam, reconstruct
from tomodsm.backends.ray_projector import RayProjector
from tomodsm.examples.phantoms import error
from tomodsm.geometry import Grid, Lattice
from tomodsm.geometry.detectors import Detectors
from tomodsm.geometry.orbits import Orbit
from tomodsm.operators import projector_for
from tomodsm.operators.vector import VectorProjector
from tomodsm.watcher import Recorder

SHAPE, DETECTOR = (20, 48, 48), (36, 56)
SOLID = [rays.ball(1, (2, -1, 0), (19, 16, 60)), rays.ball(0.8, (-7, 3, 2), (5, 3, 4)), rays.ball(-0.6, (9, 2, -3), 4)]
TRUTH = rays.volume(SOLID, SHAPE)
SHARP = {"gamma": 0.5, "width": 0.5, "alpha": 8}


def cone(degrees=range(0, 360, 3), source=150, **changes):
    return ConeBeam(np.radians(degrees), source_origin=source, origin_detector=source, pixel_size=2, **changes)


def parallel(degrees=range(0, 180, 2), **changes):
    return ParallelBeam(np.radians(degrees), **changes)


def vectors_of(beam, detector=DETECTOR):
    return VectorBeam.helix(beam, 0, detector=detector)


def scanned(beam, solid=SOLID, detector=DETECTOR):
    return rays.line_integrals(solid, beam, *detector)


def turned(beam, rotation):
    return beam.with_triples(*(rotation.apply(each.copy()) for each in beam.triples))


def wobbling(beam, seed=0):
    jitter = np.random.default_rng(seed).normal(0, 1, beam.vectors.shape)
    return VectorBeam(
        beam.vectors + jitter * np.repeat([0.005 if beam.parallel else 1.5, 1.5, 0.02, 0.02], 3), parallel=beam.parallel
    )


@pytest.fixture
def general(monkeypatch):
    """Circles then go the way of any other trajectory."""
    monkeypatch.setattr(Orbit, "of", lambda *_: None)


@pytest.mark.parametrize("flips", [(1, 1), (-1, 1), (1, -1), (-1, -1)])
@pytest.mark.parametrize("beam", [cone(center=28.2, center_row=16), parallel(center=26.6)], ids=["cone", "parallel"])
def test_vectors_of_a_circle_give_its_own_volume_whichever_way_the_pixels_count(beam, flips):
    data = scanned(vectors := vectors_of(beam))
    source, middle, along, upward = vectors.triples
    vectors = vectors.with_triples(source, middle, flips[1] * along, flips[0] * upward)
    flipped = data[:: flips[0], :, :: flips[1]]
    shape = (36, 48, 48) if isinstance(beam, ConeBeam) else 48
    volume = reconstruct(flipped, vectors, shape=shape, **SHARP)
    np.testing.assert_allclose(volume, reconstruct(data, beam, shape=shape, **SHARP), atol=1e-3)


CIRCLES = {
    "cone": (cone(center=28.2, center_row=16), {}),
    "clockwise cone": (cone(range(0, -360, -3)), {}),
    "short scan": (cone(range(30, 250, 2)), {}),
    "offset axis": (cone(center=44), {}),
    "parallel": (parallel(center=26.6), {}),
    "dense, with no map": (cone(range(360)), {"support": "auto"}),
    "limited angle": (cone(range(0, 130, 2)), {"gamma": 0.45}),
    "the paper's gamma": (parallel(), {"gamma": 0.4}),
}


@pytest.mark.parametrize("name", CIRCLES)
def test_the_general_path_agrees_with_a_circles_own(name, general):
    beam, changes = CIRCLES[name]
    data = scanned(vectors := vectors_of(beam))
    assert isinstance(projector_for(vectors, DETECTOR, SHAPE), VectorProjector)
    changes = {"support": "disc"} | changes  # Or a circle's own path would use the hull, on so few views.
    volume = reconstruct(data, vectors, shape=SHAPE, **SHARP | changes)
    own = reconstruct(data, beam, shape=SHAPE if isinstance(beam, ConeBeam) else 48, **SHARP | changes)
    own = own[(len(own) - SHAPE[0]) // 2 :][: SHAPE[0]]
    inside = binary_erosion(TRUTH > 0.2, iterations=2, border_value=1)
    assert error(volume[inside], own[inside]) < (0.05 if "limited" in name else 0.015)
    assert error(volume, TRUTH) < 1.1 * error(own, TRUTH)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans(), st.floats(0.6, 2.5), st.floats(0.6, 2.5))
def test_the_pair_is_adjoint_for_any_rays_and_voxels(seed, is_parallel, voxel, thickness):
    rng = np.random.default_rng(seed)
    beam = turned(
        wobbling(vectors_of((parallel if is_parallel else cone)(range(0, 360, 40))), seed),
        Rotation.from_quat(rng.normal(size=4)),
    )
    pair = RayProjector(
        Detectors.of(beam, (19, 37)), Lattice(Grid((21, 40), voxel, (1, -2)), 35, thickness), range(2, 35), 2
    )
    slab, data = rng.random((33, 21, 40), np.float32), rng.random((19, 9, 37), np.float32)
    pair.forward(slab, projected := np.empty_like(data))
    pair.adjoint(data, spread := np.empty_like(slab))
    assert np.vdot(projected, data.astype(float)) == pytest.approx(
        pair.scale * np.vdot(slab, spread.astype(float)), 1e-5
    )


@pytest.mark.parametrize("beam", [cone(range(0, 360, 25)), parallel(range(0, 360, 25))], ids=["cone", "parallel"])
def test_project_gives_the_exact_line_integrals(beam):
    solid = [rays.ball(1, (2, -1, 1), (19, 16, 8)), SOLID[1]]
    vectors = turned(wobbling(vectors_of(beam)), Rotation.from_euler("xy", (0.7, 0.3)))
    projected = tomodsm.project(rays.volume(solid, SHAPE), vectors, rows=50, columns=56, voxel_size=1)
    assert error(projected, scanned(vectors, solid, (50, 56))) < 0.025


@functools.cache
def helix(pitch, is_parallel=False):
    degrees = np.arange(0, 360 * (1 + 50 / abs(pitch)), 3)
    return VectorBeam.helix(parallel(degrees) if is_parallel else cone(degrees), pitch)


@pytest.mark.parametrize(
    ("pitch", "is_parallel"), [(5, False), (-11, False), (16, False), (21, False), (26, False), (-11, True), (26, True)]
)
def test_a_uniform_rod_comes_back_within_2_percent_at_any_pitch_that_covers_it(pitch, is_parallel):
    rod = [rays.ball(1, (7, -5, 0), (13, 15, 1e4))]  # Off the axis, where a fan's weights are hardest to get right.
    volume = reconstruct(scanned(beam := helix(pitch, is_parallel), rod, (16, 56)), beam, shape=(30, 48, 48))
    inside = binary_erosion(rays.volume(rod, volume.shape) == 1, iterations=3, border_value=1)
    assert np.abs(volume[inside] - 1).max() < 0.02


def test_a_pitch_that_leaves_gaps_is_said():
    with pytest.warns(UserWarning, match="pitch is too large"):
        reconstruct(scanned(helix(50), detector=(16, 56)), helix(50), shape=SHAPE)


@pytest.mark.parametrize(("kind", "unit"), [("helix", 1e-6), ("helix", 300), ("laminography", 1e-6)])
def test_the_unit_of_length_only_scales_the_values(kind, unit):
    beam = helix(16) if kind == "helix" else VectorBeam.laminography(cone(), 0.6)
    data = scanned(beam, [rays.box(1, (1, 0, 0), (15, 13, 5)), SOLID[2]], (16 if kind == "helix" else 44, 56))
    scaled = reconstruct(data, VectorBeam(beam.vectors * unit), shape=SHAPE)
    assert error(scaled * unit, reconstruct(data, beam, shape=SHAPE)) < 0.005


def with_detector_turned(beam, degrees):
    source, middle, along, upward = beam.triples
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return beam.with_triples(source, middle, cos * along + sin * upward, cos * upward - sin * along)


def shuffled(beam):
    return VectorBeam(np.random.default_rng(0).permutation(beam.vectors), parallel=beam.parallel)


def two_axes():
    one = vectors_of(parallel())
    return VectorBeam(np.vstack([one.vectors, turned(one, Rotation.from_euler("x", np.pi / 2)).vectors]), parallel=True)


def scattered():
    view = vectors_of(parallel([0]))
    return VectorBeam(
        np.vstack(
            [turned(view, each).vectors for each in Rotation.from_quat(np.random.default_rng(1).normal(size=(700, 4)))]
        ),
        parallel=True,
    )


BALL = [rays.ball(1, (1, -1, 0), (17, 15, 16)), *SOLID[1:]]
OTHERS = {  # The beam, and the greatest error.
    "wobble": (lambda: wobbling(vectors_of(cone())), 0.1),
    "wobbling short scan": (lambda: wobbling(vectors_of(cone(range(0, 220, 2)))), 0.1),
    "shuffled helix": (lambda: shuffled(helix(26)), 0.1),
    "golden angles": (lambda: wobbling(vectors_of(cone(137.5078 * np.arange(150)))), 0.1),
    "detector on its side": (lambda: with_detector_turned(vectors_of(cone()), 90), 0.1),
    "detector at 30 degrees": (lambda: with_detector_turned(vectors_of(cone()), 30), 0.1),
    "axis along y": (lambda: turned(vectors_of(cone()), Rotation.from_euler("x", np.pi / 2)), 0.1),
    "axis aside": (lambda: VectorBeam(vectors_of(cone()).vectors + np.r_[5, -3, 0, 5, -3, 0, np.zeros(6)]), 0.1),
    "two axes": (two_axes, 0.1),
    "no path at all": (scattered, 0.25),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_trajectories_keep_the_grey_level_and_the_shape(name):
    make, most = OTHERS[name]
    data, truth = scanned(beam := make(), BALL, (52, 56)), rays.volume(BALL, (40, 48, 48))
    volume = reconstruct(data, beam, shape=truth.shape, voxel_size=1, **SHARP)
    inside = binary_erosion(truth == 1, iterations=2)
    assert volume[inside].mean() == pytest.approx(1, abs=0.02)
    assert error(volume[truth > 0], truth[truth > 0]) < most


PLATE = [rays.box(0.5, (1, -1, 1), (16, 14, 5), 0.3), *rays.grains(1, 20, (9, 9, 2), (1.5, 2.5), 1)]
WIDE = [rays.box(0.5, (0, 0, -1), (200, 200, 6)), *rays.grains(2, 700, (70, 70, 4.5), (1, 1.5), -1)]


def noisy(data):
    return data + np.random.default_rng(0).normal(0, 0.01 * data.max(), data.shape).astype(np.float32)


@pytest.mark.parametrize(
    "beam",
    [VectorBeam.laminography(parallel(range(0, 360, 4)), 0.5), VectorBeam.laminography(cone(range(0, 360, 4)), -0.7)],
    ids=["parallel", "cone"],
)
@pytest.mark.parametrize("solid", [PLATE, WIDE], ids=["in view", "wide"])
def test_a_plate_gets_its_faces_back_and_refinement_improves_it(beam, solid):
    data, truth, watcher = noisy(scanned(beam, solid, (50, 56))), rays.volume(solid, SHAPE), Recorder()
    once, refined = (reconstruct(data, beam, shape=SHAPE, refine=steps, progress=watcher) for steps in (0, 8))
    middle = np.s_[:, 14:-14, 14:-14]
    assert (once[middle].mean(axis=(1, 2)) > 0.25).sum() == pytest.approx(2 * 1 / solid[0][-1], abs=1.5)
    assert error(refined[middle], truth[middle]) < error(once[middle], truth[middle]) < 0.35
    assert any("wider than the view" in message for _, message in watcher.heard) == (solid is WIDE)


def test_tomosynthesis_brings_each_bead_into_focus_at_its_own_height():
    sources = np.c_[np.linspace(-70, 70, 31), np.zeros(31), np.full(31, -200)]
    beam = VectorBeam(np.hstack([sources, np.tile([0, 0, 30, 1.15, 0, 0, 0, 1.15, 0], (31, 1))]))
    beads = [rays.ball(1, (-9.5, 4.5, -5.5), 2), rays.ball(1, (8.5, -6.5, 4.5), 2)]
    volume = reconstruct(scanned(beam, beads, (56, 80)), beam, shape=SHAPE, voxel_size=1)
    volume = -np.array([gaussian_laplace(image, 1) for image in volume])
    assert np.abs([volume[:, 19, 14].argmax() - 4, volume[:, 30, 32].argmax() - 14]).max() <= 1


@pytest.mark.parametrize("beam", [helix(21), wobbling(vectors_of(cone()))], ids=["helix", "wobble"])
def test_refinement_gains_and_the_probe_follows_the_noise(beam):
    clean = scanned(beam, detector=(16 if beam is helix(21) else 28, 56))
    data = clean + np.random.default_rng(0).normal(0, 2, clean.shape).astype(np.float32)
    assert tomodsm.tune(data, beam).width > 1.5 * tomodsm.tune(clean, beam).width
    once, refined = (reconstruct(data, beam, shape=SHAPE, refine=steps) for steps in (0, 8))
    assert error(refined, TRUTH) < 0.7 * error(once, TRUTH)


def test_bad_frames_zingers_and_a_wrong_flat_are_mended():
    clean = noisy(scanned(beam := helix(21), detector=(16, 56)))
    data, rng = clean + 1.5, np.random.default_rng(1)
    data[:, 200] = 0
    data[tuple(rng.integers(data.shape, size=(60, 3)).T)] -= 40
    with pytest.warns(UserWarning, match=r"left out 1 of the \d+ views as bad frames.*: 200;"):
        volume = reconstruct(data, beam, shape=SHAPE, **SHARP)
    right, unmended = (
        reconstruct(clean, beam, shape=SHAPE, **SHARP),
        reconstruct(data, beam, shape=SHAPE, outliers=False, **SHARP),
    )
    assert error(volume, right) < 0.65 * error(unmended, right)


def test_a_speck_that_moves_from_row_to_row_is_no_zinger():
    beam = VectorBeam.laminography(parallel(range(0, 360, 3)), 0.9)
    data = noisy(scanned(beam, [rays.ball(1, (22, 3, 0), 0.5), rays.box(0.002, (0, 0, 0), (15, 15, 3))], (56, 56)))
    kept, mended = (reconstruct(data, beam, shape=SHAPE, outliers=each, **SHARP) for each in (False, True))
    assert mended.max() == pytest.approx(kept.max(), rel=0.03)


def spoilt(view, first, values):
    vectors = vectors_of(cone()).vectors.copy()
    vectors[view, first : first + 3] = values(vectors[view].reshape(4, 3))
    return vectors


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        (spoilt(7, 9, lambda v: 2 * v[2]), "view 7 .* axes that are parallel"),
        (spoilt(8, 6, lambda v: 0), "view 8 .* parallel or zero"),
        (spoilt(9, 0, lambda v: v[0] / 20), "view 9 .* source inside the volume"),
        (spoilt(10, 3, lambda v: v[1] + 100 * v[2]), "view 10 .* misses the volume"),
        (spoilt(11, 3, lambda v: v[1] + 100 * v[3]), "view 11 .* misses the volume"),
        (spoilt(12, 3, lambda v: 2 * v[0]), "view 12 .* misses the volume"),
        (spoilt(13, 0, lambda v: np.nan), "view 13 .* NaN"),
        (spoilt(14, 0, lambda v: v[1] + 9 * v[2]), "view 14 .* do not cross"),
        (np.tile(vectors_of(cone()).vectors[0] + np.eye(12)[8], (120, 1)), "several directions"),
        (vectors_of(cone()).vectors.T, "12 numbers a view.*transpose"),
        (vectors_of(cone()).vectors[1:], "vectors has 119 values.*120 views"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_vectors_that_make_no_sense_are_refused_by_view(vectors, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(np.ones((36, 120, 56)), VectorBeam(vectors), shape=SHAPE)


def test_what_needs_a_circle_says_so():
    with pytest.raises(ValueError, match="circular scan"):
        tomodsm.pipeline.find_center(np.ones((36, 120, 56)), helix(16))
    with pytest.raises(ValueError, match="tilt must be in radians"):
        VectorBeam.laminography(cone(), 30)
    with pytest.raises(ValueError, match="detector must be"):
        VectorBeam.helix(cone(center=20), 10)


def test_a_map_is_finite_where_a_helix_hardly_reaches():
    beam = VectorBeam.helix(cone(range(0, 1080, 6), source=125), 12)
    data = scanned(beam, detector=(20, 56))
    assert np.isfinite(reconstruct(data, beam, support="disc", gamma=0.45, refine=2)).all()
