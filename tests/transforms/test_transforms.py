import cube
import numpy as np
import pytest
from common import SHARP, degrees, grey_level, radii

from tomodsm import PAPER, ParallelBeam, emission_to_exponential, reconstruct, reconstruct_helmholtz, reconstruct_planes
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import disc
from tomodsm.transforms.solid_domain import axes, box_below

NORMALS, TURN = cube.spiral_normals(900), degrees(0, 360, 1)
PAPER_3D = {"gamma": 0.9, "width": 1, "alpha": 4, "support": "cube"}
SOURCES = [(1, disc(0.05, 0, 0.7)), (1, disc(0.3, 0.2, 0.2)), (-0.6, disc(-0.25, -0.25, 0.15))]


def test_the_papers_example_6():
    data, truth = phantoms.noisy(cube.plane_integrals(NORMALS, 100, 175), "gaussian", 0.01), cube.volume(100)
    ours = phantoms.error(reconstruct_planes(data, NORMALS, shape=100, **PAPER_3D), truth)
    assert ours < 0.1
    assert phantoms.error(reconstruct_planes(data, NORMALS, shape=100), truth) < ours


def test_box_sections_match_counting():
    points, extents = np.random.default_rng(0).random((400_000, 3)) - 0.5, np.array([3.0, -1.0, 0.0])
    t = np.linspace(-2.5, 2.5, 11)
    np.testing.assert_allclose(box_below(t, extents), [(points @ extents < each).mean() for each in t], atol=3e-3)


@pytest.mark.parametrize("spread", ["hemisphere", "sphere", "uneven"])
def test_the_default_is_quantitative_for_any_normals(spread):
    rng = np.random.default_rng(0)
    crowd = rng.normal((1, 0.5, 0), 0.2, (900, 3))
    normals = {"hemisphere": NORMALS, "sphere": np.vstack([NORMALS, -NORMALS]), "uneven": np.vstack([NORMALS, crowd])}[
        spread
    ]
    data = cube.plane_integrals(normals / np.linalg.norm(normals, axis=1, keepdims=True), 40, 48, background=False)
    volume, truth = reconstruct_planes(data / 4, normals, shape=40, pixel_size=0.5), cube.volume(40, background=False)
    assert grey_level(volume, truth) == pytest.approx(1, abs=0.03)
    assert phantoms.error(volume, truth) < 0.25


def test_a_constant_on_a_ball_or_a_mask_comes_back_constant():
    edges = np.arange(49) - 24.0
    t = np.clip(edges, -12, 12)
    ball = np.tile(np.diff(np.pi * (144 * t - t**3 / 3)), (900, 1))
    volume = reconstruct_planes(ball, NORMALS, shape=24, **PAPER_3D | {"support": "ball"})
    np.testing.assert_allclose(volume[volume != 0], 1, atol=1e-3)
    mask = np.zeros((20, 24, 28), bool)
    mask[2:12, 6:18, 4:24] = True
    brick = np.diff([box_below(edges - n @ (-3, 0, 0), n * (10, 12, 20)) for n in NORMALS]) * mask.sum()
    np.testing.assert_allclose(
        reconstruct_planes(brick, NORMALS, shape=mask.shape, **PAPER_3D | {"support": mask}), mask, atol=0.02
    )


@pytest.mark.parametrize(
    ("normals", "options", "message"),
    [
        (NORMALS[:9], {}, r"normals must have shape \(900, 3\)"),
        (NORMALS * (1, 1, 0), {}, "span three dimensions"),
        (NORMALS, {"settings": PAPER}, "alpha must be above 3 in 3D"),
        (NORMALS, {"refine": 5}, "refine does not apply to planes"),
        (NORMALS, {"support": "hull"}, "support must be"),
    ],
)
def test_bad_planes_are_refused(normals, options, message):
    with pytest.raises(ValueError, match=message):
        reconstruct_planes(np.ones((900, 16)), normals, shape=8, **options)


def exponential(mu, size=128):
    """Return the exact exponential transform of the discs."""
    t, cos, sin = ((np.arange(3 * size) + 0.5) / 3 - size / 2), np.cos(TURN)[:, None], np.sin(TURN)[:, None]
    total = 0
    for value, shape in SOURCES:
        half, depth = shape.chord(TURN[:, None], t / (size / 2)) * size / 4, (shape.y * cos - shape.x * sin) * size / 2
        total = total + value * np.exp(mu * depth) * 2 * np.sinh(mu * half) / mu
    return total.reshape(len(TURN), size, 3).mean(2)


@pytest.mark.parametrize("body", [56, radii(128) <= 56], ids=["radius", "mask"])
def test_emission_data_from_a_convex_body(body):
    beam, truth, inside = ParallelBeam(TURN, attenuation=0.03), phantoms.image(SOURCES, 128), radii(128) < 56
    emitted = exponential(0.03) * np.exp(-0.03 * np.sqrt(np.maximum(56**2 - (np.arange(128) - 63.5) ** 2, 0)))
    data = emission_to_exponential(emitted, beam, body)
    for options in ({}, {"settings": SHARP, "support": "disc"}):
        assert phantoms.error(reconstruct(data, beam, **options)[inside], truth[inside]) < 0.06
    assert phantoms.error(reconstruct(data, TURN)[inside], truth[inside]) > 0.25


def test_a_body_that_is_not_convex_is_refused():
    with pytest.raises(ValueError, match="body must be convex"):
        emission_to_exponential(exponential(0.03), ParallelBeam(TURN, attenuation=0.03), np.abs(radii(128) - 40) < 9)


@pytest.mark.parametrize("gamma", [0.4, 0.5])
def test_the_exponential_transform_tends_to_the_ordinary_one(gamma):
    options = {"settings": SHARP, "gamma": gamma, "support": "disc"}
    ordinary = reconstruct(phantoms.sinogram(SOURCES, TURN, 128), TURN, **options)
    errors = [
        phantoms.error(reconstruct(exponential(mu), ParallelBeam(TURN, attenuation=mu), **options), ordinary)
        for mu in (3e-2, 1e-5)
    ]
    assert errors[1] < min(errors[0], 0.003)


def test_helmholtz_recovers_a_known_source():
    """The field of a Gaussian source is known in closed form."""
    from scipy.special import erfc

    k, sigma = 0.8, 1.6
    r = np.sqrt(
        sum((x - middle) ** 2 for x, middle in zip(np.ix_(*axes((40, 44, 48), 0.5)), (1, -2, 0.5), strict=True))
    )
    outgoing, incoming = (np.exp(1j * k * s) * erfc((-s / sigma - 1j * k * sigma) / np.sqrt(2)) for s in (r, -r))
    field = (2 * np.pi * sigma**2) ** 1.5 * np.exp(-((k * sigma) ** 2) / 2) * (outgoing - incoming) / (2 * r)
    source = np.exp(-0.5 * (r / sigma) ** 2)
    assert phantoms.error(reconstruct_helmholtz(field, k, voxel_size=0.5), source) < 0.03
    assert phantoms.error(reconstruct_helmholtz(field, 0, voxel_size=0.5), source) > 0.5
    field += 3e-3 * np.abs(field).max() * np.random.default_rng(0).standard_normal(field.shape)
    auto, *fixed = (
        phantoms.error(reconstruct_helmholtz(field, k, voxel_size=0.5, width=width), source)
        for width in ("auto", 0.5, 1, 1.5, 2, 3, 4)
    )
    assert auto < 1.1 * min(fixed)
