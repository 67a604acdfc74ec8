"""Trajectories as stages record them, detectors with gaps, and the notices that they bring."""

import re

import numpy as np
import pytest
import rays
from hypothesis import given
from hypothesis import strategies as st
from scans import CENTER, COUNTS, FLATS, exchange, read_volume

from tomodsm import ConeBeam, VectorBeam, reconstruct
from tomodsm.examples.phantoms import error
from tomodsm.geometry.vector_beam import running_on
from tomodsm.io.output.volumes import volume_for
from tomodsm.pipeline import Reading, Setup, load_sinograms
from tomodsm.preparation import line_integrals

ROWS, COLUMNS, WHITE = 16, 48, 5000
CONE = {"source_origin": 150, "origin_detector": 150, "pixel_size": 2}
FLAGS = ["--source-origin=150", "--origin-detector=150", "--pixel-size=2", "--center=23.5", "--quiet"]
ROD = [rays.ball(1, (1, -1, 0), (17, 15, 1e3)), *rays.grains(0, 40, (8, 8, 20))]


def path_of(degrees, pitch):
    return VectorBeam.helix(ConeBeam(np.radians(degrees), **CONE), pitch)


def saved(path, degrees, pitch=0, stated=None, gap=None, mark=0, dtype=np.uint32):
    paths = rays.line_integrals(ROD, path_of(degrees, pitch), ROWS, COLUMNS).swapaxes(0, 1)
    counts = np.random.default_rng(0).poisson(WHITE * np.exp(-0.03 * paths)).astype(dtype)
    flat = np.full_like(counts[:1], WHITE)
    if gap:
        counts[gap] = flat[gap] = mark
    return exchange(path, data=counts, data_white=flat, data_dark=None, theta=degrees if stated is None else stated)


