import numpy as np
import pytest
from common import LOPSIDED, degrees, grey_level

from tomodsm import PAPER, FanBeam, ParallelBeam, Settings, Stream, reconstruct
from tomodsm.examples import phantoms


@pytest.mark.parametrize("settings", [Settings(), PAPER], ids=["auto", "paper"])
@pytest.mark.parametrize(
    "beam",
    [ParallelBeam(degrees(0, 180, 2), center=30.2), FanBeam(degrees(0, 360, 3), source_origin=150, origin_detector=9)],
    ids=["parallel", "fan"],
)
def test_a_finished_stream_equals_reconstruct(beam, settings):
    data, stream = (
        phantoms.noisy(phantoms.sinogram(LOPSIDED, beam, 64), "gaussian", 0.05),
        Stream(beam, settings=settings),
    )
    buffer = np.empty(64, np.float32)  # As a camera's, it is written over.
    for view in np.random.default_rng(0).permutation(len(data)):
        buffer[:] = data[view]
        stream.add(buffer, beam.angles[view])
        if len(stream) < 4:
            assert stream.image().any()
    assert phantoms.error(stream.image(), reconstruct(data, beam, settings=settings)) < 1e-4


def test_a_golden_angle_stream_has_the_right_grey_level_from_20_views():
    angles = np.arange(60) * np.pi * (np.sqrt(5) - 1) / 2
    stream, truth = Stream(angles), phantoms.image(LOPSIDED, 96)
    for view in phantoms.sinogram(LOPSIDED, angles, 96):
        stream.add(np.stack([view, 2 * view]))
        if len(stream) >= 20:
            assert grey_level(stream.image()[1], 2 * truth) == pytest.approx(1, abs=0.02)


def test_a_bad_view_is_refused_and_the_rest_kept():
    stream = Stream()
    with pytest.raises(ValueError, match="no views yet"):
        stream.image()
    stream.add(np.hanning(16), 0)
    for view, angle, message in (
        (np.ones(9), 1, "shape of the first"),
        ([np.nan] * 16, 1, "non-finite"),
        (np.ones(16), None, "angle must be"),
    ):
        with pytest.raises(ValueError, match=message):
            stream.add(view, angle)
    assert len(stream) == 1
