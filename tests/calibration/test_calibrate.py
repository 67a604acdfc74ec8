"""Calibration on arrays: each fault is named and undone, and a sound scan is left as it was."""

import functools

import calibration
import numpy as np
import pytest
import rays
from hypothesis import given, settings
from hypothesis import strategies as st
from instrument import Scan

from tomodsm import ParallelBeam, VectorBeam, reconstruct
from tomodsm.examples import phantoms
from tomodsm.preparation import calibrate, line_integrals
from tomodsm.preparation.response import polynomial
from tomodsm.watcher import Recorder, watching


@functools.cache
def scan_of(beam, sample="bracket", **changes):
    return Scan(beam, sample, seed=3, columns=96, rows=14, **changes)


def error(scan, frames):
    return scan.error(reconstruct(frames.swapaxes(0, 1), scan.beam, width=0.8, alpha=8, progress=Recorder()))


def ratios(scan, faults):
    """Return the error over the faultless scan's, before and after; the findings; and whether one is unsure."""
    ideal = error(scan, line_integrals(*scan.counts((), "metal" in faults)))
    counts, flats = scan.counts(faults)
    frames, findings, is_unsure = calibration.calibrated(counts, flats, scan.beam)
    return error(scan, line_integrals(counts, flats)) / ideal, error(scan, frames) / ideal, findings, is_unsure


@pytest.mark.parametrize(
    ("beam", "fault", "kind"),
    [
        ("parallel", "hardening", "hardening"),
        ("fan", "metal", "metal"),
        ("cone", "metal", "metal"),
        ("helix", "hardening", "hardening"),
        ("parallel", "scatter", "scatter"),
        ("cone", "rings", "rings"),
        ("parallel", "wide rings", "rings"),
        ("cone", "drift", "drift"),
    ],
)
def test_a_fault_is_proven_and_mostly_undone(beam, fault, kind):
    before, after, findings, is_unsure = ratios(scan_of(beam), [fault])
    assert after - 1 < 0.5 * (before - 1)
    assert kind in {each.kind for each in findings}
    assert all(each.after < each.before and each.is_proven for each in findings)
    assert not is_unsure


def test_a_round_sample_is_corrected_with_a_notice():
    angles = np.radians(np.arange(180))
    paths = np.tile(2 * np.sqrt(np.maximum(40**2 - (np.arange(96) - 47.5) ** 2, 0)) / 50, (180, 1))
    hardened = -np.log((np.exp(-0.6 * paths) + np.exp(-1.4 * paths)) / 2)
    with watching(Recorder()) as recorder:
        corrected, (finding,) = calibrate(hardened + np.random.default_rng(0).normal(0, 0.003, paths.shape), angles)
    assert not finding.is_proven
    assert "assumes that the commonest material is even" in recorder.heard[0][1]
    np.testing.assert_allclose(corrected.mean(axis=0), paths[0], rtol=0.04, atol=0.01)  # That of a thin piece.


def test_a_real_dense_skin_is_kept():
    beam = ParallelBeam(np.radians(np.arange(180)))
    solid = [rays.ball(1 if k == 1 else -0.04, (0, 0, 0), (42 * k, 25 * k, 999)) for k in np.linspace(0.4, 1, 7)]
    paths = rays.line_integrals(solid, VectorBeam.helix(beam, 0), 1, 96)[0] / 50
    assert calibrate(paths, beam)[1] == []


@pytest.mark.parametrize("number", range(10))
def test_a_sound_scan_is_left_alone_or_gets_a_notice(number):
    _, ratio, findings, is_unsure = calibration.sound_trial(number, seed=2)
    assert is_unsure or (ratio == 1 and not findings)


def test_rays_that_metal_starves_are_interpolated():
    before, after, findings, _ = ratios(scan_of("parallel", photons=1500, metal_density=200), ["metal"])  # Half are.
    assert "starved" in findings[-1].size
    assert "rings" not in {each.kind for each in findings}
    assert after < 0.6 * before


def test_only_the_kinds_that_are_named_are_corrected_and_the_input_stays():
    scan = scan_of("parallel")
    frames = line_integrals(*scan.counts(["hardening", "rings"]))
    kept = frames.copy()
    assert {each.kind for each in calibrate(frames, scan.beam, kinds=["hardening"])[1]} == {"hardening"}
    same, findings = calibrate(frames, scan.beam, kinds="drift")
    assert findings == []
    np.testing.assert_array_equal(same, kept)
    np.testing.assert_array_equal(frames, kept)


def test_a_sample_that_is_wider_than_the_view_gets_a_notice_and_no_guess():
    scan = scan_of("parallel", "core")
    with watching(Recorder()) as recorder:
        _, findings = calibrate(line_integrals(*scan.counts(["hardening"]))[..., 20:-20], scan.beam)
    assert findings == []
    assert "no slice has air on both sides" in recorder.heard[-1][1]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=15)
@given(
    shape=st.tuples(st.integers(24, 50), st.sampled_from([1, 2, 7]), st.integers(24, 50)),
    span=st.sampled_from([20, 120, 180, 360]),
    level=st.sampled_from([0, -1, 3]),
    noise=st.sampled_from([0, 0.1]),
)
def test_an_empty_scan_stays_as_it_is(shape, span, level, noise):
    frames = np.random.default_rng(0).normal(level, noise, shape).astype(np.float32)
    corrected, findings = calibrate(frames, np.radians(np.linspace(0, span, shape[0], endpoint=False)))
    assert findings == []
    np.testing.assert_array_equal(corrected, frames)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kinds": "rings,geometry"}, "kinds must be some of drift,"),
        ({"flats": np.ones((1, 2, 30))}, "at least 4 single frames"),
        ({"darks": np.ones((2, 30))}, "give flats too"),
        ({"frames": np.ones((2, 40, 30))}, "swapaxes"),
        ({"frames": np.ones((40, 2, 10))}, "at least 24 views and columns"),
        ({"frames": np.full((40, 2, 30), np.nan)}, "frames"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        calibrate(**{"frames": np.ones((40, 2, 30)), "geometry": np.linspace(0, 3, 40)} | changes)


def test_a_fitted_polynomial_goes_on_as_its_tangent():
    np.testing.assert_allclose(polynomial(np.array([1.0, 2, 5]), (1, 0.5, -0.05), 2), [1.45, 3.6, 3.6 + 3 * 2.4], 1e-6)


def test_a_centre_that_is_not_given_is_found():
    beam = ParallelBeam(np.radians(np.arange(0, 180, 1.5)), center=43.2)
    paths = phantoms.sinogram(phantoms.BRACKET, beam, 80, 96) / 20
    hardened = paths - 0.1 * paths**2
    (found, findings), (given, _) = (calibrate(hardened, each) for each in (beam.angles, beam))
    assert [each.kind for each in findings] == ["hardening"]
    assert phantoms.error(found, given) < 0.01
