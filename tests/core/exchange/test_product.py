"""The product over panels against NumPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from models import quick, seeds
from psi4_lpbevvv._exchange.product import RightFactor, SumOfProducts, mirrored

sizes = st.sampled_from([0, 1, 5, 16, 17, 192, 199, 241, 490])


precisions = st.sampled_from([(np.float64, 1e-11), (np.float32, 1e-3)])


@quick(40)
@given(
    seed=seeds,
    rows=sizes,
    depth=sizes.filter(bool),
    columns=sizes,
    kind=precisions,
    part=st.sampled_from([np.array, np.tril, np.triu]),
)
def test_product_with_a_whole_or_a_triangular_factor(seed, rows, depth, columns, kind, part):
    rng, (precision, tolerance) = np.random.default_rng(seed), kind
    left, right = rng.normal(size=(rows, depth)), part(rng.normal(size=(depth, columns)))
    np.testing.assert_allclose(RightFactor(right, precision).after(left), left @ right, atol=tolerance)


@quick(20)
@given(seed=seeds, size=sizes, depth=sizes, kind=precisions)
def test_products_are_added(seed, size, depth, kind):
    (x, y), (precision, tolerance) = np.random.default_rng(seed).normal(size=(2, 2, size, depth)), kind
    products = SumOfProducts(2, (size, depth), precision)
    for left, right in zip(x, y, strict=True):
        products.take_right(right)
        products.add(left, 0)
        products.add(right, 1, lower_triangle=True)
    whole, triangle = products.matrices()
    np.testing.assert_allclose(whole, (x @ y.swapaxes(1, 2)).sum(axis=0), atol=tolerance)
    np.testing.assert_allclose(mirrored(triangle), (y @ y.swapaxes(1, 2)).sum(axis=0), atol=tolerance)
