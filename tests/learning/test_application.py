"""Our convolution against PyTorch's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomodsm.learning import denoising, network
from tomodsm.learning.model import SHAPES, Look, Model
from tomodsm.learning.on_cpu import OnCpu

RNG = np.random.default_rng(0)
MODEL = Model(tuple(0.05 * RNG.standard_normal(shape, np.float32) for shape in SHAPES), noise=1.0)
ON_CPU = OnCpu(MODEL)  # One for all, so that each finds what the last left in its work arrays.


@pytest.fixture(autouse=True, scope="module")
def single_precision():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network, "has_bfloat16", lambda: False)
        yield


@st.composite
def sides_and_parts(draw):
    side = 2 * draw(st.integers(1, 24))
    start = draw(st.integers(0, side - 1))
    return side, slice(start, draw(st.integers(start + 1, side)), draw(st.integers(1, 2)))


@given(st.tuples(*[sides_and_parts()] * 3))
def test_any_part_is_what_pytorch_makes_of_it(axes):
    shape, part = zip(*axes, strict=True)
    details = np.random.default_rng(1).standard_normal(shape, np.float32)
    ON_CPU(np.full((48, 48, 48), np.nan, np.float32), np.s_[0:48, 0:48, 0:48])
    np.testing.assert_allclose(ON_CPU(details, part), network.OnDevice(MODEL)(details, part), atol=1e-3)


def test_a_slice_is_the_same_in_any_slab_and_tiles_leave_no_seam(monkeypatch):
    sharp = RNG.standard_normal((45, 37, 150), np.float32)

    def denoised(first, own):
        out = np.empty_like(sharp[first:][own])
        denoising.denoise(MODEL, sharp[first:].copy(), first, own, out, Look(0, 1), 2)
        return out

    whole = denoised(0, slice(45))
    np.testing.assert_array_equal(denoised(5, slice(16, 21)), whole[21:26])
    monkeypatch.setattr(denoising, "_SIDE", 1000)
    np.testing.assert_allclose(denoised(0, slice(45)), whole, atol=1e-3)
