"""Products of small matrices, beside NumPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psi4_lpbevvv._support.products import multiply


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@settings(max_examples=30, deadline=None, derandomize=True)
@given(rows=st.integers(0, 20), depth=st.integers(0, 250), is_transposed=st.booleans())
def test_product_of_any_shape(precision, rows, depth, is_transposed):
    random = np.random.default_rng(rows + depth)
    left = np.asarray(random.normal(size=(rows, depth)), precision, order="F" if is_transposed else "C")
    right, out = random.normal(size=(depth, 128)).astype(precision), np.full((rows + 1, 128), np.nan, precision)
    multiply(left, right, out[:rows])
    np.testing.assert_allclose(out[:rows], left @ right, rtol=0, atol=1e3 * np.finfo(precision).eps)
    assert np.isnan(out[rows]).all()
