import dataclasses

import numpy as np
import pytest
from common import LOPSIDED, SHARP, degrees, grey_level, half_turn, radii
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import j1

from tomodsm import PAPER, FanBeam, ParallelBeam, Settings, reconstruct, tune
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import box, disc

ANGLES = half_turn(90)
DATA = phantoms.noisy(phantoms.sinogram(LOPSIDED, ANGLES, 64), "gaussian", 0.05)
any_angles = st.lists(st.floats(-6, 6) | st.sampled_from([0, np.pi / 2, np.pi, 1.0]), min_size=1, max_size=40)


def beam_of(angles, fan):
    return (
        FanBeam(angles, source_origin=120, origin_detector=0, center=39.2) if fan else ParallelBeam(angles, center=39.2)
    )


def by_the_formula(sinogram, angles, size, gamma, alpha):
    """The index function on the square, with a probe of width 1, written out with none of the package's parts."""
    columns, frequency = sinogram.shape[1], np.fft.rfftfreq(8192)
    # The probe is a mixture of discs of radius 1 and more, whose shares of its mass follow from alpha.
    discs = ((np.arange(500) + 0.5) / 500) ** (1 / (2 - alpha))
    arguments = 2 * np.pi * np.outer(frequency, discs) + 1e-12
    response = frequency ** (2 * gamma) * np.mean(2 * j1(arguments) / arguments, axis=1) * np.sinc(frequency) ** 2
    x = np.arange(size) - (size - 1) / 2

    def back_projected(views):
        fine = np.fft.irfft(np.fft.rfft(views, 8192) * response, 8 * 8192)[:, : 8 * columns]
        t = np.arange(8 * columns) / 8 - (columns - 1) / 2
        return sum(
            np.interp(x * np.cos(a) - x[:, None] * np.sin(a), t, view) for a, view in zip(angles, fine, strict=True)
        )

    square = phantoms.sinogram([(1, box(0, 0, 1, 1))], angles, size, columns, oversample=9)
    return back_projected(sinogram) / back_projected(square)


@pytest.mark.parametrize(("step", "gamma", "alpha"), [(2, 0.4, 3), (2, 0.6, 3), (2, 0.4, 5), (18, 0.4, 3)])
def test_the_papers_settings_give_the_formula(step, gamma, alpha):
    angles = degrees(-90, 90, step)
    data = phantoms.noisy(phantoms.sinogram(phantoms.four_shapes(0.3, 0.2), angles, 80, 117), "gaussian", 0.05)
    image = reconstruct(data, angles, shape=80, settings=PAPER, gamma=gamma, alpha=alpha)
    assert phantoms.error(image[2:-2, 2:-2], by_the_formula(data, angles, 80, gamma, alpha)[2:-2, 2:-2]) < 0.01


@given(any_angles, st.booleans(), st.sampled_from(["square", "disc", "mask"]), st.floats(0.3, 0.55))
@example(np.radians(np.r_[0:40, 90:130]).tolist(), True, "square", 0.5)
def test_a_constant_on_the_domain_comes_back_constant(angles, fan, kind, gamma):
    shape = {"square": box(0, 0, 1, 1), "disc": disc(0, 0, 1), "mask": box(0.25, -0.25, 0.5, 0.25)}[kind]
    inside = phantoms.image([(1, shape)], 48, oversample=1) > 0
    data = phantoms.sinogram([(2.5, shape)], beam_of(angles, fan), 48, 80, oversample=400)
    support = inside if kind == "mask" else kind
    image = reconstruct(data, beam_of(angles, fan), shape=48, settings=PAPER, gamma=gamma, support=support)
    np.testing.assert_allclose(image, 2.5 * inside, rtol=0.02)


@given(any_angles, st.booleans(), st.randoms(), st.sampled_from([PAPER, Settings()]))
def test_the_order_of_views_changes_nothing(angles, fan, random, settings):
    data, order = (
        phantoms.sinogram(LOPSIDED, beam_of(angles, fan), 48, 80),
        random.sample(range(len(angles)), len(angles)),
    )
    first = reconstruct(data, beam_of(angles, fan), settings=settings)
    second = reconstruct(data[order], beam_of(np.array(angles)[order], fan), settings=settings)
    assert phantoms.error(second, first) < 1e-3


def test_opposite_views_give_the_same_image():
    assert (
        phantoms.error(
            reconstruct(DATA[:, ::-1], ANGLES + np.pi, settings=PAPER), reconstruct(DATA, ANGLES, settings=PAPER)
        )
        < 3e-3
    )


@pytest.mark.parametrize(("pitch", "voxel"), [(0.2, None), (2, 4), (1, 0.5)])
def test_values_are_per_unit_of_pixel_size(pitch, voxel):
    beam = ParallelBeam(half_turn(180), pixel_size=pitch)
    image = reconstruct(phantoms.sinogram(LOPSIDED, beam, 128), beam, voxel_size=voxel)
    assert len(image) == 128 * pitch / (voxel or pitch)
    assert grey_level(image, phantoms.image(LOPSIDED, len(image))) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("refine", [0, 3])