@given(
    step=st.floats(0.5, 20), turns=st.floats(1.2, 6), sense=st.sampled_from([1, -1]), start=st.sampled_from([0, -180]),
    stall=st.integers(0, 4), gap=st.floats(0, 0.4), seed=st.integers(0, 99),
)  # fmt: skip
def test_angles_that_restart_run_on_through_jitter_stalls_and_gaps(step, turns, sense, start, stall, gap, seed):
    count = int(360 * turns / step)
    true = sense * step * np.maximum(np.arange(count) - stall, 0) + np.random.default_rng(seed).normal(
        0, step / 20, count
    )
    kept = np.delete(np.arange(count), np.s_[count // 3 : int(count * (1 / 3 + gap))])
    for stated in (true, (true - start) % 360 + start):
        found = np.degrees(running_on(np.radians(stated[kept]), kept))
        np.testing.assert_allclose(found - found[0], true[kept] - true[0], atol=1e-6)


def test_shuffled_angles_stay_as_they_are():
    angles = np.random.default_rng(0).permutation(np.radians(np.arange(0, 1080, 5)))
    np.testing.assert_array_equal(running_on(angles, np.arange(len(angles))), angles)


def test_a_helix_keeps_its_heights_across_skipped_views(tmp_path):
    degrees = np.arange(0, 1080, 6.0)
    scan = saved(tmp_path / "scan.h5", degrees, 12, stated=degrees % 360)
    _, beam = load_sinograms(scan, Reading(skip_views="50:115"), Setup(pitch=12, center=23.5, **CONE))
    np.testing.assert_allclose(beam.vectors, np.delete(path_of(degrees, 12).vectors, np.s_[50:115], axis=0), atol=1e-6)


@pytest.mark.parametrize("flag", ["--pitch=0", "--laminography=0"])
def test_a_path_that_does_not_move_is_still_a_cone(command, tmp_path, flag):
    command("recon", saved(tmp_path / "scan.h5", np.arange(0, 360, 6.0)), "-o", out := tmp_path / "a.tif", flag, *FLAGS)
    assert "cone" in volume_for(out, out).record()


def test_a_center_row_off_the_detector_is_refused(command, tmp_path):
    scan = exchange(tmp_path / "scan.h5")
    status, _, err = command("recon", scan, "-o", tmp_path / "a.tif", "--laminography=30", "--center-row=60")
    assert (status, "--center-row must be a row on the detector" in err) == (1, True)


def test_vectors_follow_a_horizontal_axis_and_a_pixel_size(tmp_path):
    vectors = path_of(np.arange(0, 720, 8.0), 12).vectors / 2
    data = rays.line_integrals(ROD, VectorBeam(2 * vectors), ROWS, COLUMNS)
    np.save(tmp_path / "scan.npy", data.transpose(1, 2, 0))
    np.savetxt(tmp_path / "path.txt", vectors[:, [0, 1, 2, 3, 4, 5, 9, 10, 11, 6, 7, 8]])
    reading = Reading(vectors=str(tmp_path / "path.txt"), logged=True, axis="horizontal")
    read, beam = load_sinograms(tmp_path / "scan.npy", reading, Setup(cone=True, pixel_size=2))
    np.testing.assert_array_equal(read, data)
    np.testing.assert_allclose(beam.vectors, 2 * vectors, atol=1e-6)


def test_heights_far_from_zero_get_a_warning():
    beam = path_of(np.arange(0, 720, 8.0), 12)
    raised = VectorBeam(beam.vectors + np.tile([0, 0, 90], 4) * np.repeat([1, 0], 6))
    with pytest.warns(UserWarning, match=r"middle of the volume, so all but slices \d+ to \d+ are empty"):
        reconstruct(rays.line_integrals(ROD, beam, ROWS, COLUMNS), raised)


@pytest.mark.parametrize(
    ("gap", "mark", "dtype", "pitch"),
    [
        (np.s_[:, :, 30:32], 2**32 - 1, np.uint32, 0),
        (np.s_[:, :, 30:32], 2**16 - 1, np.uint16, 0),
        (np.s_[:, 9:11], 0, np.uint16, 0),
        (np.s_[:, 9:11], 2**32 - 1, np.uint32, 12),
    ],
    ids=["32-bit gap", "16-bit gap", "dead rows of a cone", "a gap between rows of a helix"],
)
def test_gaps_and_dead_rows_are_bridged(command, tmp_path, gap, mark, dtype, pitch):
    degrees, volumes = np.arange(0, 720 if pitch else 360, 4.0), []
    for name, changes in (("whole", {}), ("tiled", {"gap": gap, "mark": mark})):
        scan = saved(tmp_path / f"{name}.h5", degrees, pitch, dtype=dtype, **changes)
        err = command("recon", scan, "-o", tmp_path / f"{name}.tif", f"--pitch={pitch}", "--support=disc", *FLAGS)[2]
        volumes.append(read_volume(tmp_path / f"{name}.tif"))
    assert error(*volumes[::-1]) < 0.1
    assert err.count("no pixel is usable in rows 9 to 10") == (len(gap) == 2)


def test_air_that_saturates_the_detector_is_no_gap():
    paths = np.tile(np.maximum(1 - np.linspace(-2, 2, 64) ** 2, 0), (8, 4, 1))
    beam = 60_000 + 9_000 * np.abs(np.linspace(-1, 1, 64))
    counts, flat = (np.minimum(beam * np.exp(-each), 65_535).round().astype(np.uint16) for each in (paths, 0 * paths))
    np.testing.assert_allclose(line_integrals(counts, flat), paths, atol=1e-3)


def test_projections_brighter_than_their_flats_get_a_notice(command, tmp_path):
    err = command("recon", exchange(tmp_path / "scan.h5", data_white=FLATS // 2), "-o", tmp_path / "a.tif")[2]
    assert "are 2 times as bright as their flats" in err


def test_a_notice_comes_once_and_names_its_rows_and_the_commands_flag(command, tmp_path, monkeypatch):
    monkeypatch.setattr("tomodsm.pipeline.budget._MOST_SLICES_A_THREAD", 1)
    counts = COUNTS.copy()
    counts[30, 1:3] = counts[50, 4] = 100
    scan = exchange(tmp_path / "scan.h5", data=counts)
    err = command("recon", scan, "-o", tmp_path / "a.tif", "--center", CENTER, "--workers=1", "--quiet")[2]
    (line,) = re.findall("left out.*", err)
    assert line.endswith("in rows 1 to 2, 4: 30, 50; --outliers false keeps them")


def test_overwriting_leaves_nothing_of_the_replaced_run(command, tmp_path):
    words = "recon", exchange(tmp_path / "scan.h5"), "-o", tmp_path / "a.tif", "--center", CENTER
    command(*words, "--align")
    (tmp_path / "a.tif.model.npz").touch()
    assert (tmp_path / "a.tif.shifts.csv").exists()
    command(*words, "--overwrite")
    assert sorted(path.name for path in tmp_path.glob("a.*")) == ["a.tif", "a.tif.png"]
