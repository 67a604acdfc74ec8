"""Time frames that inform each other, on arrays."""

import numpy as np
import pytest
import samples
import series
from series import GOLDEN, SIZE, alone, scanned

import tomodsm
from tomodsm import ConeBeam, FanBeam, VectorBeam, reconstruct_series
from tomodsm.engine.series import windows

VIEWS, FRAMES = 48, 8
ANGLES = np.arange(VIEWS * FRAMES) * np.pi / VIEWS
REFINED = {"refine": 15, "volumetric": True}
RADIUS = 3 / (SIZE / 2)
LASTING, BRIEF = (0.3, 0.2), (-0.35, -0.1)


def eventful(time):
    """One pore fills for good as frame 4 begins, and another is open only in frame 2."""
    frame = int(time * FRAMES)
    pores = [
        samples.part(-1, (*at, 0), RADIUS) for at, is_open in ((LASTING, frame < 4), (BRIEF, frame == 2)) if is_open
    ]
    return np.array([samples.cylinder(1), samples.part(-1, (0, -0.5, 0), 0.1), *pores])


def within(volumes, place):
    column, row = (round((SIZE - 1 + sign * at * SIZE) / 2 - 0.5) for sign, at in zip((1, -1), place, strict=True))
    return volumes[:, 5:7, row : row + 2, column : column + 2].mean(axis=(1, 2, 3))


@pytest.fixture(scope="module")
def events():
    data = scanned(eventful, ANGLES, 400)
    return reconstruct_series(data, ANGLES, views_per_frame=VIEWS, **REFINED), alone(data, ANGLES, VIEWS, **REFINED)


def test_a_sudden_change_is_whole_within_a_frame_to_each_side(events):
    levels = within(events[0], LASTING)
    before, after = levels[:2].mean(), levels[-2:].mean()
    assert after - before > 0.8
    assert levels[3] - before < 0.1 * (after - before)
    assert after - levels[4] < 0.1 * (after - before)


def test_an_event_of_one_frame_keeps_its_contrast(events):
    together, apart = (1 - within(each, BRIEF) for each in events)
    assert together[2] > 0.8 * apart[2] > 0.5
    assert np.abs(together[[1, 3]]).max() < 0.1


def test_frames_in_which_everything_moves_are_no_worse_than_alone():
    whole, _, _ = series.ratios(series.stirred, "interlaced, 2000 photons", seed=2)
    assert whole < 1.02


@pytest.mark.filterwarnings("ignore:the beam drifts")
def test_a_still_solids_level_holds_under_a_fading_beam_in_sliding_frames():
    paths = samples.sinograms(eventful(0.9), ANGLES, SIZE, 4) * 1.6 / SIZE
    beam = np.linspace(1, 0.6, len(ANGLES))[:, None]
    data = -np.log(np.random.default_rng(0).poisson(5000 * beam * np.exp(-paths)) / 5000)
    volumes = reconstruct_series(data, ANGLES, views_per_frame=VIEWS, frame_step=VIEWS // 2, **REFINED)
    levels = volumes[:, :, 20:60, 25:70].mean(axis=(1, 2, 3)) / (1.6 / SIZE)
    assert len(volumes) == 2 * FRAMES - 1
    assert np.abs(levels / levels.mean() - 1).max() < 0.005
    assert levels.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("kind", [FanBeam, ConeBeam])
def test_a_point_source_with_golden_angles_gains_too(kind):
    size, rows, views = 48, 1 if kind is FanBeam else 12, 24
    angles, distances = (
        2 * GOLDEN * np.arange(5 * views),
        {"source_origin": 150, "origin_detector": 150, "pixel_size": 2},
    )
    solid = samples.mortar(0)[:120]
    paths = samples.through_cone(solid, ConeBeam(angles, **distances), size, rows, size) / 30
    data = 30 * -np.log(np.random.default_rng(0).poisson(2000 * np.exp(-paths)) / 2000)
    volumes = reconstruct_series(data, kind(angles, **distances), views_per_frame=views, refine=15)
    middle = slice(2 * views, 3 * views)
    apart = tomodsm.reconstruct(data[:, middle], kind(angles[middle], **distances), refine=15)
    errors = [np.linalg.norm((each - samples.volume(solid, size, rows))[rows // 2]) for each in (volumes[2], apart)]
    assert errors[0] < 0.9 * errors[1]


def test_without_refinement_each_frame_is_one_pass_with_one_filter():
    data = scanned(eventful, ANGLES[: 2 * VIEWS + 6], 400)[6]
    with pytest.warns(UserWarning, match="the last 6 views fill no frame"):
        images = reconstruct_series(data, ANGLES[: len(data)], views_per_frame=VIEWS, width=1.5, alpha=8, gamma=0.5)
    second = tomodsm.reconstruct(data[VIEWS : 2 * VIEWS], ANGLES[VIEWS : 2 * VIEWS], width=1.5, alpha=8, gamma=0.5)
    assert images.shape == (2, SIZE, SIZE)
    np.testing.assert_allclose(images[1], second, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"views_per_frame": 1000}, "at most the scan's 40 views"),
        ({"frame_step": 0}, "frame_step"),
        ({"geometry": VectorBeam.helix(tomodsm.ParallelBeam(ANGLES[:40]), 4)}, "got a VectorBeam"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        reconstruct_series(
            **{"sinograms": np.ones((4, 40, 16)), "geometry": ANGLES[:40], "views_per_frame": 20} | changes
        )


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("size", [3, 5, 12])
def test_windows_make_each_frame_once_and_with_its_neighbours(size, stride):
    for count in range(1, 40):
        cover = windows(count, size, stride)
        assert sorted(at for each in cover for at in each.own) == list(range(count))
        assert max(len(each.frames) for each in cover) <= size
        for frames, own in cover:
            assert {at + step for at in own for step in (-stride, stride)} & set(range(count)) <= set(frames)
