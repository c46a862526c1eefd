"""The product over panels against NumPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from models import quick, seeds
from psi4_lpbevvv._exchange.product import WIDTH, add_panel_product, as_panels, empty_panels, fill_panels, from_panels

sizes = st.sampled_from([0, 1, 5, 16, 17, 192, 199, 241, 490])


@quick(40)
@given(seed=seeds, rows=sizes, depth=sizes, columns=sizes)
def test_product_is_added(seed, rows, depth, columns):
    rng = np.random.default_rng(seed)
    left, transpose, before = (rng.normal(size=shape) for shape in ((rows, depth), (columns, depth), (rows, columns)))
    panels, out = empty_panels(depth, columns), as_panels(before)
    fill_panels(transpose, panels)
    assert np.array_equal(panels, as_panels(transpose.T))
    add_panel_product(left, panels, *np.zeros((2, len(panels)), dtype=int), out)
    np.testing.assert_allclose(from_panels(out[None], columns)[0], before + left @ transpose.T, atol=1e-11)


@quick(10)
@given(seed=seeds, size=sizes)
def test_triangles_spare_only_what_is_not_needed(seed, size):
    left, right = np.tril(np.random.default_rng(seed).normal(size=(2, size, size)))
    left, diagonal, out = left + left.T, np.arange(0, size, WIDTH), as_panels(np.zeros((size, size)))
    add_panel_product(left, as_panels(right), diagonal, diagonal, out)
    np.testing.assert_allclose(np.tril(from_panels(out[None], size)[0]), np.tril(left @ right), atol=1e-11)
