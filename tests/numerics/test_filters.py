import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tomodsm.numerics.filters import filtered, gaussian


@given(st.integers(1, 40), st.integers(1, 40), st.floats(0.3, 6))
def test_a_filter_is_scipys(rows, columns, sigma):
    image = np.random.default_rng(rows).random((rows, columns), np.float32)
    np.testing.assert_allclose(filtered(image, gaussian(sigma)), ndimage.gaussian_filter(image, sigma), atol=1e-5)
