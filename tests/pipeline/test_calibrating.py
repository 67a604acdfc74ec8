"""`--calibrate`: as on arrays, streamed and resumed."""

import contextlib
from concurrent.futures import CancelledError

import numpy as np
import pytest
import rays
from common import StopsAfter
from distributed import LocalCluster
from instrument import Scan
from scans import exchange, read_volume

from tomodsm import ParallelBeam, VectorBeam
from tomodsm.examples.phantoms import error
from tomodsm.io.output.volumes import volume_for
from tomodsm.pipeline import Reading, Resources, Setup, load_sinograms, reconstruct_file
from tomodsm.preparation import calibrate, line_integrals

SCAN = Scan("parallel", seed=4, columns=72, rows=44)
GIVEN = {"center": 35.5, "tilt": 0}


def saved(path, faults):
    counts, flats = SCAN.counts(faults)
    return exchange(path, data=counts, data_white=flats, data_dark=None, theta=SCAN.degrees), counts, flats


def test_every_fault_at_once_is_corrected_as_on_arrays_for_any_rows_and_after_a_stop(tmp_path):
    path, counts, flats = saved(tmp_path / "scan.h5", ["metal", "scatter", "rings", "drift"])
    setup = Setup(calibrate=True, **GIVEN)
    whole = reconstruct_file(path, tmp_path / "whole.tif", setup=setup)
    assert [each.kind for each in whole.calibration] == ["drift", "rings", "scatter", "hardening", "metal"]
    assert whole.notices[0].startswith("corrected drift: the beam's pattern changes by")
    record = volume_for(whole.output, whole.output).record()
    assert record["calibration"]["found"][0]["before"] > record["calibration"]["found"][0]["after"]
    assert "--calibrate" in record["command"]

    on_arrays = calibrate(line_integrals(counts, flats), SCAN.beam, flats=flats)[0].swapaxes(0, 1)
    assert np.std(load_sinograms(path, setup=setup)[0] - on_arrays) < 0.01 * on_arrays.std()

    some = {"setup": Setup(calibrate=True, rows="20:40", **GIVEN), "resources": Resources(memory="520MB", workers=1)}
    with contextlib.suppress(CancelledError):
        reconstruct_file(path, tmp_path / "some.tif", progress=StopsAfter(10), **some)
    assert not (tmp_path / "some.tif").exists()
    part = reconstruct_file(path, tmp_path / "some.tif", resume=True, **some)
    assert part.calibration == whole.calibration
    np.testing.assert_array_equal(read_volume(part.output), read_volume(whole.output)[20:40])


def test_frames_that_must_be_flipped_are_calibrated_too(tmp_path):
    path, counts, flats = saved(tmp_path / "scan.h5", ["hardening"])
    upright = reconstruct_file(path, tmp_path / "upright.tif", setup=Setup(calibrate=True, **GIVEN))
    assert [each.kind for each in upright.calibration] == ["hardening"]

    ray, middle, along, upward = (beam := VectorBeam.helix(SCAN.beam, 0, detector=counts.shape[1:])).triples
    np.save(vectors := tmp_path / "vectors.npy", beam.with_triples(ray, middle, along, -upward).vectors)
    path = exchange(
        tmp_path / "flipped.h5", data=counts[:, ::-1], data_white=flats[:, ::-1], data_dark=None, theta=None
    )
    flipped = reconstruct_file(
        path, tmp_path / "flipped.tif", reading=Reading(vectors=str(vectors)), setup=Setup(calibrate=True)
    )
    assert error(read_volume(flipped.output), read_volume(upright.output)) < 0.01


def test_a_calibrated_batch_on_a_cluster_gives_the_same_volumes(command, tmp_path):
    path, flags = saved(tmp_path / "scan.h5", ["metal", "rings", "drift"])[0], ("--calibrate", "--rows", "20:24")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    assert command("recon", path, "-o", tmp_path / "here.tif", *flags)[0] == 0
    with LocalCluster(**options) as cluster:
        assert command("batch", path, "-o", tmp_path / "out", *flags, "--scheduler", cluster.scheduler_address)[0] == 0
    np.testing.assert_array_equal(read_volume(tmp_path / "out" / "scan.tif"), read_volume(tmp_path / "here.tif"))


def test_a_sound_scan_gives_the_same_volume_and_no_notice(command, tmp_path):
    path, flags = saved(tmp_path / "scan.h5", [])[0], ("--rows", 20, "--quiet")
    assert "calibrate" not in command("recon", path, "-o", tmp_path / "plain.tif", *flags)[2]
    assert "found no fault" in command("recon", path, "-o", tmp_path / "out.tif", *flags, "--calibrate")[1]
    np.testing.assert_array_equal(read_volume(tmp_path / "out.tif"), read_volume(tmp_path / "plain.tif"))


def test_a_given_polynomial_is_kept_and_kinds_are_checked(tmp_path):
    path = saved(tmp_path / "scan.h5", ["hardening"])[0]
    given = {"beam_hardening": "1,0.1", "rows": "3"} | GIVEN
    plain, allowed = (load_sinograms(path, setup=Setup(**given, calibrate_only=each))[0] for each in (None, "rings"))
    np.testing.assert_array_equal(plain, allowed)
    with pytest.raises(ValueError, match="--calibrate-only must be some of geometry,"):
        Setup(calibrate_only="ring")
    with pytest.raises(ValueError, match="leave one out"):
        Setup(calibrate_only="hardening", beam_hardening="1,0.1")


@pytest.mark.parametrize(("name", "right", "given"), [("laminography", 30, 27.5), ("pitch", 24, 22)])
def test_an_angle_or_a_pitch_is_refined(tmp_path, name, right, given):
    is_plate = name == "laminography"
    degrees = np.arange(0, 360 if is_plate else 900, 5.0)
    circle = ParallelBeam(np.radians(degrees))
    beam = VectorBeam.laminography(circle, np.radians(right)) if is_plate else VectorBeam.helix(circle, right)
    solid = [
        rays.ball(0.3, (0, 0, 0), (18, 16, 4 if is_plate else 999)),
        *rays.grains(0, 60, (12, 10, 2 if is_plate else 30)),
    ]
    paths = rays.line_integrals(solid, beam, 32, 48).swapaxes(0, 1) / 20
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-paths))
    path = exchange(
        tmp_path / "scan.h5", data=counts, data_white=np.full((1, 32, 48), 1e4), data_dark=None, theta=degrees
    )
    result = reconstruct_file(path, tmp_path / "out.tif", setup=Setup(calibrate=True, center=23.5, **{name: given}))
    assert result.trajectory[name] == pytest.approx(right, abs=0.25 * abs(right - given))
    assert [each.kind for each in result.calibration] == ["geometry"]
