import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tomodsm.numerics import recycling
from tomodsm.numerics.filters import filtered, gaussian

SHAPE = 4, 1024, 512


def test_memory_is_lent_again_only_once_its_last_view_has_gone():
    with recycling.recycling():
        first = recycling.empty(SHAPE)
        address, view = first.ctypes.data, first[1:, ::2]
        del first
        second = recycling.empty(SHAPE)
        assert not np.shares_memory(view, second)
        view.fill(7)
        del view
        third = recycling.zeros(SHAPE, np.float32, 2)
        assert (third.ctypes.data, third.any()) == (address, False)
        del second
    del third
    assert not recycling._free


@given(st.integers(1, 40), st.integers(1, 40), st.floats(0.3, 6))
def test_a_filter_is_scipys(rows, columns, sigma):
    image = np.random.default_rng(rows).random((rows, columns), np.float32)
    np.testing.assert_allclose(filtered(image, gaussian(sigma)), ndimage.gaussian_filter(image, sigma), atol=1e-5)
