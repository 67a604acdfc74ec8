"""Alignment of tilt series and cones. `benchmarks/tilt_series.py` is the same on many more."""

import cones
import numpy as np
import pytest
import samples
import tilt_series
from hypothesis import given, settings
from hypothesis import strategies as st

from tomodsm.preparation import find_shifts, straightened


@settings(max_examples=5)
@given(st.integers(2000, 10**6))
def test_any_tilt_series_is_aligned_or_called_unsure(seed):
    error, is_unsure, contrast = tilt_series.aligned(tilt_series.series(seed))
    assert error < 1 or is_unsure
    assert contrast != "wrong"


@pytest.mark.parametrize(
    "seed", [4, 41, 52, 27], ids=["turned film", "uneven texture and a bar", "beads and a bar", "dark frames"]
)
def test_each_kind_is_aligned_without_a_doubt(seed):
    error, is_unsure, _ = tilt_series.aligned(tilt_series.series(seed))
    assert (error < 0.5, is_unsure) == (True, False)


@pytest.mark.parametrize("seed", [3029, 3044, 4020, 4026], ids=["an uneven film", "a faint film", "a bar", "30 counts"])
def test_the_judge_keeps_a_right_alignment(seed):
    assert tilt_series.aligned(tilt_series.series(seed))[0] < 0.5


@pytest.mark.doubts
def test_a_failure_is_said(caplog):
    series = tilt_series.series(46)
    angles, frames = np.radians(series.degrees), series.frames.copy()
    frames[20] = frames[20, ::-1]
    find_shifts(frames, angles)
    assert "unsure, since view 20" in caplog.text
    assert f"view {series.dark[0]} had too little beam" in caplog.text
    find_shifts(np.random.default_rng(0).random((20, 48, 48)), angles[:20])
    assert "show too little that they share" in caplog.text


def test_a_cones_drift_is_found_without_moving_the_object(caplog):
    drift = np.linspace([-1.5, 2], [1.5, -2], len(cones.TURN[::2]))
    beam = cones.beam(cones.TURN[::2])
    frames = cones.data(beam, np.vstack([samples.cylinder(0.5, 0.85), samples.LOPSIDED])).swapaxes(0, 1)
    assert np.abs(find_shifts(straightened(frames, shifts=-drift), beam) - drift).max() < 0.25
    assert not caplog.text
