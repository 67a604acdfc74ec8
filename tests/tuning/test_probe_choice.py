import logging

import numpy as np
import pytest
from common import LOPSIDED, SHARP, degrees, grey_level, half_turn
from scipy.ndimage import binary_erosion

from tomodsm import Settings, reconstruct, tune
from tomodsm.examples import phantoms
from tomodsm.examples.fbp import WINDOWS, fbp
from tomodsm.examples.shapes import Blob, disc

SIZE, DENSE = 160, half_turn(360)
PHANTOMS = [phantoms.HEAD, phantoms.grains(4), phantoms.texture(7), phantoms.BRACKET]
CLEAN = phantoms.sinogram(LOPSIDED, DENSE, SIZE)
NOISY = phantoms.noisy(CLEAN, "gaussian", 0.15)


def test_with_the_hull_it_beats_the_best_fbp_filter():
    ratios = []
    for phantom in PHANTOMS:
        truth = phantoms.image(phantom, 144)
        for angles, noise in ((DENSE, 0.03), (DENSE, 0.4), (half_turn(24), 0.05), (degrees(20, 130, 0.5), 0.1)):
            data = phantoms.noisy(phantoms.sinogram(phantom, angles, 144, 160, oversample=2), "gaussian", noise)
            best = min(phantoms.error(fbp(data, angles, window, 144), truth) for window in WINDOWS)
            ratios.append(phantoms.error(reconstruct(data, angles, shape=144, support="hull"), truth) / best)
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


def test_pure_noise_is_smoothed_away():
    noise = np.random.default_rng(0).standard_normal(CLEAN.shape)
    assert 0 < reconstruct(noise, DENSE).std() < 0.1 * reconstruct(noise, DENSE, settings=SHARP).std()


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


@pytest.mark.parametrize("sample", ["pores", "soft"])
def test_inside_the_object_it_is_as_good_as_the_best_gaussian(sample, inside):
    cases = inside.cases(sample, seed=3, size=128, slices=6)
    scores = [case.score(reconstruct(case.data, case.angles)) for case in cases]
    assert np.exp(np.log(scores).mean()) < 1.06
    assert max(scores) < 1.2
