"""Products of small matrices, beside NumPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psi4_lpbevvv._support.products import multiply, multiply_rows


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


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@settings(max_examples=30, deadline=None, derandomize=True)
@given(rows=st.integers(0, 150), columns=st.integers(0, 20), vectors=st.integers(1, 20))
def test_products_of_rows_are_numpys(precision, rows, columns, vectors):
    random = np.random.default_rng(0)
    left, right = (random.normal(size=(count, 32 * vectors)).astype(precision) for count in (rows, columns))
    out = np.full((rows + 1, columns + 1), 7.0, precision)
    multiply_rows(left, right, out)
    np.testing.assert_allclose(out[:-1, :-1], left.astype(float) @ right.T, rtol=0, atol=1e3 * np.finfo(precision).eps)
    assert (out[-1] == 7.0).all()
    assert (out[:, -1] == 7.0).all()
