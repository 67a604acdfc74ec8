import logging

import numpy as np
import pytest
from common import LOPSIDED, SHARP, degrees, grey_level, half_turn, radii
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import binary_erosion, gaussian_filter1d

from tomodsm import FanBeam, ParallelBeam, Settings, reconstruct, tune
from tomodsm.examples import phantoms
from tomodsm.examples.fbp import WINDOWS, fbp
from tomodsm.examples.shapes import Blob, Ellipse, box, disc
from tomodsm.geometry import Scan
from tomodsm.tuning.outliers import ImpulseFilter

SIZE, DENSE = 160, half_turn(360)
BODY = [(1, Ellipse(-0.15, 0, 0.45, 0.35, 0.3))]
FAN = FanBeam(degrees(0, 360, 1), source_origin=400, origin_detector=200)
PHANTOMS = [phantoms.HEAD, phantoms.grains(4), phantoms.texture(7), phantoms.BRACKET]
CLEAN = phantoms.sinogram(LOPSIDED, DENSE, SIZE)
NOISY = phantoms.noisy(CLEAN, "gaussian", 0.15)


def without_impulses(sinogram, angles):
    return ImpulseFilter(Scan.of(ParallelBeam(angles), sinogram.shape[1]), always=False)(sinogram)[0]


def test_defaults_beat_the_best_fbp_filter():
    ratios = []
    for phantom in PHANTOMS:
        truth = phantoms.image(phantom, 144)
        for angles, noise in ((DENSE, 0.03), (DENSE, 0.4), (half_turn(24), 0.05), (degrees(20, 130, 0.5), 0.1)):
            data = phantoms.noisy(phantoms.sinogram(phantom, angles, 144, 160, oversample=2), "gaussian", noise)
            best = min(phantoms.error(fbp(data, angles, window, 144), truth) for window in WINDOWS)
            ratios.append(phantoms.error(reconstruct(data, angles, shape=144), truth) / best)
    assert max(ratios) < 1.05
    assert np.exp(np.log(ratios).mean()) < 0.75


@pytest.mark.parametrize(
    ("angles", "noise"), [(DENSE, 0), (DENSE, 0.2), (half_turn(45), 0.05)], ids=["clean", "noisy", "sparse"]
)
@pytest.mark.parametrize("kind", ["wires", "blobs"])
def test_objects_with_no_edges_or_only_fine_detail_are_not_mistaken(kind, angles, noise):
    """Wires have a spectrum as flat as noise's, and blobs have none of the edge that the hull has."""
    places = np.random.default_rng(1).uniform(-0.45, 0.45, (20, 2))
    phantom = [(1, disc(*place, 0.011) if kind == "wires" else Blob(*place, 0.08)) for place in places]
    data, truth = (
        phantoms.noisy(phantoms.sinogram(phantom, angles, SIZE), "gaussian", noise),
        phantoms.image(phantom, SIZE),
    )
    best = min(phantoms.error(fbp(data, angles, window), truth) for window in WINDOWS)
    assert phantoms.error(reconstruct(data, angles), truth) < 1.05 * best + 1e-3


@pytest.mark.parametrize("noise", [0, 0.05, 0.3])
def test_grey_levels_hold_on_complete_scans(noise):
    image = reconstruct(phantoms.noisy(CLEAN, "gaussian", noise), DENSE)
    assert grey_level(image, phantoms.image(LOPSIDED, SIZE)) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("beam", [DENSE, FAN, half_turn(60)], ids=["dense", "fan", "sparse"])
@pytest.mark.parametrize("noise", [0, 0.01, 0.05])
@pytest.mark.parametrize(
    "extra",
    [
        [(0.02, disc(0.62, 0.35, 0.17))],
        [(0.02, disc(0, 0, 0.88)), (-0.02, disc(0, 0, 0.72))],
        [(1, disc(0.55, -0.6, 1.6 / SIZE))],
    ],
    ids=["halo", "ring", "speck"],
)
def test_faint_and_tiny_things_apart_from_the_object_survive(extra, noise, beam):
    """The feature's mass is read from the difference it makes, so that noise and streaks cancel."""
    body = phantoms.noisy(phantoms.sinogram(BODY, beam, SIZE), "gaussian", noise)
    both, truth = body + phantoms.sinogram(extra, beam, SIZE, oversample=9), phantoms.image(extra, SIZE, 8)
    image = reconstruct(both, beam)
    assert (image[truth > truth.max() / 2] != 0).mean() > 0.75
    plain = reconstruct(body, beam, settings=tune(both, beam), support="disc")
    near = gaussian_filter1d(gaussian_filter1d(truth, 1, 0), 1, 1) > 0 if truth.sum() < 3 else truth > 0
    assert (image - plain)[near & (image != 0)].sum() == pytest.approx(truth.sum(), rel=0.25)


@pytest.mark.parametrize("beam", [DENSE, FAN, half_turn(20)], ids=["dense", "fan", "sparse"])
@pytest.mark.parametrize("air", ["noisy", "striped", "offset", "negative offset", "blurred"])
def test_the_hull_is_found_in_real_air_and_cuts_nothing(air, beam):
    rng, truth = np.random.default_rng(0), phantoms.image(BODY, SIZE)
    data = phantoms.noisy(phantoms.sinogram(BODY, beam, SIZE), "gaussian", 0.05)
    data += {"striped": rng.normal(0, 0.8, SIZE), "offset": 12, "negative offset": -5}.get(air, 0)
    image = reconstruct(gaussian_filter1d(data, 1.2) if air == "blurred" else data, beam, support="hull")
    assert image[truth > 0.6].all()
    assert np.count_nonzero(image) < 1.5 * np.count_nonzero(truth)
    assert grey_level(image, truth) == pytest.approx(1, abs=0.02)


