"""U_mn and the two-centre integrals, against quadratures that share no code with them."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from models import POOL, quick, seeds, slope
from psi4_lpbevvv._gaussians.harmonics import angular_parts
from psi4_lpbevvv._gaussians.shells import HIGHEST_L, Basis, Shell
from psi4_lpbevvv._nonlocal import two_centre
from psi4_lpbevvv._nonlocal.umn import NODES, fill_umn
from psi4_lpbevvv._support.exponential import exp_minus

HIGHEST_M = 2 * HIGHEST_L + 1
# From one centre to atoms 2,000 Å apart, and from exponents of 1e-4 to those of a 5d core.
xs = st.one_of(st.just(0.0), st.floats(-3, 6).map(lambda e: 10**e))
ys = st.floats(-3.2, 8).map(lambda e: 10**e)


def paper_umn(x, y, nodes=16384):
    """(m, n − 2) by the paper's quadrature. It needs 256 nodes for neighbouring atoms, and many more at large x."""
    a, z = 0.5671432904097838, np.arange(1, nodes) / nodes  # The paper's a = (1 + a)/(1 + exp a).
    t = np.exp(-a / z) / (1 - z)
    shrink, dt = y / (y + t), t * (a / z**2 + 1 / (1 - z)) / nodes
    weights = dt * shrink**1.5 * np.exp(-x * shrink * t - t)
    return (weights * np.vander(shrink * t, HIGHEST_M + 1, True).T) @ np.vander(t, 5, True)[:, 2:]


def fast_umn(x, y):
    out = np.empty((HIGHEST_M + 1, 3))
    fill_umn(HIGHEST_M, x, y, np.empty((2, NODES)), out)
    return out


@quick(200)
@given(st.floats(0, 199))
def test_exp_minus_is_the_exponential(x):
    assert exp_minus(x) == pytest.approx(math.exp(-x), rel=6e-16 * (1 + x), abs=0)


@quick(25)
@given(m=st.integers(0, HIGHEST_M), n=st.integers(2, 4), x=xs, y=ys)
@example(m=HIGHEST_M, n=4, x=1e6, y=1e8)
@example(m=HIGHEST_M, n=4, x=0.0, y=1e8)
@example(m=0, n=2, x=1e6, y=1e-3)
def test_umn_against_high_precision_quadrature(m, n, x, y):
    fast = fast_umn(x, y)[m, n - 2]

    def integrand(u):  # In u = ln t, and scaled to about one, since mpmath's tolerance is absolute.
        t = mpmath.exp(u)
        return (y / (y + t)) ** (m + 1.5) * t ** (m + n + 1) * mpmath.exp(-x * y * t / (y + t) - t) / fast

    with mpmath.workdps(20):
        ratio = float(mpmath.quad(integrand, list(range(-28, 7)), method="gauss-legendre"))
    assert ratio == pytest.approx(1.0, rel=1e-10)
    assert paper_umn(x, y)[m, n - 2] == pytest.approx(ratio * fast, rel=1e-10, abs=0)


@quick(60)
@given(x=xs, y=ys)
def test_fast_umn_against_the_papers_quadrature(x, y):
    np.testing.assert_allclose(fast_umn(x, y), paper_umn(x, y), rtol=1e-10)


def gaussian_kernel_integrals(first, second, centres, pure, exponent):
    """∫∫ f(r₁) exp(−exponent r₁₂²) g(r₂), or the overlap for None, by Gauss–Hermite rules along each axis."""
    (a,), (b,) = first.exponents, second.exponents
    nodes, weights = np.polynomial.hermite.hermgauss(9)
    tables = []
    for p, q in centres.T:
        if exponent is None:
            x1 = x2 = (a * p + b * q) / (a + b) + nodes / np.sqrt(a + b)
            w = weights * np.exp(-a * b / (a + b) * (p - q) ** 2) / np.sqrt(a + b)
        else:
            form, pull = np.array([[a + exponent, -exponent], [-exponent, b + exponent]]), np.array([a * p, b * q])
            peak, root = np.linalg.solve(form, pull), np.linalg.cholesky(np.linalg.inv(form))
            x1, x2 = peak[:, None] + root @ np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
            w = np.outer(weights, weights).ravel() * np.linalg.det(root) * np.exp(pull @ peak - a * p * p - b * q * q)
        tables.append((np.vander(x1 - p, 8, True).T * w) @ np.vander(x2 - q, 8, True))
    parts = [
        [(np.array(list(f)), np.array(list(f.values()))) for f in angular_parts(s.l, pure)] for s in (first, second)
    ]
    integrals = [
        [c @ math.prod(t[np.ix_(i[:, k], j[:, k])] for k, t in enumerate(tables)) @ d for j, d in parts[1]]
        for i, c in parts[0]
    ]
    return first.coefficients[0] * second.coefficients[0] * np.array(integrals)


@pytest.mark.parametrize("pure", [True, False])
@pytest.mark.parametrize(("l1", "l2"), [(0, 0), (1, 2), (3, 0), (4, 2), (5, 5), (1, 7)])
def test_two_centre_integrals_against_gauss_hermite(l1, l2, pure):
    beta, centres = 16.0, np.array([[0.1, -0.3, 0.2], [1.7, 2.1, -2.6]])
    first, second = Shell.primitive(l1, 0.11), Shell.primitive(l2, 0.23)
    basis = Basis(centres, [[first], [second]], pure)
    found = two_centre.matrices(basis, beta, POOL)[:, : basis.width(l1), basis.width(l1) :]
    ts = np.exp(np.arange(-9, 4.3, 0.3))
    gaussians = [gaussian_kernel_integrals(first, second, centres, pure, t / beta) for t in ts]
    expected = [gaussian_kernel_integrals(first, second, centres, pure, None)] + [
        np.tensordot(0.3 * ts ** (n + 3) * np.exp(-ts), gaussians, 1) / (math.factorial(n + 2) * beta**3)
        for n in range(3)
    ]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7 * np.abs(theirs).max(), rtol=0)


def test_spherical_shells_are_orthonormal():
    basis = Basis(np.zeros((1, 3)), [[Shell.primitive(l, 0.7) for l in range(HIGHEST_L + 1)]])
    np.testing.assert_allclose(two_centre.overlap(basis, POOL), np.eye(basis.size), atol=1e-11)


@quick(8)
@given(seed=seeds, pure=st.booleans())
def test_integral_derivatives_against_finite_differences(seed, pure):
    random = np.random.default_rng(seed)
    centres, move = random.normal(size=(2, 3, 3)) * [[[2.0]], [[1.0]]]
    atoms = [[Shell(int(l), (0.2, 0.9), (0.05, -0.2)) for l in random.integers(0, 6, 2)] for _ in centres]
    left, right = random.normal(size=(2, 4, Basis(centres, atoms, pure).size, 2)) * [[[1]], [[1e3]], [[1e3]], [[1e3]]]

    def contracted(t):
        matrices = two_centre.matrices(Basis(centres + t * move, atoms, pure), 16.0, POOL)
        return np.einsum("ofr,ofg,ogr->", left, matrices, right)

    gradient = two_centre.gradient(Basis(centres, atoms, pure), 16.0, left, right, POOL)
    assert np.vdot(gradient, move) == pytest.approx(slope(contracted, 2e-3), rel=1e-7)


def test_shells_past_the_limit_are_refused():
    with pytest.raises(ValueError, match="up to l = 7"):
        Basis(np.zeros((1, 3)), [[Shell.primitive(8, 1.0)]])