def test_a_call_has_one_probe_and_with_that_a_slice_depends_on_nothing_else(refine):
    stack, beam = (
        np.stack([DATA, 50 * DATA[::-1], 0 * DATA, DATA**2, DATA]),
        ParallelBeam(ANGLES, center=(DATA.shape[1] - 1) / 2),
    )
    volume, settings = reconstruct(stack, beam, workers=3, refine=refine), tune(stack, beam, refine=refine)
    assert volume.dtype == np.float32
    assert not volume[2].any()
    for sinogram, image in zip(stack, volume, strict=True):
        np.testing.assert_array_equal(reconstruct(sinogram, beam, settings=settings), image)


def test_any_real_array_works_and_is_left_alone():
    counts = np.round(DATA * 100).clip(0)
    counts[20, 30] = 60000  # An impulse, which is replaced in a copy only.
    expected, frozen = reconstruct(counts, ANGLES), counts.copy()
    frozen.flags.writeable = False
    assert counts[20, 30] == 60000
    for same in (
        counts.astype(np.uint16),
        counts.astype(">f8"),
        frozen,
        np.asfortranarray(counts),
        counts.repeat(2, 1)[:, ::2],
        counts.tolist(),
    ):
        np.testing.assert_array_equal(reconstruct(same, list(ANGLES)), expected)


@pytest.mark.filterwarnings("ignore:refinement found nothing")
@example(1, 2, 5, True, 0, "auto")
@example(1, 20, 1, False, 0, "disc")
@given(
    st.integers(1, 12),
    st.integers(2, 40),
    st.integers(1, 30),
    st.booleans(),
    st.sampled_from([0, 2]),
    st.sampled_from(["auto", "disc"]),
)
def test_tiny_scans_give_finite_images(views, columns, size, fan, refine, support):
    rng = np.random.default_rng(columns)
    angles, center = rng.uniform(0, 6.2, views), rng.uniform(0, columns - 1)
    beam = (
        FanBeam(angles, source_origin=90, origin_detector=9, center=center)
        if fan
        else ParallelBeam(angles, center=center)
    )
    data = rng.random((views, columns))
    image, scaled = (reconstruct(each, beam, shape=size, refine=refine, support=support) for each in (data, 4 * data))
    assert image.shape == (size, size)
    # No ray holds over 1, but random views fit no object. A disc that is given must hold the mass of a whole view.
    assert np.abs(image).max() < max(5, data.sum(axis=1).max() / (np.pi * size**2 / 4) * (support == "disc"))
    np.testing.assert_allclose(scaled, 4 * image, rtol=1e-3, atol=1e-4)


def test_corners_outside_the_field_of_view_stay_bounded():
    image = reconstruct(DATA, ANGLES, settings=PAPER)
    assert np.abs(image[radii(64) > 33]).max() < 1


def test_settings_are_values():
    mask = np.eye(4, dtype=bool)
    settings = Settings(support=mask)
    mask[0, 0] = False
    assert settings == Settings(support=np.eye(4)) != Settings(support=mask)
    assert len({settings, Settings(support=np.eye(4))}) == 1
    assert eval(repr(PAPER)) == PAPER == Settings(**PAPER.as_options())
    with pytest.raises(dataclasses.FrozenInstanceError):
        PAPER.gamma = 0.5


def test_progress_is_shown_on_request(capsys):
    reconstruct(np.stack([DATA] * 3), ANGLES, settings=SHARP, progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    "beam",
    [
        ParallelBeam(half_turn(120), center=52.3),
        ParallelBeam(half_turn(20), center=44.0),
        ParallelBeam(2 * half_turn(151), center=48.0),
        FanBeam(2 * half_turn(180), source_origin=300, origin_detector=100, center=45.6),
    ],
    ids=str,
)
def test_a_centre_that_is_not_given_is_the_datas(beam, caplog):
    data = phantoms.noisy(phantoms.sinogram(LOPSIDED, beam, 80, 96), "gaussian", 0.01)
    found = reconstruct(data, dataclasses.replace(beam, center=None), shape=80)
    assert phantoms.error(found, reconstruct(data, beam, shape=80)) < 0.03
    assert "the data put the centre at column" in caplog.text


def test_it_is_the_middle_if_the_data_agree_or_are_unsure(caplog):
    angles = half_turn(90)
    beam = ParallelBeam(angles, center=47.5)
    for data in (phantoms.sinogram(LOPSIDED, angles, 96), np.random.default_rng(0).normal(size=(90, 96))):
        np.testing.assert_array_equal(reconstruct(data, angles), reconstruct(data, beam))
    assert "centre" not in caplog.text