@given(
    st.integers(0, 10**6),
    st.sampled_from([0, 0.02, 0.1]),
    st.sampled_from([DENSE, half_turn(30), degrees(0, 120, 1)]),
    st.sampled_from([1, -1]),
)
def test_the_hull_never_cuts_scattered_parts(seed, noise, angles, sign):
    rng = np.random.default_rng(seed)
    parts = [
        (sign * rng.uniform(0.5, 1), box(*rng.uniform(-0.5, 0.5, 2), *rng.uniform(0.04, 0.18, 2), rng.uniform(0, 3)))
        for _ in range(4)
    ]
    image = reconstruct(phantoms.noisy(phantoms.sinogram(parts, angles, 96), "gaussian", noise, seed), angles)
    assert image[binary_erosion(phantoms.image(parts, 96) != 0)].all()


@pytest.mark.parametrize(
    "phantom", [[(1, disc(0, 0, 1.3))], [(1, box(0, 0, 1.5, 0.3))], [(0.1, disc(0, 0, 1.2)), (2, disc(0, 0, 0.3))]]
)
def test_a_truncated_object_falls_back_to_the_field_of_view(phantom):
    data = phantoms.noisy(phantoms.sinogram(phantom, DENSE, SIZE), "gaussian", 0.01)
    with pytest.warns(UserWarning, match="uses the field of view"):
        image = reconstruct(data, DENSE, support="hull")
    assert image[radii(SIZE) < SIZE / 2 - 1].all()
    assert not image[radii(SIZE) > SIZE / 2 + 1].any()


def test_pure_noise_is_smoothed_away():
    noise = np.random.default_rng(0).standard_normal(CLEAN.shape)
    assert 0 < reconstruct(noise, DENSE).std() < 0.1 * reconstruct(noise, DENSE, settings=SHARP).std()


@pytest.mark.parametrize("angles", [DENSE, half_turn(90), half_turn(20)], ids=len)
@pytest.mark.parametrize("noise", [("gaussian", 0), ("gaussian", 0.05), ("photons", 300)], ids=str)
def test_clean_data_pass_the_impulse_filter_unchanged(angles, noise):
    wires = [(30, disc(0.8, 0.3, 0.004)), (30, disc(0.1, 0.1, 0.003)), (3, box(0, -0.8, 0.4, 0.005))]
    for phantom in (phantoms.HEAD, phantoms.four_shapes(0, 1), LOPSIDED + wires):
        data = phantoms.noisy(phantoms.sinogram(phantom, angles, SIZE, oversample=8), *noise)
        assert without_impulses(data, angles) is data


@pytest.mark.parametrize("share", [5e-4, 0.01, 0.08])
def test_impulses_go_and_a_wire_stays(share):
    wire = [(40, disc(0.3, 0.2, 0.006))]
    clean = CLEAN + phantoms.sinogram(wire, DENSE, SIZE, oversample=9)
    order, spoilt = np.random.default_rng(1).permutation(len(DENSE)), phantoms.noisy(clean, "impulses", share)
    cleaned = without_impulses(spoilt[order], DENSE[order])
    large = np.abs(spoilt - clean)[order] > 0.2 * clean.max()
    assert np.mean(np.abs(cleaned - clean[order])[large] < 0.1 * clean.max()) > 0.95
    assert reconstruct(spoilt, DENSE).max() == pytest.approx(reconstruct(clean, DENSE).max(), rel=0.25)


@pytest.mark.parametrize("refine", [0, 5])
@pytest.mark.parametrize("unit", [1e-20, 3e-4, 1e15])
def test_the_choice_does_not_depend_on_the_unit(unit, refine):
    scaled = reconstruct(NOISY * np.float32(unit), DENSE, refine=refine).astype(float) / unit
    assert phantoms.error(scaled, reconstruct(NOISY, DENSE, refine=refine)) < 2e-3


def test_the_choice_changes_smoothly_and_with_the_noise():
    levels = np.geomspace(0.08, 0.4, 17)
    widths = np.array(
        [tune(phantoms.noisy(CLEAN, "gaussian", level, seed), DENSE).width for seed, level in enumerate(levels)]
    )
    assert np.abs(np.diff(np.log(widths))).max() < 0.25
    assert widths[-1] > 1.3 * widths[0]


def test_sharpness_trades_noise_for_detail():
    inside = binary_erosion(phantoms.image(LOPSIDED, SIZE) == 1, iterations=8)
    grain = [reconstruct(NOISY, DENSE, sharpness=sharpness)[inside].std() for sharpness in (-1, 0, 1)]
    assert grain[0] < 0.7 * grain[1] < 0.49 * grain[2]


def test_tuned_settings_repeat_the_automatic_image_and_are_logged(caplog):
    with caplog.at_level(logging.INFO, "tomodsm"):
        tuned, image = tune(NOISY, DENSE, sharpness=0.5), reconstruct(NOISY, DENSE, sharpness=0.5)
    np.testing.assert_array_equal(reconstruct(NOISY, DENSE, settings=eval(repr(tuned))), image)
    assert [f"width={tuned.width}" in message for message in caplog.messages] == [True, True]


@pytest.mark.parametrize(
    "given", [{"gamma": 0.41234}, {"width": 2.34567}, {"alpha": 3.14159}, {"support": "disc", "outliers": False}]
)
def test_a_given_setting_is_used_as_given(given):
    tuned = tune(np.stack([NOISY, CLEAN, 0 * CLEAN]), DENSE, settings=Settings(**given))
    assert given.items() <= tuned.as_options().items()
    assert "auto" not in (tuned.gamma, tuned.width, tuned.alpha)
