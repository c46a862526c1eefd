"""Laikov's short-range exchange at single points.

hole.csv was computed with 60 digits, from a closed form that had been checked against a quadrature of the hole.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models import quick, seeds, slope
from psi4_lpbevvv._semilocal import hole
from references import ROOT

densities = st.floats(-8.0, 4.0).map(lambda power: 10.0**power)
reduced_gradients = st.floats(-2.0, 1.5).map(lambda power: 10.0**power)
omegas = st.floats(0.05, 2.0)


def sigma_of(rho, s):
    return (2.0 * (3.0 * np.pi**2) ** (1 / 3) * rho ** (4 / 3) * s) ** 2


def at(rho, sigma, omega):
    return hole.exchange(np.array([rho]), np.array([sigma]), omega, order=2)[:, 0]


def test_reference_values():
    rho, sigma, *expected = np.loadtxt(ROOT / "tests" / "hole.csv", delimiter=",", skiprows=1).T
    found = hole.exchange(rho, sigma, 1 / 3, order=2)
    np.testing.assert_allclose(found[:3], expected[:3], rtol=1e-9)
    np.testing.assert_allclose(found[3:], expected[3:], rtol=1e-6)


@quick(50)
@given(densities, reduced_gradients)
def test_without_range_separation_it_is_pbe(rho, s):
    enhancement = 1.804 - 0.804 / (1.0 + 0.2195149727645171 * s**2 / 0.804)
    expected = -0.75 * (3.0 / np.pi) ** (1 / 3) * rho ** (4 / 3) * enhancement
    assert at(rho, sigma_of(rho, s), 0.0)[0] == pytest.approx(expected, rel=1e-13, abs=0)


@quick(100)
@given(densities, reduced_gradients, omegas)
def test_derivatives_are_the_slopes(rho, s, omega):
    sigma = sigma_of(rho, s)
    e, *first, rho_rho, rho_sigma, sigma_sigma = at(rho, sigma, omega)
    scale = np.array([1.0, rho, sigma])
    by_rho = slope(lambda t: at(rho * (1 + t), sigma, omega)[:3], 1e-3) * scale
    by_sigma = slope(lambda t: at(rho, sigma * (1 + t), omega)[:3], 1e-3) * scale
    np.testing.assert_allclose(by_rho, rho * scale * [first[0], rho_rho, rho_sigma], rtol=0, atol=-1e-8 * e)
    np.testing.assert_allclose(by_sigma, sigma * scale * [first[1], rho_sigma, sigma_sigma], rtol=0, atol=-1e-8 * e)


@quick(10)
@given(seeds)
def test_two_equal_spins_give_the_closed_shell(seed):
    rho, sigma = 10 ** np.random.default_rng(seed).uniform(-6, 2, (2, 20))
    one, two = np.empty((4, 20)), np.empty((8, 20))
    hole.functional(0.4, 1).evaluator(20)(np.array([rho, sigma, rho]), one)
    hole.functional(0.4, 2).evaluator(20)(np.array([*2 * [rho / 2], *3 * [sigma / 4], rho, rho]), two)
    np.testing.assert_allclose([two[0], two[1], two[2], two[3:6].sum(axis=0) / 4], one[[0, 1, 1, 2]], rtol=1e-13)


def test_no_density_and_no_gradient_are_finite():
    rho, sigma = np.array([0.0, -1e-20, 1e-14, 1e-14, 1.0]), np.array([0.0, 1.0, 0.0, 1e3, 0.0])
    found = hole.exchange(rho, sigma, 1 / 3, order=2)
    assert np.isfinite(found).all()
    assert not found[:, :2].any()
