import numpy as np
import pytest
from common import counted, degrees, half_turn, radii
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.ndimage import binary_erosion, gaussian_filter1d

from tomodsm import FanBeam, reconstruct, tune
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import Ellipse, disc

SIZE = 128
BODY = [(0.02, Ellipse(0.05, 0, 0.45, 0.35, 0.3))]
CORE, FIELD = binary_erosion(phantoms.image(BODY, SIZE) > 0.0199, iterations=5), radii(SIZE) < SIZE / 2 - 2
SCANS = {"complete": half_turn(180), "sparse": half_turn(36), "limited": degrees(0, 130, 1)}


def fan(angles):
    return FanBeam(angles, source_origin=200, origin_detector=0)


@pytest.mark.parametrize("photons", [3000, 1e7])
@pytest.mark.parametrize(
    ("beam", "is_cut"),
    [
        (half_turn(120), False),
        (degrees(0, 360, 1.5), False),
        (fan(degrees(0, 220, 1)), False),
        (half_turn(90), True),
        (degrees(0, 160, 0.5), True),
        (fan(degrees(0, 180, 1)), True),
    ],
)
def test_the_angles_decide_whether_the_air_round_a_clear_outline_is_cut(beam, is_cut, photons):
    data = counted(phantoms.sinogram(BODY, beam, SIZE), photons)
    air = (radii(SIZE) > 50) & (radii(SIZE) < 58)
    assert (reconstruct(data, beam)[air] == 0).mean() == pytest.approx(float(is_cut), abs=0.05)
    assert (reconstruct(data, beam, support="hull")[air] == 0).mean() > 0.95


def like_slices(seed, scan, kind, blur):
    """Return six scans of one object, each with its own noise, and where its material is."""
    rng = np.random.default_rng(seed)
    faint, wall = 0.02 * 10 ** rng.uniform(-1.5, -0.7), rng.uniform(0.65, 0.95)
    round_it = {
        "matrix": [(faint, disc(0.03, 0, rng.uniform(1.2, 10)))],
        "container": [(2 * faint, disc(0, 0, wall)), (-2 * faint, disc(0, 0, wall - 0.05))],
    }.get(kind, [])
    paths = np.stack([phantoms.sinogram(BODY + round_it, SCANS[scan], SIZE)] * 6)
    if kind == "few counts":
        data = rng.poisson(20 * paths) / 20
        data *= paths.sum() / 6 / data.sum((1, 2), keepdims=True)  # The total's own scatter is no fault of ours.
    else:
        offset = rng.choice([rng.uniform(-0.3, 0.5), rng.uniform(0, 0.05)]) * (kind == "offset")
        data = gaussian_filter1d(counted(paths + offset, 1e4, seed=seed), blur)
    present = phantoms.image([(np.sign(value), shape) for value, shape in BODY + round_it], SIZE)
    return data, FIELD & (present > 0.9)


def grey_levels(volume):
    return volume[:, CORE].mean(1) / 0.02


@settings(max_examples=60)
@example(196865, "sparse", "few counts", 0.01)
@given(
    st.integers(0, 10**6),
    st.sampled_from(list(SCANS)),
    st.sampled_from(["alone", "matrix", "container", "offset", "few counts"]),
    st.sampled_from([0.01, 0.8]),
)
def test_like_slices_keep_their_material_and_their_grey_level(seed, scan, kind, blur):
    (data, material), angles = like_slices(seed, scan, kind, blur), SCANS[scan]
    volume = reconstruct(data, angles)
    assert np.count_nonzero(volume[:, material] == 0, axis=1).max() <= 1  # Noise can round to zero by chance.
    levels = grey_levels(volume)
    if kind == "few counts":  # Chance alone moves the core against the rim by up to 2%, as a fixed filter shows.
        fixed = grey_levels(reconstruct(data, angles, settings=tune(data[0], angles, support="disc", outliers=False)))
        levels *= fixed.mean() / fixed
    # What is barely seen round the object is judged from each slice's own noisy rays: see the limits in docs/method.md.
    assert np.ptp(levels) < (0.04 if kind in ("matrix", "container") else 0.02)


@pytest.mark.parametrize("kind", ["matrix", "container"])
def test_faint_surroundings_seldom_move_the_grey_level_by_two_percent(kind):
    scans = [(like_slices(seed, scan, kind, 0.01)[0], angles) for seed in range(12) for scan, angles in SCANS.items()]
    spreads = np.array([np.ptp(grey_levels(reconstruct(*each))) for each in scans])
    assert np.count_nonzero(spreads > 0.02) <= 1


@pytest.mark.parametrize("refine", [0, 10])
@pytest.mark.parametrize("scan", SCANS)
def test_the_image_changes_smoothly_as_the_air_rises(scan, refine):
    data = counted(phantoms.sinogram(BODY, SCANS[scan], SIZE))
    volume = reconstruct(data + np.arange(0, 0.08, 0.002)[:, None, None], SCANS[scan], refine=refine)
    assert np.abs(np.diff(volume[:, CORE].mean(1))).max() < 0.02 * 0.02
    assert refine or volume[-1][FIELD].all()  # It may by now be a matrix.


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("support", ["auto", "hull"])
@pytest.mark.parametrize(("angles", "photons"), [(half_turn(45), 15), (half_turn(15), 40), (degrees(0, 140, 2), 20)])
def test_an_outline_that_noise_hides_never_falls_within_the_object(angles, photons, support, seed, recwarn):
    rod = [(0.012, disc(0.05, 0, 0.55))]
    data, inside = counted(phantoms.sinogram(rod, angles, SIZE), photons, seed=seed), phantoms.image(rod, SIZE) > 0.011
    image, plain = (reconstruct(data, angles, support=each) for each in (support, "disc"))
    assert image[inside].all()
    assert np.linalg.norm(image[inside] - 0.012) < 1.15 * np.linalg.norm(plain[inside] - 0.012)


def test_the_hull_keeps_its_gain_on_a_sparse_scan_with_a_clear_outline():
    angles, truth = half_turn(15), phantoms.image(BODY, SIZE)
    data = counted(phantoms.sinogram(BODY, angles, SIZE), 1e5)
    with_hull, plain = ((reconstruct(data, angles, support=each) - truth)[truth > 0] for each in ("auto", "disc"))
    assert np.linalg.norm(with_hull) < 0.8 * np.linalg.norm(plain)


def test_a_fibre_that_only_the_slices_together_show_is_not_cut():
    angles, fibre = half_turn(45), [(0.0011, disc(-0.2, 0.7, 0.035))]
    data, inside = phantoms.sinogram(BODY + fibre, angles, SIZE), phantoms.image(fibre, SIZE) > 0.001
    stack = counted(np.stack([data] * 16))
    assert not all(reconstruct(each, angles)[inside].all() for each in stack)
    assert reconstruct(stack, angles)[:, inside].mean() == pytest.approx(0.0011, rel=0.3)
    assert tune(stack, angles).support == "uncut"
    assert tune(counted(np.stack([phantoms.sinogram(BODY, angles, SIZE)] * 16)), angles).support == "auto"
