"""The command doubts a geometry that does not fit the views, and names the flag that fits better."""

import doubts
import numpy as np
import pytest
from scipy.ndimage import shift


@pytest.mark.parametrize("kind", range(len(doubts.MISTAKES)), ids=list(doubts.MISTAKES))
def test_a_mistake_is_mostly_named_and_a_right_geometry_is_not_doubted(kind):
    trials = [doubts.trial(kind + turn * len(doubts.MISTAKES), seed=1) for turn in range(3)]
    doubted, named = np.sum([trial[1:] for trial in trials], axis=0)
    assert doubted == 0
    assert named >= 2


def test_a_forgotten_horizontal_axis_is_named_after_alignment():
    rng = np.random.default_rng(0)
    counts, degrees, _ = doubts.scan_for(rng, "the span of the angles")[0]
    jittered = np.array([shift(frame, rng.normal(0, 1.5, 2), mode="nearest") for frame in counts])
    assert "--axis" not in doubts.doubts(jittered, degrees, {"align": True})
    assert "--axis horizontal" in doubts.doubts(jittered.swapaxes(1, 2), degrees, {"align": True})
