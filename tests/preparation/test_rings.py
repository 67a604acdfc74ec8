import numpy as np
import pytest
from common import LOPSIDED, SHARP, counted, degrees, half_turn, radii
from hypothesis import example, given
from hypothesis import strategies as st

from tomodsm import ParallelBeam, reconstruct
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import disc
from tomodsm.preparation.rings import find_stripes_in_rows, remove_rings

ANGLES = half_turn(240)


def paths(phantom, beam=ANGLES, size=256):
    clean = phantoms.sinogram(phantom, beam, size, 256)
    return 1.2 * clean / clean.max() + np.random.default_rng(0).normal(0, 0.005, clean.shape)


GRAINY = paths(phantoms.grains())


def left_of(stripes, data):
    """Return the share of the stripes' power that is left."""
    return np.mean((remove_rings(data + stripes) - data) ** 2) / np.mean(np.broadcast_to(stripes, data.shape) ** 2)


def test_weak_and_strong_stripes_go():
    data, weak, strong = paths(LOPSIDED), np.random.default_rng(1).normal(0, 0.01, 256), np.zeros(256)
    strong[[40, 90, 91, 150, 151, 152, 200]] = 0.1, -0.2, -0.15, 0.1, 0.2, 0.1, 0.3
    assert left_of(weak, data) < 0.4
    assert left_of(strong, data) < 0.05


@pytest.mark.parametrize("fault", ["stuck", "flickering", "late", "wrong gain"])
def test_a_faulty_column_goes(fault):
    data, stripes = paths(LOPSIDED), np.zeros((240, 256))
    stripes[:, 70] = {
        "stuck": 2 - data[:, 70],
        "flickering": np.random.default_rng(1).normal(0, 0.3, 240),
        "late": 0.3 * (np.arange(240) > 150),
        "wrong gain": 0.4 * data[:, 70],
    }[fault]
    assert left_of(stripes, data) < 0.03


@given(st.floats(0.3, 0.9), st.floats(0.02, 0.1), st.floats(0, 0.03))
@example(0.39599609375, 0.046875, 0.018402099609375)  # The wall's median steps look like those of a band.
def test_a_tube_near_the_axis_keeps_its_wall(radius, wall, off_axis):
    data = paths([(1, disc(off_axis, 0, radius)), (-1, disc(off_axis, 0, radius - wall))])
    before, after = reconstruct([data, remove_rings(data)], ANGLES, gamma=0.5, width=0.5, alpha=8)
    in_wall = before > before.max() / 2
    assert after[in_wall].mean() == pytest.approx(before[in_wall].mean(), rel=0.01)


@given(st.integers(3, 12), st.integers(45, 200), st.sampled_from([-0.11, 0.08, 0.6]))
def test_a_wide_stripe_goes_from_a_grainy_sample(width, first, size):
    stripes = size * (np.abs(np.arange(256) - first - (width - 1) / 2) < width / 2)
    assert np.mean((remove_rings(GRAINY + stripes) - GRAINY)[:, stripes != 0]) / size == pytest.approx(0, abs=0.25)


@given(st.integers(3, 12), st.integers(5, 235), st.sampled_from([(10, 0), (-1, 0), (8, 0.5)]))
def test_a_band_of_dead_or_hot_columns_is_repaired(width, first, fault):
    spoilt = GRAINY.copy()
    spoilt[:, first : first + width] = np.random.default_rng(0).normal(*fault, (240, width))
    assert np.abs(remove_rings(spoilt) - GRAINY)[:, first : first + width].mean() < 0.15


def test_an_offset_axis():
    beam = ParallelBeam(degrees(0, 360, 1), center=30.4)
    data, stripes = paths(LOPSIDED, beam, 440), np.random.default_rng(1).normal(0, 0.01, 256)
    clean, ringed, cleaned = reconstruct([data, data + stripes, remove_rings(data + stripes)], beam, width=1)
    assert phantoms.error(cleaned, clean) < 0.5 * phantoms.error(ringed, clean)


@given(st.integers(16, 60), st.integers(16, 90), st.sampled_from([0, 1e-20, 1, 1e20]), st.booleans())
def test_any_sinogram_gives_finite_values_and_is_not_changed(views, columns, scale, is_noise):
    data = scale * (np.random.default_rng(0).random((views, columns)) if is_noise else np.ones((views, columns)))
    data = data.astype(np.float32)
    copy = data.copy()
    assert np.abs(remove_rings(data)).max() <= 2 * scale
    np.testing.assert_array_equal(data, copy)


@pytest.mark.parametrize("stripes", [0.003, 0.01])
def test_a_faint_centred_tube_is_kept_among_stripes(stripes):
    angles, wall = half_turn(360), np.abs(radii(220) - 85.25) < 1.5
    clean = 0.008 * phantoms.sinogram(phantoms.grains(), angles, 220, 256)
    striped = counted(clean + np.random.default_rng(1).normal(0, stripes, 256), 20_000)
    image = reconstruct(remove_rings(striped), angles, shape=220, settings=SHARP)
    assert image[wall].mean() == pytest.approx(0.004, rel=0.1)


def test_a_stack_is_cleaned_slice_by_slice():
    stack = np.random.default_rng(0).normal(1, 0.01, (3, 60, 80)) + np.random.default_rng(1).normal(0, 0.05, (3, 1, 80))
    np.testing.assert_array_equal(remove_rings(stack), [remove_rings(each) for each in stack])


def taken_from_rows(profiles, seed):
    """Return the (row, column) part of the sample that goes with uneven pixels' stripes. A faulty pixel is NaN."""
    rng = np.random.default_rng(seed)
    gains = rng.normal(0, 0.02, (32, 1, 128))
    means = (profiles[:, None] + gains + rng.normal(0, 0.02, (32, 64, 128))).astype(np.float32)
    return (find_stripes_in_rows(means, slice(0, 32), 64, np.full(32, 63.5), 1) - gains).mean(axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_a_centred_fringe_as_faint_as_the_gains_is_kept(seed):
    fringe = -0.03 * (np.abs(np.arange(128) - 63.5) == 40.5)
    assert np.nanmean(taken_from_rows(np.tile(fringe, (32, 1)), seed)[:, fringe != 0]) / -0.03 < 0.2


@pytest.mark.parametrize("length", [10, 20])
def test_a_wire_that_ends_is_not_drawn_on_into_other_rows(length):
    wire = 0.3 * np.outer(np.arange(32) < length, np.abs(np.arange(128) - 63.5) < 1)
    taken = taken_from_rows(wire, 0)[:, 63:65]
    assert abs(taken[: length - 2].mean()) < 0.015
    assert abs(taken[length + 2 :].mean()) < 0.015
